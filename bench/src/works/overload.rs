//! Twice the top rate: callers must get 503, memory must stay level, and nothing accepted may be lost.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::json;
use tokio::time::sleep;

use crate::checker::{Checker, Order};
use crate::load::{self, BATCHES, Schedule, Stop};
use crate::options::Options;
use crate::report::{Table, Target};
use crate::row::{Row, marks_in};
use crate::systems::{Nexxus, Server, Until};

const ROOM: &str = "flooded";
const REFUSED: &str = "Refused with 503";
const MEMORY_MIDDLE: &str = "Peak memory, middle third";
const MEMORY_LAST: &str = "Peak memory, last third";
/// What "level" allows.
const GROWTH_MAX: f64 = 1.2;
const SAMPLE_EVERY: Duration = Duration::from_millis(50);
/// With no object stored for this long, the writer has nothing left.
const STILL_MAX: Duration = Duration::from_secs(10);

pub async fn measure(options: &Options) -> Result<Table> {
    let mut table = Table::default();
    for _ in 0..options.rounds {
        flood(options, &mut table).await?;
    }
    table.require(REFUSED, Target::AtLeast(1.0));
    table.compare(MEMORY_LAST, MEMORY_MIDDLE, Some(Target::AtMost(GROWTH_MAX)));
    Ok(table)
}

async fn flood(options: &Options, table: &mut Table) -> Result<()> {
    let server = Nexxus::embedded(options, 0).await?;
    let top = load::apply(&server, "calm", BATCHES, Stop::After(options.length)).await?.per_second();
    let (requests_per_second, third) = (2.0 * top / BATCHES.batch as f64, options.length);
    let request = |number| server.create(&Row::many(ROOM, BATCHES.marks(number)), Until::Accepted);
    let watch_memory = async {
        sleep(third).await;
        Ok((peak_megabytes(&server, third).await?, peak_megabytes(&server, third).await?))
    };
    let (schedule, (middle, last)) = tokio::try_join!(
        Schedule::run(server.address(), requests_per_second, 3 * third, request),
        watch_memory
    )?;
    check_stored(&server, &schedule.accepted).await?;

    let (sent, refused) =
        (schedule.accepted.len() as f64, schedule.accepted.iter().filter(|is| !**is).count());
    table.add("Top rate", "writes per second", top);
    table.add("Sent", "writes per second", sent * BATCHES.batch as f64 / schedule.sending_time.as_secs_f64());
    table.add(REFUSED, "% of requests", 100.0 * refused as f64 / sent);
    table.add(MEMORY_MIDDLE, "MB", middle);
    table.add(MEMORY_LAST, "MB", last);
    table.compare("Sent", "Top rate", None);
    Ok(())
}

async fn peak_megabytes(server: &Nexxus, length: Duration) -> Result<f64> {
    let (started, mut peak) = (Instant::now(), 0f64);
    while started.elapsed() < length {
        peak = peak.max(server.process().resident_bytes()? / 1e6);
        sleep(SAMPLE_EVERY).await;
    }
    Ok(peak)
}

/// Reads every object back. After a 503 the outcome is unknown, so those writes may or may not be there.
async fn check_stored(server: &Nexxus, accepted: &[bool]) -> Result<()> {
    let is_accepted = |mark: &u64| accepted.get((mark / BATCHES.batch) as usize) != Some(&false);
    let mut checker = Checker::new(1, Order::Free);
    (0..accepted.len() as u64 * BATCHES.batch).filter(is_accepted).for_each(|mark| checker.expect(mark));
    wait_for_writer(server, checker.outstanding()).await?;
    let mut paging = json!({ "limit": 1000 });
    loop {
        let mut page = server.query(ROOM, paging.clone()).await?;
        for item in page["items"].as_array().context("a page has no items")? {
            let marks = marks_in(item["mark"].as_str().unwrap_or_default().as_bytes());
            marks.filter(is_accepted).try_for_each(|mark| checker.record(0, mark))?;
        }
        paging["cursor"] = page["cursor"].take();
        if paging["cursor"].is_null() {
            return checker.complete().context("reading back what was accepted");
        }
    }
}

async fn wait_for_writer(server: &Nexxus, expected: u64) -> Result<()> {
    let (mut stored, mut grew) = (0, Instant::now());
    while stored < expected && grew.elapsed() < STILL_MAX {
        sleep(SAMPLE_EVERY).await;
        let count = server.count(ROOM).await?;
        if count > stored {
            (stored, grew) = (count, Instant::now());
        }
    }
    Ok(())
}
