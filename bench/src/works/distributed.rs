//! The four binaries over Elasticsearch, RabbitMQ and Redis, against what those services do on their own.

use std::time::Duration;

use anyhow::Result;

use super::{fanout, in_turns, latency};
use crate::audience::Audience;
use crate::checker::Order;
use crate::load::{self, BATCHES, Done, MARK_STRIDE, SINGLES, Shape, Stop};
use crate::options::Options;
use crate::report::{Table, Target};
use crate::row::Row;
use crate::systems::{Nexxus, Server, Services, System, USERS, Until};
use crate::wire::Connection;

const UNIT: &str = "writes per second";
const BULK: &str = "Elasticsearch `_bulk`";
const SHAPES: [(&str, Shape); 2] = [("Batches of 100", BATCHES), ("Single requests", SINGLES)];
const WORKER: &str = "WebSocket worker";
const BUDGET: &str = "One index call and three publishes";

/// Elasticsearch takes about this long to be compiled to its full speed.
const WARM_UP_SECONDS: u64 = 30;
/// More than may be under way, so the writer cannot save work by folding two patches into one.
const PATCHED_OBJECTS: u64 = MARK_STRIDE;
/// So few that many patches to each are under way at once, which tests their order.
const CONTESTED_OBJECTS: u64 = 64;

/// Its fields drop in this order, so the programs end before their services.
pub struct Deployment {
    nexxus: Nexxus,
    services: Services,
}

impl Deployment {
    pub async fn start(options: &Options) -> Result<Self> {
        eprintln!("    starting the services, and warming them up");
        let services = Services::start(options).await?;
        let nexxus = Nexxus::distributed(options, &services, options.size(USERS)).await?;
        let deployment = Self { nexxus, services };
        let is_brief = options.quick || options.keep_services;
        let part = Duration::from_secs(WARM_UP_SECONDS) / if is_brief { 60 } else { 6 };
        for (_, shape) in SHAPES {
            deployment.services.bulk(part).await?;
            deployment.create(shape, part).await?;
            deployment.patch(shape, CONTESTED_OBJECTS, part).await?;
        }
        Ok(deployment)
    }

    pub async fn creates(&self, options: &Options) -> Result<Table> {
        let targets = [0.5, 0.3].map(|share| Some(Target::AtLeast(share)));
        self.against_bulk(options, targets, async |shape, length| self.create(shape, length).await).await
    }

    pub async fn patches(&self, options: &Options) -> Result<Table> {
        let patch = async |shape, length| self.patch(shape, PATCHED_OBJECTS, length).await;
        self.against_bulk(options, [None; 2], patch).await
    }

    pub async fn latency(&self, options: &Options) -> Result<Table> {
        let mut table = Table::default();
        self.services.index_time(options.length).await?;
        for _ in 0..options.rounds {
            let index = self.services.index_time(options.length / 2).await?;
            let publish = self.services.publish_time(options.length / 2).await?;
            table.add_time("Nexxus", latency::measure(options, &self.nexxus).await?);
            table.add_time("One index call", index);
            table.add_time("One confirmed publish", publish);
            table.add_time(BUDGET, index + 3 * publish);
        }
        table.compare("Nexxus", BUDGET, Some(Target::AtMost(2.0)));
        Ok(table)
    }

    pub async fn fanout(&self, options: &Options, load: fanout::Load) -> Result<Table> {
        let mut table = in_turns(options, &[System::Nexxus, System::Centrifugo], async |system, table| {
            let (label, rate) = match system {
                System::Nexxus => (WORKER, fanout::measure(options, &self.nexxus, load).await?),
                peer => (peer.name(), fanout::measure(options, &*peer.start(options, 0).await?, load).await?),
            };
            table.add(label, fanout::UNIT, rate);
            Ok(())
        })
        .await?;
        table.compare(WORKER, System::Centrifugo.name(), Some(load.times_centrifugo));
        Ok(table)
    }

    async fn against_bulk(
        &self,
        options: &Options,
        targets: [Option<Target>; 2],
        write: impl AsyncFn(Shape, Duration) -> Result<Done>,
    ) -> Result<Table> {
        let (mut table, length) = (Table::default(), options.length.mul_f64(1.5));
        for _ in 0..options.rounds {
            table.add(BULK, UNIT, self.services.bulk(length).await?.per_second());
            for (label, shape) in SHAPES {
                table.add(label, UNIT, write(shape, length).await?.per_second());
            }
        }
        for ((label, _), target) in SHAPES.into_iter().zip(targets) {
            table.compare(label, BULK, target);
        }
        Ok(table)
    }

    async fn create(&self, shape: Shape, length: Duration) -> Result<Done> {
        let audience = Audience::gather(&self.nexxus, 1, Order::Free).await?;
        let done =
            load::push_creates(&self.nexxus, &audience, shape, Stop::After(length), Until::Accepted).await?;
        audience.finish().await?;
        Ok(done)
    }

    async fn patch(&self, shape: Shape, objects: u64, length: Duration) -> Result<Done> {
        let audience = Audience::gather(&self.nexxus, 1, Order::PerObject(objects)).await?;
        let (mut connection, mut ids) = (Connection::open(self.nexxus.address()).await?, Vec::new());
        audience.expect(0..objects);
        for rows in Row::many(&audience.room, 0..objects).chunks(1_000) {
            ids.extend(self.nexxus.create_for_ids(&mut connection, rows).await?);
        }
        audience.caught_up_to(0).await?;
        let patch = |marks: &[u64]| self.nexxus.patch(&ids, marks);
        let done = load::push(&self.nexxus, &audience, shape, Stop::After(length), patch).await?;
        audience.finish().await?;
        Ok(done)
    }
}
