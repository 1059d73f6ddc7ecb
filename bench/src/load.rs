//! The ways in which requests are sent: as fast as they are answered, one by one, or on a fixed schedule.

use std::cell::Cell;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use tokio::task::JoinSet;

use crate::audience::Audience;
use crate::row::Row;
use crate::systems::{Server, Until};
use crate::wire::{Connection, Request};

/// Writes that may be accepted and not yet pushed, so that a run ends soon after its last request.
const BACKLOG_MAX: u64 = 5_000;
/// Lets the server finish with one write before the next is timed.
const PAUSE: Duration = Duration::from_millis(1);
const SCHEDULE_CONNECTIONS: Range<usize> = 64..2_000;

/// Marks start at a multiple of this, so writes to any divisor of it keep each object with one client.
pub const MARK_STRIDE: u64 = 6_400;

/// How many clients send, and how many writes each puts in a request.
#[derive(Clone, Copy)]
pub struct Shape {
    pub clients: u64,
    pub batch: u64,
}

pub const SINGLES: Shape = Shape { clients: 64, batch: 1 };
pub const BATCHES: Shape = Shape { clients: 4, batch: 100 };

#[derive(Clone, Copy)]
pub enum Stop {
    After(Duration),
    Requests(u64),
}

/// One request of a closed loop.
#[derive(Clone, Copy)]
pub struct Turn {
    /// Its number among those of all clients.
    pub number: u64,
    client: u64,
    number_of_client: u64,
}

/// What a load got done.
#[derive(Clone, Copy)]
pub struct Done {
    pub count: u64,
    pub time: Duration,
}

impl Shape {
    /// The marks of the writes in request `number`, counting from 0.
    pub fn marks(self, number: u64) -> Range<u64> {
        number * self.batch..(number + 1) * self.batch
    }
}

impl Done {
    pub fn per_second(self) -> f64 {
        self.count as f64 / self.time.as_secs_f64()
    }
}

/// Each client takes turn after turn on a connection of its own, at least one. Counts `shape.batch` per turn.
pub async fn closed_loop(
    address: SocketAddr,
    shape: Shape,
    stop: Stop,
    take: impl AsyncFn(&mut Connection, Turn) -> Result<()>,
) -> Result<Done> {
    let connections = try_join_all((0..shape.clients).map(|_| Connection::open(address))).await?;
    let (started, turns) = (Instant::now(), Cell::new(0));
    let goes_on = || match stop {
        Stop::After(length) => turns.get() == 0 || started.elapsed() < length,
        Stop::Requests(count) => turns.get() < count,
    };
    let run_client = async |(client, mut connection): (u64, Connection)| {
        for number_of_client in (0..).take_while(|_| goes_on()) {
            let number = turns.replace(turns.get() + 1);
            take(&mut connection, Turn { number, client, number_of_client }).await?;
        }
        anyhow::Ok(())
    };
    try_join_all((0..).zip(connections).map(run_client)).await?;
    Ok(Done { count: turns.get() * shape.batch, time: started.elapsed() })
}

/// Creates objects in `room`, each request waiting until its writes are applied.
pub async fn apply(server: &dyn Server, room: &str, shape: Shape, stop: Stop) -> Result<Done> {
    closed_loop(server.address(), shape, stop, async |connection, turn| {
        connection.send(&server.create(&Row::many(room, shape.marks(turn.number)), Until::Applied)).await
    })
    .await
}

/// Sends what `request` makes of fresh marks, and counts the time until the last of them is pushed.
pub async fn push(
    server: &dyn Server,
    audience: &Audience,
    shape: Shape,
    stop: Stop,
    request: impl Fn(&[u64]) -> Request,
) -> Result<Done> {
    let first = audience.next_mark().next_multiple_of(MARK_STRIDE);
    let sent = closed_loop(server.address(), shape, stop, async |connection, turn| {
        let mark = |nth| first + nth * shape.clients + turn.client;
        let marks: Vec<u64> = shape.marks(turn.number_of_client).map(mark).collect();
        audience.caught_up_to(BACKLOG_MAX).await?;
        audience.expect(marks.iter().copied());
        connection.send(&request(&marks)).await
    })
    .await?;
    let draining = Instant::now();
    audience.caught_up_to(0).await?;
    Ok(Done { time: sent.time + draining.elapsed(), ..sent })
}

