//! Applied writes per second, with nobody subscribed.

use anyhow::{Result, ensure};

use super::in_turns;
use super::meter::Cost;
use crate::load::{self, Shape, Stop};
use crate::options::Options;
use crate::report::{Table, Target};
use crate::systems::System::{Nexxus, PocketBase};

const ROOM: &str = "stored";

pub async fn compare(options: &Options, shape: Shape, times_pocketbase: f64) -> Result<Table> {
    let mut table = in_turns(options, &[Nexxus, PocketBase], async |system, table| {
        let server = &*system.start(options, 0).await?;
        let warm_up = load::apply(server, ROOM, shape, Stop::After(options.length / 4)).await?;
        let cost = Cost::of(server, load::apply(server, ROOM, shape, Stop::After(options.length))).await?;
        let (applied, stored) = (warm_up.count + cost.done.count, server.count(ROOM).await?);
        ensure!(stored == applied, "{applied} writes were reported applied, and {stored} objects are stored");
        table.add(system.name(), "writes per second", cost.done.per_second());
        table.add(&format!("Generator, against {}", system.name()), "% busy", 100.0 * cost.generator_share);
        Ok(())
    })
    .await?;
    table.compare(Nexxus.name(), PocketBase.name(), Some(Target::AtLeast(times_pocketbase)));
    Ok(table)
}
