//! Puts accepted writes on the writer's queues, all that wait for one partition in one message.
//!
//! Invariant: a partition has one publish in flight, and stamps rise in the order of publishing. So a write
//! that reaches the writer behind a higher stamp of the same process is either a repeat, or one whose publish
//! failed and whose caller was told that the outcome is unknown. Skipping it is right in both cases.

use std::sync::Arc;
use std::time::Duration;

use nexxus_core::message::Message;
use nexxus_core::{Code, Error, Receipt, Result, Stamp, StoredReceipt, Write};
use tokio::sync::{Mutex, mpsc, oneshot};

use crate::{Backend, Counter, Role, queues, random};

const MESSAGE_WRITES_MAX: usize = 1_000;
const MESSAGE_BYTES_MAX: usize = 1 << 20;
/// The bound in bytes that goes with `max-queued-writes`.
const QUEUED_BYTES_MAX: u64 = 128 << 20;
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(10);
/// A write is accepted even when its receipt cannot be kept, so the store may not hold it up for long.
const RECEIPT_TIMEOUT: Duration = Duration::from_millis(500);
/// Long enough to outlast a backlog; the writer's receipt replaces it.
const QUEUED_RECEIPT_TTL: Duration = Duration::from_secs(3600);

/// The writes of one request for one partition.
struct Parcel {
    writes: Vec<Write>,
    bytes: usize,
    confirm: oneshot::Sender<Result<()>>,
}

pub(super) struct Outbox {
    senders: Vec<mpsc::UnboundedSender<Parcel>>,
    receivers: Vec<Mutex<mpsc::UnboundedReceiver<Parcel>>>,
    writes: Counter,
    bytes: Counter,
}

impl Outbox {
    pub(super) fn new(partitions: u32) -> Self {
        let (senders, receivers) = (0..partitions)
            .map(|_| mpsc::unbounded_channel())
            .map(|(sender, receiver)| (sender, Mutex::new(receiver)))
            .unzip();
        Self { senders, receivers, writes: Counter::default(), bytes: Counter::default() }
    }
}

impl Backend {
    /// Queues `writes`, keeping the order of those to one object, and waits for the queue's confirmation.
    pub(crate) async fn enqueue(&self, mut writes: Vec<Write>) -> Result<()> {
        let outbox = &self.intake.outbox;
        if writes.is_empty() {
            return Ok(());
        }
        if outbox.writes.get() >= self.limits.max_queued_writes as u64
            || outbox.bytes.get() >= QUEUED_BYTES_MAX
        {
            return Err(Code::Unavailable
                .error("too many writes are waiting")
                .past("max-queued-writes")
                .retry_after(1));
        }
        let mut by_partition: Vec<Vec<Write>> = vec![Vec::new(); self.partitions as usize];
        match by_partition.as_mut_slice() {
            [only] => std::mem::swap(only, &mut writes),
            several => writes
                .into_iter()
                .for_each(|write| several[write.partition(self.partitions) as usize].push(write)),
        }
        let mut confirmations = Vec::new();
        for (writes, sender) in
            by_partition.into_iter().zip(&outbox.senders).filter(|(writes, _)| !writes.is_empty())
        {
            let bytes = writes.iter().map(|write| write.action.size_bytes()).sum();
            let (confirm, confirmation) = oneshot::channel();
            outbox.writes.add(writes.len());
            outbox.bytes.add(bytes);
            _ = sender.send(Parcel { writes, bytes, confirm });
            confirmations.push(confirmation);
        }
        let all = async {
            for confirmation in confirmations {
                confirmation.await.unwrap_or_else(|_| Err(unconfirmed()))?;
            }
            Ok(())
        };
        tokio::time::timeout(PUBLISH_TIMEOUT, all).await.unwrap_or_else(|_| Err(unconfirmed()))
    }

    pub(crate) async fn drain_outbox(self: Arc<Self>, partition: u32) {
        let outbox = &self.intake.outbox;
        let queue = queues::of(Role::Writer, partition);
        let mut parcels = outbox.receivers[partition as usize].lock().await;
        let mut stamp = Stamp { producer: random::number(), sequence: 0 };
        while let Some(Parcel { mut writes, mut bytes, confirm }) = parcels.recv().await {
            let mut confirms = vec![confirm];
            while writes.len() < MESSAGE_WRITES_MAX && bytes < MESSAGE_BYTES_MAX {
                let Ok(mut parcel) = parcels.try_recv() else { break };
                writes.append(&mut parcel.writes);
                bytes += parcel.bytes;
                confirms.push(parcel.confirm);
            }
            for write in &mut writes {
                stamp.sequence += 1;
                write.stamp = stamp;
            }
            let count = writes.len();
            let result = self.publish(&queue, writes).await;
            outbox.writes.sub(count);
            outbox.bytes.sub(bytes);
            for confirm in confirms {
                _ = confirm.send(result.clone());
            }
        }
    }

    pub(super) async fn keep_queued_receipts(&self, receipts: Vec<StoredReceipt>) {
        if !receipts.is_empty() {
            _ = tokio::time::timeout(RECEIPT_TIMEOUT, self.store.put_receipts(receipts, QUEUED_RECEIPT_TTL))
                .await;
        }
    }

    async fn publish(&self, queue: &str, writes: Vec<Write>) -> Result<()> {
        let count = writes.len();
        writes.iter().for_each(|write| tracing::debug!(writeId = %write.write_id, app = %write.app, model = %write.model, id = %write.id, "queueing a write"));
        // A caller who waits learns the write's id only when the wait is over.
        let receipts = writes.iter().filter(|write| write.reply_to.is_none()).map(queued_receipt).collect();
        let keep_receipts = self.keep_queued_receipts(receipts);
        let publish =
            tokio::time::timeout(PUBLISH_TIMEOUT, self.queue.publish(queue, Message::Writes(writes)));
        match tokio::join!(publish, keep_receipts).0.map_err(|_| unconfirmed())? {
            Ok(()) => {
                self.stats.writes_accepted.add(count);
                Ok(())
            }
            Err(error) => {
                tracing::warn!(%error, "could not queue writes");
                Err(error.into())
            }
        }
    }
}

fn queued_receipt(write: &Write) -> StoredReceipt {
    let receipt = Receipt::queued(write.write_id.clone(), write.id.clone());
    StoredReceipt::new(write.app.clone(), write.model.clone(), write.author.author(), &receipt)
}

fn unconfirmed() -> Error {
    Code::Unavailable
        .error("the queue did not confirm the write in time; it may still be applied")
        .retry_after(1)
}
