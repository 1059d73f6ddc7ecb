//! What a write, a get and a selective query cost in a small store and in one ten times its size.

use std::cell::RefCell;

use anyhow::{Result, ensure};

use super::meter::Cost;
use crate::load::{self, BATCHES, SINGLES, Shape, Stop};
use crate::options::Options;
use crate::report::{Table, Target, grouped};
use crate::row::Row;
use crate::systems::{Nexxus, Server, Until};
use crate::wire::Request;

const SMALL: u64 = 100_000;
const LARGE: u64 = 1_000_000;
const OBJECTS_PER_ROOM: u64 = 20;
/// Few, so that measuring leaves the small store small.
const WRITES_PER_ROUND: u64 = 8_000;
const LOADERS: Shape = Shape { batch: 500, ..BATCHES };

const WRITE: &str = "Write";
const GET: &str = "Get";
const QUERY: &str = "Query";
const MEMORY: &str = "Memory";
const MEMORY_LOADED: &str = "Memory right after loading";

struct Store {
    server: Nexxus,
    ids: Vec<String>,
    /// Objects come in blocks of this many, and those of one room are spread evenly over one block.
    block: u64,
}

pub async fn compare(options: &Options) -> Result<Table> {
    let mut stores = [Store::load(options, SMALL).await?, Store::load(options, LARGE).await?];
    let mut table = Table::default();
    for store in &mut stores {
        table.add(&store.label(MEMORY_LOADED), "MB", store.megabytes()?);
        // Loading leaves recent receipts in memory, which follow the rate of writes and not the objects stored.
        store.server.restart().await?;
    }
    for round in 0..options.rounds {
        for store in &stores {
            store.measure(options, round.into(), &mut table).await?;
        }
    }
    let [small, large] = &stores;
    table.compare(&large.label(MEMORY_LOADED), &small.label(MEMORY_LOADED), None);
    for figure in [WRITE, GET, QUERY, MEMORY] {
        table.compare(&large.label(figure), &small.label(figure), Some(Target::AtMost(2.0)));
    }
    Ok(table)
}

impl Store {
    async fn load(options: &Options, objects: u64) -> Result<Self> {
        let (server, objects) = (Nexxus::embedded(options, 0).await?, options.size(objects));
        let mut store = Self { server, ids: Vec::new(), block: options.size(SMALL) };
        let (ids, stop) = (RefCell::new(Vec::new()), Stop::Requests(objects / LOADERS.batch));
        let done = load::closed_loop(store.server.address(), LOADERS, stop, async |connection, turn| {
            let rooms: Vec<(String, u64)> =
                LOADERS.marks(turn.number).map(|mark| (store.room(mark), mark)).collect();
            let rows: Vec<Row> = rooms.iter().map(|(room, mark)| Row::new(room, *mark)).collect();
            let created = store.server.create_for_ids(connection, &rows).await?;
            ids.borrow_mut().extend(created);
            Ok(())
        })
        .await?;
        store.ids = ids.into_inner();
        ensure!(store.ids.len() as u64 == objects, "{objects} creates gave {} ids", store.ids.len());
        eprintln!("    loaded {objects} objects in {:.1} s", done.time.as_secs_f64());
        Ok(store)
    }

    /// Names are scattered, so that neither writes nor queries keep to one end of the index.
    fn room(&self, mark: u64) -> String {
        let number = mark / self.block * self.block + mark % (self.block / OBJECTS_PER_ROOM);
        format!("{:08x}", (number as u32).wrapping_mul(0x9e37_79b1))
    }

    async fn measure(&self, options: &Options, round: u64, table: &mut Table) -> Result<()> {
        let (server, objects) = (&self.server, self.ids.len());
        let mut measure = async |figure, stop, request: &dyn Fn(u64) -> Request| {
            let load = load::closed_loop(server.address(), SINGLES, stop, async |connection, turn| {
                connection.send(&request(turn.number)).await
            });
            table.add(
                &self.label(figure),
                "µs of CPU",
                Cost::of(server, load).await?.cpu_microseconds_each(),
            );
            anyhow::Ok(())
        };
        let (writes, reading) = (options.size(WRITES_PER_ROUND), Stop::After(options.length / 2));
        let write = |number| {
            let mark = objects as u64 + round * writes + number;
            server.create(&[Row::new(&self.room(mark), mark)], Until::Applied)
        };
        let query = |_| server.find(&self.room(fastrand::u64(..objects as u64)), OBJECTS_PER_ROOM as usize);
        measure(GET, reading, &|_| server.get(&self.ids[fastrand::usize(..objects)])).await?;
        measure(QUERY, reading, &query).await?;
        measure(WRITE, Stop::Requests(writes), &write).await?;
        table.add(&self.label(MEMORY), "MB", self.megabytes()?);
        Ok(())
    }

    fn megabytes(&self) -> Result<f64> {
        Ok(self.server.process().resident_bytes()? / 1e6)
    }

    fn label(&self, figure: &str) -> String {
        format!("{figure} at {}", grouped(self.ids.len() as u64))
    }
}
