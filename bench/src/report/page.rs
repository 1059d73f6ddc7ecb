//! The parts of a Markdown page between `<!-- figures: NAME -->` and `<!-- end -->`.

use std::ops::Range;

const END: &str = "<!-- end -->";

fn place(page: &str, name: &str) -> Option<Range<usize>> {
    let marker = format!("<!-- figures: {name} -->\n");
    let start = page.find(&marker)? + marker.len();
    Some(start..start + page[start..].find(END)?)
}

pub fn section<'a>(page: &'a str, name: &str) -> Option<&'a str> {
    place(page, name).map(|place| &page[place])
}

pub fn with_section(page: &str, name: &str, text: &str) -> Option<String> {
    let place = place(page, name)?;
    Some(format!("{}\n{text}\n{}", &page[..place.start], &page[place.end..]))
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;
    use crate::works::Work;

    #[test]
    fn every_work_has_a_section_that_changes_alone() {
        let page = include_str!("../../../docs/benchmarks.md");
        let names: Vec<String> = Work::value_variants().iter().map(|work| work.name()).collect();
        for name in &names {
            let changed =
                with_section(page, name, "new\n").unwrap_or_else(|| panic!("{name} has no markers"));
            for other in &names {
                let expected = if other == name { Some("\nnew\n\n") } else { section(page, other) };
                assert_eq!(section(&changed, other), expected);
            }
        }
    }
}
