//! The CPU time that a server and the generator spend on a load.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::load::Done;
use crate::process::generator_cpu_time;
use crate::systems::Server;

pub struct Cost {
    pub done: Done,
    server: Duration,
    /// How much of the time the generator's core was at work. Near 1, the generator sets the pace.
    pub generator_share: f64,
}

impl Cost {
    pub async fn of(server: &dyn Server, load: impl Future<Output = Result<Done>>) -> Result<Self> {
        let (server_before, generator_before) = (server.process().cpu_time()?, generator_cpu_time()?);
        let started = Instant::now();
        let done = load.await?;
        let time = started.elapsed();
        let server = server.process().cpu_time()? - server_before;
        let generator_share = (generator_cpu_time()? - generator_before).div_duration_f64(time);
        ensure!(!server.is_zero(), "the load was too short to measure; raise --seconds");
        eprintln!(
            "    {} in {:.1} s; server {:.0}% busy, generator {:.0}%",
            done.count,
            time.as_secs_f64(),
            100.0 * server.div_duration_f64(time),
            100.0 * generator_share
        );
        Ok(Self { done, server, generator_share })
    }

    pub fn per_cpu_second(&self) -> f64 {
        self.done.count as f64 / self.server.as_secs_f64()
    }

    pub fn cpu_microseconds_each(&self) -> f64 {
        1e6 / self.per_cpu_second()
    }
}
