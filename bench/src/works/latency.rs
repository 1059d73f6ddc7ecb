//! The median time from a write to its push, on a server that has nothing else to do.

use std::time::Duration;

use anyhow::Result;

use super::in_turns;
use crate::audience::Audience;
use crate::load;
use crate::options::Options;
use crate::report::{Table, Target};
use crate::systems::Server;
use crate::systems::System::{Nexxus, PocketBase};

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
    load::write_to_push(server, &audience, options.length / 4).await?;
    let median = load::write_to_push(server, &audience, options.length).await?;
    audience.finish().await?;
    Ok(median)
}
