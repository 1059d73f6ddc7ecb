//! The README's chart: a panel of bars for each work that compares `nexxus serve` with its peers.

use clap::ValueEnum;

use super::page;
use super::table::{medians, rounded};
use crate::systems::System;
use crate::works::Work;

const PANELS: [(Work, &str, &str); 6] = [
    (Work::FanoutBurst, "Fan-out, 50 writes at a time", "deliveries per CPU second; more is better"),
    (Work::FanoutSingle, "Fan-out, one write at a time", "deliveries per CPU second; more is better"),
    (Work::WritesBatch, "Stored writes, batches of 100", "per second; more is better"),
    (Work::WritesSingle, "Stored writes, 64 clients", "per second; more is better"),
    (Work::Memory, "Memory per idle connection", "KB; less is better"),
    (Work::Latency, "From write to push", "median, in ms; less is better"),
];

const MARGIN: usize = 20;
const PANEL_WIDTH: usize = 420;
const HEADING_HEIGHT: usize = 44;
const ROW_HEIGHT: usize = 24;
const LABEL_WIDTH: usize = 90;
const BAR_WIDTH_MAX: f64 = 230.0;

/// Nothing, if `page` holds none of the figures yet.
pub fn draw(page: &str) -> Option<String> {
    let panels: Vec<_> = PANELS.iter().map(|(work, title, unit)| (title, unit, bars(page, *work))).collect();
    let panels: Vec<_> = panels.into_iter().filter(|(.., bars)| !bars.is_empty()).collect();
    let (mut shapes, mut top) = (String::new(), MARGIN);
    for pair in panels.chunks(2) {
        for (column, (title, unit, bars)) in pair.iter().enumerate() {
            let left = MARGIN + column * PANEL_WIDTH;
            shapes +=
                &format!("<g transform=\"translate({left} {top})\">\n{}</g>\n", panel(title, unit, bars));
        }
        top += HEADING_HEIGHT + ROW_HEIGHT * pair.iter().map(|(.., bars)| bars.len()).max()? + MARGIN;
    }
    let width = 2 * PANEL_WIDTH + MARGIN;
    (!panels.is_empty()).then(|| {
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{top}" viewBox="0 0 {width} {top}" role="img" font-family="system-ui, sans-serif" font-size="13" fill="#1f2328">
<title>Nexxus and its peers, each on one core</title>
<rect width="100%" height="100%" rx="8" fill="#fff"/>
{shapes}</svg>
"##
        )
    })
}

fn bars(page: &str, work: Work) -> Vec<(System, f64)> {
    let system = |label| System::value_variants().iter().copied().find(|system| system.name() == label);
    let rows = medians(page::section(page, &work.name()).unwrap_or_default());
    rows.filter_map(|(label, median)| Some((system(label)?, median))).collect()
}

fn panel(title: &str, unit: &str, bars: &[(System, f64)]) -> String {
    let longest = bars.iter().map(|(_, value)| *value).fold(f64::MIN_POSITIVE, f64::max);
    let mut shapes = format!(
        "<text y=\"14\" font-size=\"15\" font-weight=\"600\">{title}</text>\n\
         <text y=\"32\" font-size=\"12\" fill=\"#59636e\">{unit}</text>\n"
    );
    for (row, (system, value)) in bars.iter().enumerate() {
        let (top, width) =
            (HEADING_HEIGHT + row * ROW_HEIGHT, (value / longest * BAR_WIDTH_MAX).max(1.0) as usize);
        let (baseline, end, value) = (top + 13, LABEL_WIDTH + width + 6, rounded(*value));
        let (name, colour) = match system {
            System::Nexxus => (system.name(), "#2563eb"),
            System::Floor => ("Bare sockets", "#dde2e8"),
            _ => (system.name(), "#9aa5b1"),
        };
        shapes += &format!(
            "<text y=\"{baseline}\">{name}</text>\
             <rect x=\"{LABEL_WIDTH}\" y=\"{top}\" width=\"{width}\" height=\"17\" rx=\"2\" fill=\"{colour}\"/>\
             <text x=\"{end}\" y=\"{baseline}\">{value}</text>\n"
        );
    }
    shapes
}
