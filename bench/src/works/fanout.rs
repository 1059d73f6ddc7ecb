//! Deliveries per second of the server's CPU time, when every write goes to every subscriber.

use std::time::Duration;

use anyhow::Result;

use super::in_turns;
use super::meter::Cost;
use crate::audience::Audience;
use crate::load::{self, Done, Shape, Stop};
use crate::options::Options;
use crate::report::{Table, Target};
use crate::row::Row;
use crate::systems::System::{Centrifugo, Floor, Nexxus, PocketBase, SocketIo};
use crate::systems::{Server, USERS, Until};
use crate::wire::Connection;

pub const UNIT: &str = "deliveries per CPU second";
const SUBSCRIBERS: u64 = 1_000;
/// No subscriber expects this mark, so its delivery fails the run.
const DECOY_MARK: u64 = 999_999_999;

#[derive(Clone, Copy)]
pub struct Load {
    batch: u64,
    pub times_centrifugo: Target,
}

pub const BURST: Load = Load { batch: 50, times_centrifugo: Target::AtLeast(3.0) };
pub const SINGLE: Load = Load { batch: 1, times_centrifugo: Target::AtLeast(1.2) };

pub async fn compare(options: &Options, load: Load) -> Result<Table> {
    let systems = [Nexxus, Centrifugo, SocketIo, PocketBase, Floor];
    let mut table = in_turns(options, &systems, async |system, table| {
        let server = system.start(options, options.size(USERS)).await?;
        table.add(system.name(), UNIT, measure(options, &*server, load).await?);
        Ok(())
    })
    .await?;
    for system in systems.into_iter().filter(|system| *system != Centrifugo) {
        table.compare(system.name(), Centrifugo.name(), (system == Nexxus).then_some(load.times_centrifugo));
    }
    Ok(table)
}

pub async fn measure(options: &Options, server: &dyn Server, load: Load) -> Result<f64> {
    let subscribers = options.size(SUBSCRIBERS);
    let audience = Audience::gather(server, subscribers, server.order()).await?;
    if server.checks_access() {
        write_decoys(server, &audience.room).await?;
    }
    let run = async |batch, length: Duration| {
        let done = load::closed_loop(
            server.address(),
            Shape { clients: 1, batch },
            Stop::After(length),
            async |connection, _| load::burst(server, &audience, connection, batch).await,
        );
        done.await.map(|done| Done { count: done.count * subscribers, ..done })
    };
    // Warm up with single writes first, and with whole bursts only where one takes a moment, not many seconds.
    let singles = run(1, options.length / 4).await?;
    if singles.count >= load.batch * subscribers / 5 {
        run(load.batch, options.length / 4).await?;
    }
    let cost = Cost::of(server, run(load.batch, options.length)).await?;
    audience.finish().await?;
    Ok(cost.per_cpu_second())
}

/// Shows that the read rule and the filter are in force: each must hold back one of these.
async fn write_decoys(server: &dyn Server, room: &str) -> Result<()> {
    let decoys = [Row { open: false, ..Row::new(room, DECOY_MARK) }, Row::new("elsewhere", DECOY_MARK)];
    Connection::open(server.address()).await?.send(&server.create(&decoys, Until::Applied)).await
}
