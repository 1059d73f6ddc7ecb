//! Connects, subscribes to a filter that nobody had before, and leaves: half of the time with no goodbye.
//!
//! What has levelled off is no higher in the last third of the run than in the middle third, but for some slack.

use std::cell::Cell;
use std::fmt;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use nexxus_tests::{Client, Role, Service, Socket, Value, json, text};

use crate::author::{self, MODEL};
use crate::cluster::{Cluster, patiently};
use crate::idle;

const CLIENTS: usize = 32;
const DEVICES: usize = 200;
const SAMPLES: usize = 9;
/// A leak of 400 bytes a cycle is more than this in a run of 100,000.
const SLACK: Level = Level { resident_kib: 12 << 10, open_files: 2 * CLIENTS, redis_keys: DEVICES };

#[derive(clap::Args)]
pub struct Options {
    /// How many times to connect, subscribe and disconnect.
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(SAMPLES as i64..))]
    cycles: u32,
}

/// Summed over all the processes.
#[derive(Clone, Copy, Default)]
struct Level {
    resident_kib: usize,
    open_files: usize,
    redis_keys: usize,
}

pub async fn run(cluster: &Cluster, options: Options) -> Result<()> {
    cluster.define(json!({MODEL: author::model()})).await?;
    let mut devices = Vec::new();
    for _ in 0..DEVICES {
        let register =
            async || cluster.request("POST", "/device/register", Some(json!({"name": "churn"}))).await;
        devices.push(cluster.admin.with_token(text(&patiently(register).await?["token"])));
    }

    let (began, next, mut levels) = (Instant::now(), Cell::new(0), Vec::new());
    println!("{:7.1}s {:7} cycles: {}", 0.0, 0, Level::read(cluster).await?);
    for sample in 1..=SAMPLES {
        let end = options.cycles as usize * sample / SAMPLES;
        let client = async |_| {
            while next.get() < end {
                let number = next.replace(next.get() + 1);
                patiently(async || cycle(cluster, &devices[number % DEVICES], number).await).await?;
            }
            anyhow::Ok(())
        };
        try_join_all((0..CLIENTS).map(client)).await?;
        levels.push(Level::read(cluster).await?);
        println!("{:7.1}s {end:7} cycles: {}", began.elapsed().as_secs_f64(), levels[sample - 1]);
    }

    let (middle, last) = levels[SAMPLES / 3..].split_at(SAMPLES / 3);
    let measures: [(&str, Measure); 3] = [
        ("memory", |level| level.resident_kib),
        ("the number of open files", |level| level.open_files),
        ("the number of Redis keys", |level| level.redis_keys),
    ];
    for (name, measure) in measures {
        let peak = |levels: &[Level]| levels.iter().map(measure).max().unwrap_or(0);
        ensure!(peak(last) <= peak(middle) + measure(&SLACK), "{name} is still growing");
    }
    idle::check(cluster).await?;
    println!("once idle: {}", Level::read(cluster).await?);
    Ok(())
}

type Measure = fn(&Level) -> usize;

async fn cycle(cluster: &Cluster, device: &Client, number: usize) -> Result<()> {
    let url = fastrand::choice(cluster.playing(Role::WebSocket)).and_then(|instance| instance.url());
    let client = device.at(&url.context("it is not listening")?);
    let socket = Socket::try_open(&client, &client.stream_url("/ws", &[])).await?;
    let query: Value = json!({"model": MODEL, "filter": {"born": number}});
    socket.subscribe(query).await;
    if number.is_multiple_of(2) {
        socket.close().await;
    } else {
        socket.cut();
    }
    Ok(())
}

impl Level {
    async fn read(cluster: &Cluster) -> Result<Self> {
        let mut level = Self::default();
        for instance in &cluster.instances {
            let id = instance.process().with_context(|| format!("{} is down", instance.name))?.id();
            let status = std::fs::read_to_string(format!("/proc/{id}/status"))?;
            let resident = status.split_once("VmRSS:").and_then(|(_, rest)| rest.split_whitespace().next());
            level.resident_kib += resident.context("the kernel gives no VmRSS")?.parse::<usize>()?;
            level.open_files += std::fs::read_dir(format!("/proc/{id}/fd"))?.count();
        }
        if let Some(services) = &cluster.services {
            let redis = &mut idle::connect(services, Service::Redis).await?;
            level.redis_keys = redis::cmd("DBSIZE").query_async(redis).await?;
        }
        Ok(level)
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { resident_kib, open_files, redis_keys } = self;
        write!(
            f,
            "{:.1} MiB resident, {open_files} open files, {redis_keys} Redis keys",
            *resident_kib as f64 / 1024.0
        )
    }
}
