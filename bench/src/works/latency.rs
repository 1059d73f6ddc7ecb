//! The median time from a write to its push, on a server that has nothing else to do.

use std::time::Duration;

use anyhow::Result;

use super::in_turns;
use crate::audience::Audience;
use crate::load::{self, Shape, Stop};
use crate::options::Options;
use crate::report::{Table, Target};
use crate::systems::System::{Nexxus, PocketBase};
use crate::systems::{Server, Until};

/// Enough for SQLite's log to reach its full size. Until then, each sync also records that the file grew.
const WARM_UP_WRITES: u64 = 600;

pub async fn compare(options: &Options) -> Result<Table> {
    let mut table = in_turns(options, &[Nexxus, PocketBase], async |system, table| {
        table.add_time(system.name(), measure(options, &*system.start(options, 1).await?).await?);
        Ok(())
    })
    .await?;
    table.compare(Nexxus.name(), PocketBase.name(), Some(Target::AtMost(1.0)));
    Ok(table)
}

pub async fn measure(options: &Options, server: &dyn Server) -> Result<Duration> {
    let audience = Audience::gather(server, 1, server.order()).await?;
    let warm_up = Stop::Requests(options.size(WARM_UP_WRITES));
    load::push_creates(server, &audience, Shape { clients: 1, batch: 1 }, warm_up, Until::Applied).await?;
    let median = load::write_to_push(server, &audience, options.length).await?;
    audience.finish().await?;
    Ok(median)
}