/// [`push`] with creates.
pub async fn push_creates(
    server: &dyn Server,
    audience: &Audience,
    shape: Shape,
    stop: Stop,
    until: Until,
) -> Result<Done> {
    let create = |marks: &[u64]| server.create(&Row::many(&audience.room, marks.iter().copied()), until);
    push(server, audience, shape, stop, create).await
}

/// Creates `batch` objects in one request, and waits until all subscribers have them.
pub async fn burst(
    server: &dyn Server,
    audience: &Audience,
    connection: &mut Connection,
    batch: u64,
) -> Result<()> {
    let marks = audience.next_mark()..audience.next_mark() + batch;
    audience.expect(marks.clone());
    connection.send(&server.create(&Row::many(&audience.room, marks), Until::Accepted)).await?;
    audience.caught_up_to(0).await
}

/// The median of the times that `once` reports, called with pauses for `length`.
pub async fn median_time(
    length: Duration,
    mut once: impl AsyncFnMut() -> Result<Duration>,
) -> Result<Duration> {
    let (started, mut times) = (Instant::now(), Vec::new());
    while times.is_empty() || started.elapsed() < length {
        times.push(once().await?);
        tokio::time::sleep(PAUSE).await;
    }
    Ok(quantile(&mut times, 0.5))
}

/// The median time from sending a create to its push, with one at a time. `audience` is one subscriber.
pub async fn write_to_push(server: &dyn Server, audience: &Audience, length: Duration) -> Result<Duration> {
    let mut connection = Connection::open(server.address()).await?;
    median_time(length, async || {
        let sent = Instant::now();
        burst(server, audience, &mut connection, 1).await?;
        Ok(audience.take_arrivals().last().context("no push was timed")?.1 - sent)
    })
    .await
}

/// The smallest of `times` that at least `share` of them do not exceed.
pub fn quantile(times: &mut [Duration], share: f64) -> Duration {
    let rank = (share * times.len() as f64).ceil() as usize;
    *times.select_nth_unstable(rank.max(1) - 1).1
}

/// Requests at fixed times, whatever became of the earlier ones.
pub struct Schedule {
    started: Instant,
    per_second: f64,
    /// Whether each request was accepted, rather than refused with 503.
    pub accepted: Vec<bool>,
    /// Until the last request left. This is longer than planned if all connections were ever busy.
    pub sending_time: Duration,
}

impl Schedule {
    pub fn due(&self, number: u64) -> Instant {
        self.started + Duration::from_secs_f64(number as f64 / self.per_second)
    }

    /// Opens another connection whenever none is free, up to a bound.
    pub async fn run(
        address: SocketAddr,
        per_second: f64,
        length: Duration,
        request: impl Fn(u64) -> Request,
    ) -> Result<Self> {
        let count = (per_second * length.as_secs_f64()).ceil() as u64;
        let mut free =
            try_join_all((0..SCHEDULE_CONNECTIONS.start).map(|_| Connection::open(address))).await?;
        let accepted = vec![false; count as usize];
        let mut schedule = Self { started: Instant::now(), per_second, accepted, sending_time: length };
        let mut under_way = JoinSet::<Result<(u64, bool, Connection)>>::new();
        let mut next = 0;
        while next < count || !under_way.is_empty() {
            while let Some(answered) = under_way.try_join_next() {
                let (number, is_accepted, connection) = answered??;
                schedule.accepted[number as usize] = is_accepted;
                free.push(connection);
            }
            while next < count
                && under_way.len() < SCHEDULE_CONNECTIONS.end
                && schedule.due(next) <= Instant::now()
            {
                let (number, request, connection) = (next, request(next), free.pop());
                under_way.spawn_local(async move {
                    let mut connection = match connection {
                        Some(connection) => connection,
                        None => Connection::open(address).await?,
                    };
                    Ok((number, connection.offer(&request).await?, connection))
                });
                schedule.sending_time = length.max(schedule.started.elapsed());
                next += 1;
            }
            // The timer counts whole milliseconds, so the generator spins instead. It has a core to itself.
            tokio::task::yield_now().await;
        }
        Ok(schedule)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_is_one_of_the_times() {
        let mut times: Vec<Duration> = (1..=1000).rev().map(Duration::from_millis).collect();
        let quantiles = [0.5, 0.99, 0.999].map(|share| quantile(&mut times, share).as_millis());
        assert_eq!(quantiles, [500, 990, 999]);
        assert_eq!(quantile(&mut [Duration::from_millis(7)], 0.999).as_millis(), 7);
    }
}
