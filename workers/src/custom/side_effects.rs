//! What follows the writer: one durable queue for each worker and each webhook's endpoint.
//!
//! Invariant: a write is acknowledged only after its change is on each of those queues, or in a dead letter of one
//! that is full. A change leaves its queue only once it is handled or in a dead letter.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use foldhash::HashSet;
use futures_util::FutureExt;
use futures_util::future::{join_all, try_join_all};
use nexxus_backend::Backend;
use nexxus_backend::retry::{Backoff, persistently};
use nexxus_core::message::{Message, Unreadable};
use nexxus_core::{Change, WriteId};
use nexxus_message_queue::Error as QueueError;
use tokio_util::sync::CancellationToken;

use super::{BoxError, ChangeWorker, Extensions, Runner, Worker, in_order_per_key};
use crate::stage::{Turn, TurnOver, unhandled};
use crate::webhooks::Webhooks;

const BATCH_ITEMS_MAX: usize = 256;
const LETTER_BYTES_MAX: usize = 1 << 20;
/// Longer than any node can go by an outdated app, so that nothing more comes for a recipient that is retired.
const IDLE_CHECK_EVERY: Duration = Duration::from_secs(5);
/// How long a stopping node works on the batch in hand.
const DRAIN_GRACE: Duration = Duration::from_secs(3);

/// Whoever reads one of these queues.
#[async_trait]
pub(crate) trait Recipient: Send + Sync {
    fn queue(&self) -> String;

    fn runner(&self) -> &Runner;

    async fn take(&self, change: &Change) -> Result<(), BoxError>;

    /// Learns what whoever queued the batch in hand knew of this recipient.
    async fn catch_up(&self) {}

    /// Whether its queue is of no more use.
    fn is_retired(&self) -> bool {
        false
    }
}

#[async_trait]
impl Recipient for Worker<dyn ChangeWorker> {
    fn queue(&self) -> String {
        format!("worker.{}", self.runner.name())
    }

    fn runner(&self) -> &Runner {
        &self.runner
    }

    async fn take(&self, change: &Change) -> Result<(), BoxError> {
        self.code.react(change).await
    }
}

/// A writer node's part in side effects: it fills the queues, and stands in line to read each.
pub(crate) struct SideEffects {
    backend: Arc<Backend>,
    workers: Vec<Arc<Worker<dyn ChangeWorker>>>,
    webhooks: Arc<Webhooks>,
    drain: CancellationToken,
}

impl SideEffects {
    pub fn new(backend: &Arc<Backend>, extensions: &Extensions, drain: &CancellationToken) -> Self {
        Self {
            backend: backend.clone(),
            workers: extensions.after_writer.clone(),
            webhooks: Webhooks::new(backend, &extensions.webhooks, drain),
            drain: drain.clone(),
        }
    }

    /// Reads the queues until the drain.
    pub async fn run(&self) {
        let start = |worker: &Arc<Worker<dyn ChangeWorker>>| {
            let (backend, worker, drain) = (self.backend.clone(), worker.clone(), self.drain.clone());
            self.backend.spawn(async move { feed(&backend, &*worker, &drain).await })
        };
        let feeds = join_all(self.workers.iter().map(start));
        tokio::join!(feeds, self.webhooks.run());
    }

    /// Queues a round's changes for all who want them. A full queue must not hold up the writer.
    pub async fn publish(&self, turn: &Turn, changes: &[(usize, Arc<Change>)]) -> Result<(), TurnOver> {
        let mut parcels = self.webhooks.address(changes).await;
        for worker in &self.workers {
            let wanted = changes.iter().filter(|(_, change)| worker.runner.wants(&change.model));
            parcels.push((worker.queue(), wanted.map(|(_, change)| change.clone()).collect()));
        }
        parcels.retain(|(_, changes)| !changes.is_empty());
        let backend = &*self.backend;
        let publish = |(queue, changes): (String, Vec<Arc<Change>>)| async move {
            let attempt = || async {
                match backend.queue.publish(&queue, Message::Changes(changes.clone())).await {
                    Err(QueueError::Full(cause)) => set_aside(backend, &queue, changes.clone(), &cause).await,
                    other => other?,
                }
                Ok(())
            };
            turn.pass_on(attempt).await
        };
        try_join_all(parcels.into_iter().map(publish)).await.map(drop)
    }
}

