//! What is measured. Each work gives one table.

mod distributed;
mod fanout;
mod filters;
mod latency;
mod memory;
mod meter;
mod objects;
mod overload;
mod schedule;
mod writes;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use tokio::sync::OnceCell;

use self::distributed::Deployment;
use crate::load::{BATCHES, SINGLES};
use crate::options::Options;
use crate::report::Table;
use crate::systems::System;

/// In the order in which they run. The services come last, so that they disturb nothing else.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Work {
    /// 1,000 subscribers, 50 writes at a time
    FanoutBurst,
    /// 1,000 subscribers, one write at a time
    FanoutSingle,
    /// Applied writes from 64 clients
    WritesSingle,
    /// Applied writes from 4 clients, in batches of 100
    WritesBatch,
    /// From write to push, with one subscriber
    Latency,
    /// Memory per connection, at 8,000
    Memory,
    /// 1,000 against 100,000 filters that match nothing
    Filters,
    /// 100,000 against 1,000,000 stored objects
    Objects,
    /// Tail latency at half the top rate
    Schedule,
    /// Twice the top rate
    Overload,
    /// The four binaries: creates, against Elasticsearch's _bulk
    DistributedCreates,
    /// The four binaries: patches, against Elasticsearch's _bulk
    DistributedPatches,
    /// The four binaries: from write to push, against what the services take
    DistributedLatency,
    /// The WebSocket worker: 50 writes at a time
    DistributedFanoutBurst,
    /// The WebSocket worker: one write at a time
    DistributedFanoutSingle,
}

/// What the works of one run share.
pub struct Lab<'a> {
    options: &'a Options,
    deployment: OnceCell<Deployment>,
}

impl<'a> Lab<'a> {
    pub fn new(options: &'a Options) -> Self {
        Self { options, deployment: OnceCell::new() }
    }

    async fn deployment(&self) -> Result<&Deployment> {
        self.deployment.get_or_try_init(|| Deployment::start(self.options)).await
    }
}

impl Work {
    pub async fn measure(self, lab: &Lab<'_>) -> Result<Table> {
        let options = lab.options;
        match self {
            Self::FanoutBurst => fanout::compare(options, fanout::BURST).await,
            Self::FanoutSingle => fanout::compare(options, fanout::SINGLE).await,
            Self::WritesSingle => writes::compare(options, SINGLES, 6.0).await,
            Self::WritesBatch => writes::compare(options, BATCHES, 15.0).await,
            Self::Latency => latency::compare(options).await,
            Self::Memory => memory::compare(options).await,
            Self::Filters => filters::compare(options).await,
            Self::Objects => objects::compare(options).await,
            Self::Schedule => schedule::measure(options).await,
            Self::Overload => overload::measure(options).await,
            Self::DistributedCreates => lab.deployment().await?.creates(options).await,
            Self::DistributedPatches => lab.deployment().await?.patches(options).await,
            Self::DistributedLatency => lab.deployment().await?.latency(options).await,
            Self::DistributedFanoutBurst => lab.deployment().await?.fanout(options, fanout::BURST).await,
            Self::DistributedFanoutSingle => lab.deployment().await?.fanout(options, fanout::SINGLE).await,
        }
    }

    pub fn name(self) -> String {
        self.to_possible_value().expect("no work is hidden").get_name().to_owned()
    }

    /// The works whose names start with one of `starts`, or all.
    pub fn select(starts: &[String]) -> Result<Vec<Self>> {
        let all = Self::value_variants().iter().copied();
        for start in starts {
            let is_known = all.clone().any(|work| work.name().starts_with(start));
            ensure!(is_known, "no work's name starts with {start:?}\n\n{}", Self::help());
        }
        Ok(all
            .filter(|work| starts.is_empty() || starts.iter().any(|start| work.name().starts_with(start)))
            .collect())
    }

    pub fn help() -> String {
        let values = Self::value_variants().iter().filter_map(Self::to_possible_value);
        let lines =
            values.filter_map(|value| Some(format!("\n  {:<27}{}", value.get_name(), value.get_help()?)));
        format!("Works:{}", lines.collect::<String>())
    }
}

/// Round after round, each chosen one of `systems` takes its turn at adding to the table.
async fn in_turns(
    options: &Options,
    systems: &[System],
    turn: impl AsyncFn(System, &mut Table) -> Result<()>,
) -> Result<Table> {
    let mut table = Table::default();
    for _ in 0..options.rounds {
        for system in options.chosen(systems) {
            turn(system, &mut table).await.context(system.name())?;
        }
    }
    Ok(table)
}
