//! The hub: every connection of this node, whatever its transport, and the views that they hold.
//!
//! Invariant: a subscriber's view ends up equal to its query. The hub sends it a snapshot and then every change,
//! and whenever it cannot vouch for that, another snapshot or a close.

mod access;
mod board;
mod chunk;
mod connection;
mod dispatch;
mod format;
mod held;
mod outbox;
mod presence;
mod questions;
mod reader;
mod registrar;
mod request;
mod route;
mod shared;
mod snapshot;
mod subscription;

use std::sync::Arc;
use std::time::Duration;

use nexxus_backend::{Backend, clock};
use nexxus_redis_store::Presence;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::Instant;

use self::board::Board;
pub(crate) use self::chunk::Chunk;
pub(crate) use self::connection::{Connection, Credentials, Request};
pub(crate) use self::outbox::{Close, Outgoing, TAKE_CHUNKS_MAX};
use crate::Extensions;

const HEARTBEAT_MILLIS: i64 = 25_000;
const ALARM_CHECK_EVERY: Duration = Duration::from_millis(100);
/// How many reads of results, and how many look-ups of callers, may be with the database at once.
const READS_MAX: usize = 16;
const RECHECKS_MAX: usize = 256;
/// The memory of all the results that are kept for crowds.
const SHARED_BYTES_MAX: usize = 256 << 20;
const DRAIN_STEP: Duration = Duration::from_millis(10);
const GOODBYE_WAIT: Duration = Duration::from_secs(1);

/// The connections of one node.
pub struct Hub {
    pub(crate) backend: Arc<Backend>,
    extensions: Arc<Extensions>,
    board: Mutex<Board>,
    reads: Semaphore,
    rechecks: Semaphore,
    shared_bytes: Arc<Semaphore>,
    departures: mpsc::Sender<Presence>,
}

impl Hub {
    /// Starts the hub, which runs until its backend stops.
    ///
    /// # Panics
    /// If the node does not play the transport role, or has a hub already.
    pub fn start(backend: Arc<Backend>, extensions: Arc<Extensions>) -> Arc<Self> {
        let mailbox = backend.take_transport_mail().expect("a transport node has one hub");
        let (departures, departed) = mpsc::channel(presence::DEPARTURES_MAX);
        let hub = Arc::new(Self {
            backend: backend.clone(),
            extensions,
            board: Mutex::default(),
            reads: Semaphore::new(READS_MAX),
            rechecks: Semaphore::new(RECHECKS_MAX),
            shared_bytes: Arc::new(Semaphore::new(SHARED_BYTES_MAX)),
            departures,
        });
        backend.spawn(hub.clone().read_mail(mailbox));
        backend.spawn(hub.clone().watch_access(backend.auth.changes(), backend.catalog.changes()));
        backend.spawn(hub.clone().keep_presence(departed));
        backend.spawn(hub.clone().keep_time());
        hub
    }

    /// Closes every connection with 1012, evenly over `spread` so that they do not all return at once.
    pub async fn drain(&self, spread: Duration) {
        let outboxes: Vec<_> = {
            let mut board = self.board.lock();
            board.is_draining = true;
            board.clients.values().map(|client| client.outbox.clone()).collect()
        };
        let began = Instant::now();
        for (at, outbox) in outboxes.iter().enumerate() {
            let due = began + spread.mul_f64(at as f64 / outboxes.len() as f64);
            if due > Instant::now() + DRAIN_STEP {
                tokio::time::sleep_until(due).await;
            }
            outbox.close(Close::RESTARTING);
        }
        let deadline = Instant::now() + GOODBYE_WAIT;
        while self.backend.stats.connections.get() > 0 && Instant::now() < deadline {
            tokio::time::sleep(DRAIN_STEP).await;
        }
    }

    /// Sends heartbeats and closes the connections whose tokens have expired.
    async fn keep_time(self: Arc<Self>) {
        loop {
            tokio::time::sleep(ALARM_CHECK_EVERY).await;
            let now = clock::now_millis();
            loop {
                let mut board = self.board.lock();
                let Some((_, id)) = board.alarms.first().filter(|(at, _)| *at <= now).cloned() else { break };
                let client = board.clients.get_mut(&id).expect("an alarm has a connection");
                // A transport that is stuck on its socket has not let go of it.
                if client.outbox.is_closed() {
                    drop(board);
                    self.disconnect(&id);
                    continue;
                }
                match client.expires_at_millis.take_if(|at| *at <= now) {
                    Some(_) => client.outbox.close(Close::EXPIRED),
                    None => client.outbox.beat(),
                }
                client.heartbeat_at_millis = now + HEARTBEAT_MILLIS;
                board.set_alarm(&id);
            }
        }
    }

    fn held_bytes_max(&self) -> usize {
        self.backend.limits.max_unsent_bytes * outbox::HARD_LIMIT_FACTOR
    }
}
