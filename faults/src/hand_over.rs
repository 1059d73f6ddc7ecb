//! Times hand-overs on a quiet cluster: from the signal until a write to every partition has reached a subscriber.
//!
//! The times are reported and not judged, since they depend on how busy the machine is.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nexxus_tests::{DEADLINE, Role, Signal, Value, json};

use crate::cluster::{Cluster, patiently};
use crate::subscriber::Subscriber;

pub const MODEL: &str = "probe";
/// Enough for each partition to have some.
const PROBES: usize = 200;
/// Time for an instance that has joined to be given its share.
const SETTLE: Duration = Duration::from_secs(2);

pub fn model() -> Value {
    json!({"fields": {"turn": {"type": "integer"}}})
}

pub async fn measure(cluster: &Cluster, times: usize) -> Result<()> {
    let subscriber = Subscriber::start(cluster, json!({"model": MODEL}), false);
    let mut turn = 0;
    let mut probe = async || {
        turn += 1;
        reach_every_partition(cluster, &subscriber, turn).await
    };
    for (signal, how) in [(Signal::KILL, "a kill"), (Signal::TERM, "a graceful stop")] {
        let mut longest = Duration::ZERO;
        for role in [Role::Writer, Role::TransportManager] {
            for instance in cluster.playing(role).iter().cycle().take(times) {
                tokio::time::sleep(SETTLE).await;
                probe().await?;
                let began = Instant::now();
                instance.end(signal).await;
                probe().await.with_context(|| format!("after {how} of {}", instance.name))?;
                longest = longest.max(began.elapsed());
                instance.revive();
                cluster.ready().await?;
            }
        }
        println!("longest hand-over after {how}, of {}: {longest:.1?}", times * 2);
    }
    Ok(())
}

async fn reach_every_partition(cluster: &Cluster, subscriber: &Subscriber, turn: usize) -> Result<()> {
    let put = |at| json!({"action": "put", "model": MODEL, "id": format!("p{at}"), "data": {"turn": turn}});
    let body = json!({"writes": Vec::from_iter((0..PROBES).map(put))});
    patiently(async || cluster.request("POST", "/write", Some(body.clone())).await).await?;
    let began = Instant::now();
    while !subscriber.is(|held| held.values().filter(|probe| probe["turn"] == turn).count() == PROBES) {
        ensure!(began.elapsed() < DEADLINE, "some partition is not served");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}
