//! The tail of the time from write to push, with writes sent on a fixed schedule at half the top rate.
//!
//! A time counts from when its write was due, so a stall counts against every write that it held up.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::audience::Audience;
use crate::checker::Order;
use crate::load::{self, BATCHES, SINGLES, Schedule, Shape, Stop};
use crate::options::Options;
use crate::report::Table;
use crate::row::Row;
use crate::systems::{Nexxus, Server, Until};

pub async fn measure(options: &Options) -> Result<Table> {
    let mut table = Table::default();
    for _ in 0..options.rounds {
        for (name, shape) in [("Single writes", SINGLES), ("Batches of 100", BATCHES)] {
            let (rate, mut times) = at_half_rate(options, shape).await?;
            table.add(&format!("{name}: half the top rate"), "writes per second", rate);
            for (quantile, share) in [("median", 0.5), ("p99", 0.99), ("p99.9", 0.999)] {
                table.add_time(&format!("{name}: {quantile}"), load::quantile(&mut times, share));
            }
        }
    }
    Ok(table)
}

async fn at_half_rate(options: &Options, shape: Shape) -> Result<(f64, Vec<Duration>)> {
    let server = Nexxus::embedded(options, 1).await?;
    let audience = Audience::gather(&server, 1, Order::Free).await?;
    let top =
        load::push_creates(&server, &audience, shape, Stop::After(options.length), Until::Applied).await?;
    audience.take_arrivals();

    let (rate, first) = (top.per_second() / 2.0, audience.next_mark());
    let request = |number| {
        let marks = shape.marks(number).map(|mark| first + mark);
        audience.expect(marks.clone());
        server.create(&Row::many(&audience.room, marks), Until::Applied)
    };
    let length = options.length.mul_f64(1.5);
    let schedule = Schedule::run(server.address(), rate / shape.batch as f64, length, request).await?;
    ensure!(!schedule.accepted.contains(&false), "a write got 503 at half the top rate");
    audience.caught_up_to(0).await?;
    let arrivals = audience.take_arrivals().into_iter();
    let times =
        arrivals.map(|(mark, arrived)| arrived - schedule.due((mark - first) / shape.batch)).collect();
    audience.finish().await?;
    Ok((rate, times))
}
