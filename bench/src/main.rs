//! Measures Nexxus and its peers on the same work. It knows them only by what goes over the wire.
//!
//! `works` says what is measured, `systems` how each server is started and spoken to, and `report` where the
//! figures go. The method is in `docs/benchmarks.md`.

mod audience;
mod checker;
mod load;
mod options;
mod process;
mod report;
mod row;
mod systems;
mod wire;
mod works;

use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};

use crate::options::Options;
use crate::works::{Lab, Work};

fn main() -> ExitCode {
    let options = Options::parse();
    let result = match options.floor_port {
        Some(port) => systems::floor::serve(port),
        None => run_until_interrupted(&options),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// A signal drops the run, which stops the servers and removes their data.
fn run_until_interrupted(options: &Options) -> Result<()> {
    process::prepare_generator(options.generator_core)?;
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default())?;
    runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::select! {
            result = run(options) => result,
            _ = tokio::signal::ctrl_c() => bail!("interrupted"),
            _ = terminate.recv() => bail!("terminated"),
        }
    })
}

/// A work that fails leaves no figures, and the others still run.
async fn run(options: &Options) -> Result<()> {
    let lab = Lab::new(options);
    let mut failed = Vec::new();
    for work in Work::select(&options.works)? {
        let (name, started) = (work.name(), Instant::now());
        eprintln!("{name}");
        match work.measure(&lab).await {
            Ok(table) => {
                println!("\n{name} ({} s)\n\n{}", started.elapsed().as_secs(), table.markdown());
                if let Some(docs) = options.record_in() {
                    report::record(docs, &name, &table, options)?;
                }
            }
            Err(error) => {
                eprintln!("{name} failed: {error:#}\n");
                failed.push(name);
            }
        }
    }
    ensure!(failed.is_empty(), "these works failed: {}", failed.join(", "));
    Ok(())
}
