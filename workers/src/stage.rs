//! The loop that the writer and the transport manager share: take a batch, handle it, acknowledge it.
//!
//! Invariants: a batch is acknowledged only after its output is confirmed, and all output carries the epoch of
//! its turn. A turn ends at the first doubt. The batch then comes back under a higher epoch, so whatever the
//! old turn still gets through, from a paused process or a slow connection, is known to be late.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nexxus_backend::retry::{Backoff, persistently};
use nexxus_backend::{Backend, Role, queues};
use nexxus_core::message::{Fence, Message, Unreadable};
use nexxus_message_queue::{Batch, Error as QueueError};
use tokio_util::sync::CancellationToken;

use crate::epochs::Epochs;
use crate::partitions;

const BATCH_ITEMS_MAX: usize = 1_000;
const EPOCH_CHECK_EVERY: Duration = Duration::from_secs(5);

/// What one turn at one partition does with its batches.
pub(crate) trait Stage: Send + 'static {
    const ROLE: Role;

    fn handle(
        &mut self,
        turn: &mut Turn,
        messages: Vec<Result<Message, Unreadable>>,
    ) -> impl Future<Output = Result<(), TurnOver>> + Send;
}

/// Why a turn must end without acknowledging its batch.
#[derive(Debug)]
pub(crate) struct TurnOver(String);

impl TurnOver {
    pub fn because(cause: impl Display) -> Self {
        Self(cause.to_string())
    }
}

/// One spell of holding one partition.
pub(crate) struct Turn {
    pub backend: Arc<Backend>,
    pub epochs: Arc<Epochs>,
    pub fence: Fence,
    /// Whether the batch in hand can be delivered again.
    pub may_return: bool,
    role: Role,
    queue: String,
    checked_at: Instant,
}

/// Serves this node's partitions until `drain`, each turn with a stage of its own.
pub(crate) async fn run<S: Stage>(
    backend: Arc<Backend>,
    drain: CancellationToken,
    new_stage: impl Fn() -> S + Clone + Send + 'static,
) {
    let Some(epochs) = drain.run_until_cancelled(Epochs::open(&backend)).await.map(Arc::new) else { return };
    let serve = |partition, release: CancellationToken| {
        let mut turn = Turn {
            backend: backend.clone(),
            epochs: epochs.clone(),
            fence: Fence { partition, epoch: 0 },
            may_return: true,
            role: S::ROLE,
            queue: queues::of(S::ROLE, partition),
            checked_at: Instant::now(),
        };
        let new_stage = new_stage.clone();
        async move {
            let mut backoff = Backoff::default();
            while let Err(TurnOver(cause)) = turn.take(new_stage(), &release, &mut backoff).await {
                release.run_until_cancelled(backoff.failed(&format!("serve {}", turn.queue), cause)).await;
            }
        }
    };
    partitions::share(&backend, S::ROLE, drain, serve).await;
}

/// The body and the cause of the dead letter for what is unreadable, or is meant for another queue.
pub(crate) fn unhandled(message: Result<Message, Unreadable>) -> (Vec<u8>, String) {
    match message {
        Err(Unreadable { bytes, cause }) => (bytes, cause),
        Ok(message) => {
            (message.encode(usize::MAX).concat(), "this kind of message belongs on another queue".to_owned())
        }
    }
}

impl Turn {
    async fn take(
        &mut self,
        mut stage: impl Stage,
        release: &CancellationToken,
        backoff: &mut Backoff,
    ) -> Result<(), TurnOver> {
        let Some(consumer) = release.run_until_cancelled(self.backend.queue.consume(&self.queue)).await
        else {
            return Ok(());
        };
        let mut consumer = consumer.map_err(TurnOver::because)?;
        let mut has_epoch = false;
        while let Some(batch) = release.run_until_cancelled(consumer.next(BATCH_ITEMS_MAX)).await {
            let Batch { messages, may_return } = batch.map_err(TurnOver::because)?;
            self.may_return = may_return;
            // A broker tells a consumer that it holds the queue only by delivering to it.
            if !std::mem::replace(&mut has_epoch, true) {
                self.take_epoch().await?;
                consumer.verify().await.map_err(TurnOver::because)?;
            }
            stage.handle(self, messages).await?;
            consumer.ack().await.map_err(TurnOver::because)?;
            *backoff = Backoff::default();
        }
        consumer.release().await;
        Ok(())
    }

    async fn take_epoch(&mut self) -> Result<(), TurnOver> {
        let take = || self.epochs.take(&self.queue);
        self.fence.epoch = match self.role {
            // Its callers are better off with a quick refusal than with a wait.
            Role::Writer => take().await.map_err(TurnOver::because)?,
            _ => persistently("take over a partition", take).await,
        };
        self.checked_at = Instant::now();
        // The previous holder may have gone by a newer definition than this node has seen.
        self.backend.catalog.expire_all();
        Ok(())
    }

    /// Ends the turn if another node has taken the partition. It passes while the database is away.
    pub async fn check(&mut self) -> Result<(), TurnOver> {
        if !self.may_return {
            return Ok(());
        }
        let (partition, began) = (self.fence.partition, Instant::now());
        match self.epochs.latest(self.role, partition..partition + 1).await {
            Ok(latest) if latest != [self.fence.epoch] => Err(TurnOver::because("another node took it over")),
            _ => {
                self.checked_at = began;
                Ok(())
            }
        }
    }

    /// [`Turn::check`], if the last one was a while ago.
    pub async fn check_if_due(&mut self) -> Result<(), TurnOver> {
        if self.checked_at.elapsed() > EPOCH_CHECK_EVERY { self.check().await } else { Ok(()) }
    }

    /// Passes output on, waiting while the next queue is full.
    pub async fn pass_on<F: Future<Output = Result<(), QueueError>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<(), TurnOver> {
        let mut backoff = None;
        loop {
            match attempt().await {
                Ok(()) => return Ok(()),
                Err(error) if self.may_return && !matches!(error, QueueError::Full(_)) => {
                    return Err(TurnOver::because(error));
                }
                Err(error) => {
                    backoff.get_or_insert_with(Backoff::default).failed("pass output on", error).await
                }
            }
        }
    }

    /// Makes a dead letter of what this stage cannot read, or of a message that is meant for another.
    pub async fn set_aside(&self, message: Result<Message, Unreadable>) {
        let (body, cause) = unhandled(message);
        persistently("keep a dead letter", || self.keep_dead_letter(&body, &cause)).await;
    }

    pub async fn keep_dead_letter(&self, body: &[u8], cause: &str) -> nexxus_database::Result<()> {
        self.backend.dead_letters.add(&self.queue, body, cause).await
    }
}