/// Hands `recipient` what comes on its queue, until `drain` or until it is retired and nothing comes.
pub(crate) async fn feed(backend: &Backend, recipient: &dyn Recipient, drain: &CancellationToken) {
    let mut feed = Feed { backend, recipient, queue: recipient.queue(), unacknowledged: HashSet::default() };
    tracing::info!(queue = %feed.queue, "serving a queue of side effects");
    let serve = async {
        let mut backoff = Backoff::default();
        while let Err(error) = feed.consume(drain).await {
            backoff.failed(&format!("serve {}", feed.queue), error).await;
        }
    };
    let stop = async {
        drain.cancelled().await;
        tokio::time::sleep(DRAIN_GRACE).await;
    };
    tokio::select! {
        () = serve => {}
        () = stop => {}
    }
}

struct Feed<'a> {
    backend: &'a Backend,
    recipient: &'a dyn Recipient,
    queue: String,
    /// Handled, so not handled again. A broker takes back a batch that is held too long, and would do so each time.
    unacknowledged: HashSet<WriteId>,
}

impl Feed<'_> {
    async fn consume(&mut self, drain: &CancellationToken) -> Result<(), QueueError> {
        let Some(consumer) = drain.run_until_cancelled(self.backend.queue.consume(&self.queue)).await else {
            return Ok(());
        };
        let mut consumer = consumer?;
        loop {
            let next = tokio::time::timeout(IDLE_CHECK_EVERY, consumer.next(BATCH_ITEMS_MAX));
            match drain.run_until_cancelled(next).await {
                Some(Ok(batch)) => {
                    self.handle(batch?.messages).await;
                    consumer.ack().await?;
                    self.unacknowledged.clear();
                }
                Some(Err(_)) if !self.recipient.is_retired() => {}
                _ => break,
            }
        }
        consumer.release().await;
        Ok(())
    }

    async fn handle(&mut self, messages: Vec<Result<Message, Unreadable>>) {
        let (backend, recipient, queue) = (self.backend, self.recipient, &self.queue);
        let mut changes = Vec::new();
        for message in messages {
            match message {
                Ok(Message::Changes(mut more)) => changes.append(&mut more),
                other => {
                    let (body, cause) = unhandled(other);
                    persistently("keep a dead letter", || backend.dead_letters.add(queue, &body, &cause))
                        .await;
                }
            }
        }
        changes.retain(|change| !self.unacknowledged.contains(&change.write_id));
        recipient.catch_up().await;
        let results = in_order_per_key(
            &changes,
            |change| (&change.topic, &change.id),
            |change| recipient.runner().run(move || recipient.take(change)).boxed(),
        );
        for (cause, failed) in by_cause(&changes, results.await) {
            set_aside(backend, queue, failed, &cause).await;
        }
        self.unacknowledged.extend(changes.iter().map(|change| change.write_id.clone()));
    }
}

/// The changes that failed, in order, in runs of one cause.
fn by_cause(changes: &[Arc<Change>], results: Vec<Result<(), String>>) -> Vec<(String, Vec<Arc<Change>>)> {
    let mut runs: Vec<(String, Vec<_>)> = Vec::new();
    for (change, result) in changes.iter().zip(results) {
        match (result, runs.last_mut()) {
            (Ok(()), _) => {}
            (Err(cause), Some((same, run))) if cause == *same => run.push(change.clone()),
            (Err(cause), _) => runs.push((cause, vec![change.clone()])),
        }
    }
    runs
}

async fn set_aside(backend: &Backend, queue: &str, changes: Vec<Arc<Change>>, cause: &str) {
    for body in Message::Changes(changes).encode(LETTER_BYTES_MAX) {
        persistently("keep a dead letter", || backend.dead_letters.add(queue, &body, cause)).await;
    }
}
