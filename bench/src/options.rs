//! The command line.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Parser, value_parser};

use crate::systems::System;
use crate::works::Work;

const ROUNDS_TO_RECORD: u32 = 3;
const QUICK_DIVISOR: u64 = 10;

/// Measures Nexxus and its peers on the same work. Run it through scripts/bench.
#[derive(Parser)]
#[command(name = "scripts/bench", bin_name = "scripts/bench", args_override_self = true, after_help = Work::help())]
pub struct Options {
    /// Works to run, by name or by the start of a name [default: all]
    #[arg(value_name = "WORK")]
    pub works: Vec<String>,
    /// Of the systems that a work compares, run only these
    #[arg(long = "system", value_name = "SYSTEM", value_delimiter = ',')]
    pub systems: Vec<System>,
    /// How often each figure is measured
    #[arg(long, default_value_t = ROUNDS_TO_RECORD, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub rounds: u32,
    /// The length of one measurement
    #[arg(long = "seconds", default_value = "2", value_name = "N", value_parser = seconds)]
    pub length: Duration,
    /// A tenth of the users, connections, filters and objects: shows that a work runs, and measures nothing
    #[arg(long)]
    pub quick: bool,
    /// Take the Nexxus binaries from this folder instead of building them
    #[arg(long, default_value = "target/release", value_name = "DIR")]
    pub bin_dir: PathBuf,
    /// The core of the server under test
    #[arg(long, default_value_t = 0, value_name = "N")]
    pub server_core: u32,
    /// The core of the generator
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub generator_core: u32,
    /// The first of the 32 ports for Elasticsearch, RabbitMQ and Redis
    #[arg(long, default_value_t = 27_400, value_name = "PORT")]
    pub services_port: u16,
    /// Leave those services running, and use them warm if they already run
    #[arg(long)]
    pub keep_services: bool,
    /// Leave the page and the chart as they are
    #[arg(long)]
    no_record: bool,
    /// Holds the peers, and the servers' data during a run
    #[arg(long, default_value = ".", hide = true)]
    pub cache: PathBuf,
    /// The source tree
    #[arg(long, default_value = ".", hide = true)]
    pub root: PathBuf,
    /// Be the floor server
    #[arg(long, hide = true)]
    pub floor_port: Option<u16>,
}

impl Options {
    /// `full`, or a fraction of it in a quick run.
    pub fn size(&self, full: u64) -> u64 {
        if self.quick { full / QUICK_DIVISOR } else { full }
    }

    /// Those of `systems` that were asked for.
    pub fn chosen(&self, systems: &[System]) -> Vec<System> {
        let is_chosen = |system: &System| self.systems.is_empty() || self.systems.contains(system);
        systems.iter().copied().filter(is_chosen).collect()
    }

    /// The tree whose docs take the figures. Only whole tables of full size are worth keeping.
    pub fn record_in(&self) -> Option<&Path> {
        let is_whole = !self.quick && self.systems.is_empty() && self.rounds >= ROUNDS_TO_RECORD;
        (is_whole && !self.no_record).then_some(&self.root)
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.1 to 600")
}
