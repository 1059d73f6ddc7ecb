//! Where figures go: into a table, the table into the docs' page, and that page into the README's chart.

mod chart;
mod page;
mod table;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

pub use self::table::{Table, Target, grouped};
use crate::options::Options;

const PAGE: &str = "docs/benchmarks.md";
const IMAGES: &str = "docs/images";
const CHART: &str = "benchmark.svg";

/// Replaces the table of `work`, and draws the chart again from all that the page then holds.
pub fn record(root: &Path, work: &str, table: &Table, options: &Options) -> Result<()> {
    let page = fs::read_to_string(root.join(PAGE)).context(PAGE)?;
    let page = page::with_section(&page, work, &format!("{}\n{}\n", table.markdown(), caption(options)))
        .with_context(|| format!("{PAGE} has no markers for {work}"))?;
    fs::write(root.join(PAGE), &page).context(PAGE)?;
    if let Some(chart) = chart::draw(&page) {
        fs::create_dir_all(root.join(IMAGES)).context(IMAGES)?;
        fs::write(root.join(IMAGES).join(CHART), chart).context(CHART)?;
    }
    Ok(())
}

/// Each table says where and when it was measured, since a partial run leaves the others as they were.
fn caption(options: &Options) -> String {
    let processors = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    format!(
        "<sub>{} rounds, `--seconds {}`, on {} cores of {}, {}.</sub>",
        options.rounds,
        options.length.as_secs_f64(),
        processors.lines().filter(|line| line.starts_with("processor")).count(),
        model.map_or(std::env::consts::ARCH, |(_, model)| model),
        jiff::Timestamp::now().strftime("%Y-%m-%d")
    )
}
