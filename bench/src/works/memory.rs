//! Resident memory per subscribed connection: idle, and for Nexxus also after it has been busy.

use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;

use super::in_turns;
use crate::audience::Audience;
use crate::load::{self, BATCHES, Stop};
use crate::options::Options;
use crate::report::{Table, Target};
use crate::systems::{Nexxus, Server, System, USERS};
use crate::wire::Connection;

const UNIT: &str = "KB per connection";
const AFTER_BURST: &str = "Nexxus, after a burst";
const AFTER_SNAPSHOTS: &str = "Nexxus, after large snapshots";
const IDLE_KB_MAX: f64 = 12.0;
/// What "back near it" allows.
const AFTER_KB_MAX: f64 = 15.0;

const CONNECTIONS: u64 = 8_000;
const BURST_WRITES: u64 = 100;
const ARCHIVE: &str = "archive";
const SNAPSHOT_OBJECTS: u64 = 5_000;
const SNAPSHOT_TAKERS: u64 = 500;

/// A server with its subscribers, and what it held before they came.
struct Loaded<'a> {
    server: &'a dyn Server,
    audience: Audience,
    connections: u64,
    bytes_before: f64,
    rest: Duration,
}

pub async fn compare(options: &Options) -> Result<Table> {
    let systems = [System::Nexxus, System::Centrifugo, System::SocketIo, System::PocketBase];
    let mut table = in_turns(options, &systems, async |system, table| match system {
        System::Nexxus => measure_nexxus(options, table).await,
        peer => {
            let server = peer.start(options, options.size(USERS)).await?;
            let loaded = Loaded::new(options, &*server).await?;
            table.add(peer.name(), UNIT, loaded.kilobytes_each().await?);
            loaded.audience.finish().await
        }
    })
    .await?;
    table.require(System::Nexxus.name(), Target::AtMost(IDLE_KB_MAX));
    table.require(AFTER_BURST, Target::AtMost(AFTER_KB_MAX));
    table.require(AFTER_SNAPSHOTS, Target::AtMost(AFTER_KB_MAX));
    Ok(table)
}

async fn measure_nexxus(options: &Options, table: &mut Table) -> Result<()> {
    let mut server = Nexxus::embedded(options, options.size(USERS)).await?;
    let batches = Stop::Requests(options.size(SNAPSHOT_OBJECTS) / BATCHES.batch);
    load::apply(&server, ARCHIVE, BATCHES, batches).await?;
    // Or connections would fill the memory that password hashing has freed, and seem to take none.
    server.restart().await?;

    let loaded = Loaded::new(options, &server).await?;
    table.add(System::Nexxus.name(), UNIT, loaded.kilobytes_each().await?);
    load::burst(&server, &loaded.audience, &mut Connection::open(server.address()).await?, BURST_WRITES)
        .await?;
    table.add(AFTER_BURST, UNIT, loaded.kilobytes_each().await?);
    loaded.audience.take_snapshots(options.size(SNAPSHOT_TAKERS), &Nexxus::subscription(ARCHIVE)).await?;
    table.add(AFTER_SNAPSHOTS, UNIT, loaded.kilobytes_each().await?);
    table.add("Nexxus, before any connection", "MB", loaded.bytes_before / 1e6);
    loaded.audience.finish().await
}

impl<'a> Loaded<'a> {
    async fn new(options: &Options, server: &'a dyn Server) -> Result<Self> {
        let (connections, bytes_before) = (options.size(CONNECTIONS), server.process().resident_bytes()?);
        let audience = Audience::gather(server, connections, server.order()).await?;
        Ok(Self { server, audience, connections, bytes_before, rest: options.length })
    }

    async fn kilobytes_each(&self) -> Result<f64> {
        sleep(self.rest).await;
        Ok((self.server.process().resident_bytes()? - self.bytes_before) / 1e3 / self.connections as f64)
    }
}
