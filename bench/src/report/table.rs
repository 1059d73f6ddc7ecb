//! Figures from several rounds, as medians, spreads and ratios against their targets.

use std::time::Duration;

const HEAD: &str = "| | Median | Lowest to highest | Ratio | Target |\n|---|---|---|---|---|\n";

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Default)]
pub struct Table {
    figures: Vec<Figure>,
}

struct Figure {
    label: String,
    unit: &'static str,
    /// In ascending order.
    samples: Vec<f64>,
    /// The label of the figure that this is divided by.
    base: Option<String>,
    /// For the ratio if there is a base, or else for the median.
    target: Option<Target>,
}

impl Table {
    /// Adds one round's value.
    pub fn add(&mut self, label: &str, unit: &'static str, value: f64) {
        eprintln!("  {label}: {} {unit}", rounded(value));
        let Some(figure) = self.figure(label) else {
            let label = label.to_owned();
            return self.figures.push(Figure { label, unit, samples: vec![value], base: None, target: None });
        };
        figure.samples.push(value);
        figure.samples.sort_by(f64::total_cmp);
    }

    pub fn add_time(&mut self, label: &str, time: Duration) {
        self.add(label, "ms", time.as_secs_f64() * 1e3);
    }

    /// Shows `label` as a multiple of `base`, if both were measured.
    pub fn compare(&mut self, label: &str, base: &str, target: Option<Target>) {
        if self.figure(base).is_some()
            && let Some(figure) = self.figure(label)
        {
            (figure.base, figure.target) = (Some(base.to_owned()), target);
        }
    }

    /// Holds the median of `label` against `target`, if it was measured.
    pub fn require(&mut self, label: &str, target: Target) {
        if let Some(figure) = self.figure(label) {
            figure.target = Some(target);
        }
    }

    pub fn markdown(&self) -> String {
        self.figures.iter().fold(HEAD.to_owned(), |text, figure| text + &self.line(figure))
    }

    fn figure(&mut self, label: &str) -> Option<&mut Figure> {
        self.figures.iter_mut().find(|figure| figure.label == label)
    }

    fn line(&self, figure: &Figure) -> String {
        let Figure { label, unit, samples, .. } = figure;
        let base = self.figures.iter().find(|base| Some(&base.label) == figure.base.as_ref());
        let judged = figure.median() / base.map_or(1.0, Figure::median);
        let ratio = base.map(|base| format!("{}× {}", rounded(judged), base.label)).unwrap_or_default();
        let verdict =
            figure.target.map(|target| target.verdict(judged, if base.is_some() { "×" } else { "" }));
        let [median, lowest, highest] =
            [figure.median(), samples[0], samples[samples.len() - 1]].map(rounded);
        format!(
            "| {label} | {median} {unit} | {lowest} to {highest} | {ratio} | {} |\n",
            verdict.unwrap_or_default()
        )
    }
}

impl Figure {
    fn median(&self) -> f64 {
        let count = self.samples.len();
        self.samples[(count - 1) / 2].midpoint(self.samples[count / 2])
    }
}

impl Target {
    fn verdict(self, value: f64, sign: &str) -> String {
        let (words, bound, is_met) = match self {
            Self::AtLeast(bound) => ("at least", bound, value >= bound),
            Self::AtMost(bound) => ("at most", bound, value <= bound),
        };
        format!("{words} {bound}{sign}: {}", if is_met { "met" } else { "**missed**" })
    }
}

/// The label and median of each row that [`Table::markdown`] wrote.
pub fn medians(markdown: &str) -> impl Iterator<Item = (&str, f64)> {
    markdown.lines().filter_map(|line| {
        let mut cells = line.strip_prefix("| ")?.split(" | ");
        Some((cells.next()?, cells.next()?.split(' ').next()?.replace(',', "").parse().ok()?))
    })
}

/// Three digits are more than a run repeats.
pub fn rounded(value: f64) -> String {
    if !value.is_normal() {
        return value.to_string();
    }
    let step = 10f64.powf(value.abs().log10().floor() - 2.0);
    match value >= 100.0 {
        true => grouped(((value / step).round() * step).round() as u64),
        false => format!("{value:.*}", -step.log10().round() as usize),
    }
}

/// With commas between thousands.
pub fn grouped(number: u64) -> String {
    if number < 1_000 {
        number.to_string()
    } else {
        format!("{},{:03}", grouped(number / 1_000), number % 1_000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_gives_medians_spreads_ratios_and_verdicts() {
        let mut table = Table::default();
        for (ours, theirs) in [(1_450_400.0, 500_000.0), (9_000_000.0, 400_000.0), (1_000_000.0, 600_000.0)] {
            table.add("Ours", "a second", ours);
            table.add("Theirs", "a second", theirs);
        }
        table.add("Size", "KB", 0.5);
        table.add("Size", "KB", 23.5);
        table.compare("Ours", "Theirs", Some(Target::AtLeast(3.0)));
        table.compare("Theirs", "Not measured", Some(Target::AtLeast(1.0)));
        table.require("Size", Target::AtMost(12.0));
        let rows = "| Ours | 1,450,000 a second | 1,000,000 to 9,000,000 | 2.90× Theirs | at least 3×: **missed** |\n\
                    | Theirs | 500,000 a second | 400,000 to 600,000 |  |  |\n\
                    | Size | 12.0 KB | 0.500 to 23.5 |  | at most 12: met |\n";
        let markdown = table.markdown();
        assert_eq!(markdown, format!("{HEAD}{rows}"));
        assert_eq!(
            medians(&markdown).collect::<Vec<_>>(),
            [("Ours", 1.45e6), ("Theirs", 5e5), ("Size", 12.0)]
        );
    }
}
