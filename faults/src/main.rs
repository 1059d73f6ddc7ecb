//! The fault harness: breaks a running Nexxus at random, and checks over the wire that no write and no view suffered.

mod author;
mod churn;
mod cluster;
mod fault;
mod hand_over;
mod idle;
mod instance;
mod ledger;
mod run;
mod subscriber;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::cluster::{Cluster, Stack};

/// Breaks a running Nexxus at random, and checks that no write and no view suffered.
#[derive(Parser)]
#[command(name = "scripts/faults")]
struct Arguments {
    #[command(subcommand)]
    mode: Mode,
    /// What Nexxus runs on. The harness starts the services itself.
    #[arg(long, global = true, default_value = "elasticsearch")]
    stack: Stack,
    /// The partition count of a cluster.
    #[arg(long, global = true, default_value_t = 8, value_parser = clap::value_parser!(u32).range(1..=32))]
    partitions: u32,
}

#[derive(Subcommand)]
enum Mode {
    /// Write and subscribe while things break, then check every write and view.
    Run(run::Options),
    /// Connect, subscribe and disconnect many times, then check that nothing grew.
    Churn(churn::Options),
}

#[tokio::main]
async fn main() -> ExitCode {
    let Arguments { mode, stack, partitions } = Arguments::parse();
    let cluster = Cluster::start(stack, partitions).await;
    let result = async {
        cluster.ready().await?;
        match mode {
            Mode::Run(options) => run::run(&cluster, options).await,
            Mode::Churn(options) => churn::run(&cluster, options).await,
        }
    };
    let Err(error) = result.await else {
        println!("passed");
        return ExitCode::SUCCESS;
    };
    println!("FAILED: {error:#}");
    match cluster.save_logs() {
        Ok(folder) => println!("the servers' logs are in {}", folder.display()),
        Err(error) => println!("could not save the servers' logs: {error}"),
    }
    ExitCode::FAILURE
}
