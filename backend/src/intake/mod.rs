//! Accepting writes: check, claim the idempotency key, queue, and perhaps wait.
//!
//! Invariant: a receipt that says `queued` is given only after the queue has confirmed the write.

mod keys;
mod lanes;
mod outbox;
mod waiters;

use std::sync::Arc;
use std::time::Duration;

use nexxus_core::{
    App, Code, Identity, ObjectId, Receipt, ReceiptStatus, Result, StoredReceipt, Write, WriteRequest,
};
use nexxus_database::Database;

pub use self::keys::KeyClaim;
use self::keys::Keyed;
use self::lanes::{Lane, Lanes};
use self::outbox::Outbox;
use self::waiters::Waiters;
use crate::{Backend, Table, clock, random};

/// How long a caller waits for the writer before it is told `queued`.
pub const WAIT_MAX: Duration = Duration::from_secs(10);
/// How long a receipt is kept.
pub const RECEIPT_TTL: Duration = Duration::from_secs(11 * 60);

pub(crate) struct Intake {
    keys: Table<KeyClaim>,
    lanes: Lanes,
    outbox: Outbox,
    pub(crate) waiters: Waiters,
    has_side_effect_workers: bool,
}

/// One entry of a batch on its way in.
enum Entry {
    Checked(Box<Write>, Option<Keyed>),
    Answered(Receipt),
}

impl Intake {
    pub(crate) async fn open(
        database: &Arc<dyn Database>,
        partitions: u32,
        has_side_effect_workers: bool,
    ) -> nexxus_database::Result<Self> {
        let keys = Table::open(database, "_idempotency_keys", [KeyClaim::expiry_column()]).await?;
        Ok(Self {
            keys,
            lanes: Lanes::new(partitions),
            outbox: Outbox::new(partitions),
            waiters: Waiters::default(),
            has_side_effect_workers,
        })
    }
}

impl Backend {
    /// Accepts writes in list order, each on its own, and gives a receipt for each.
    ///
    /// With `wait`, receipts are final unless [`WAIT_MAX`] passes. After an error, any of the writes may have been queued.
    pub async fn submit(
        &self,
        app: &App,
        author: &Arc<Identity>,
        requests: Vec<WriteRequest>,
        wait: bool,
    ) -> Result<Vec<Receipt>> {
        if requests.len() > self.limits.max_batch_writes {
            let message = format!("a batch holds at most {} writes", self.limits.max_batch_writes);
            return Err(Code::LimitExceeded.error(message).at("writes").past("max-batch-writes"));
        }
        let deadline = tokio::time::Instant::now() + WAIT_MAX;
        let (accepted_at, lane) = (clock::now_micros(), self.intake.lanes.next(requests.len()));
        let mut entries: Vec<Entry> = requests
            .into_iter()
            .map(|request| self.check(app, author, request, accepted_at, lane, wait))
            .collect();
        self.claim_keys(app, author, &mut entries).await?;

        let mut models = Vec::with_capacity(entries.len());
        let (mut receipts, mut writes) =
            (Vec::with_capacity(entries.len()), Vec::with_capacity(entries.len()));
        for entry in entries {
            receipts.push(match entry {
                Entry::Answered(receipt) => receipt,
                Entry::Checked(write, _) => {
                    let receipt = Receipt::queued(write.write_id.clone(), write.id.clone());
                    models.push((receipts.len(), write.model.clone()));
                    writes.push(*write);
                    receipt
                }
            });
        }
        let waiting = wait.then(|| self.intake.waiters.expect(&receipts));
        self.enqueue(writes).await?;
        if let Some(waiting) = waiting {
            waiting.fill_in(&mut receipts, deadline).await;
            let unresolved =
                models.into_iter().filter(|(at, _)| receipts[*at].status == ReceiptStatus::Queued);
            let kept =
                |(at, model)| StoredReceipt::new(app.id().clone(), model, author.author(), &receipts[at]);
            self.keep_queued_receipts(unresolved.map(kept).collect()).await;
        }
        Ok(receipts)
    }

    /// The receipt of a write, if `caller` is its author or a key of its app.
    pub async fn receipt(&self, app: &App, caller: &Identity, write_id: &str) -> Result<Receipt> {
        let missing = || Code::NotFound.error("there is no such write of yours, or its receipt has expired");
        let write_id = ObjectId::parse(write_id).map_err(|_| missing())?;
        let mut stored = self.store.receipt(&write_id).await?;
        if stored.as_ref().is_none_or(|stored| stored.receipt.status == ReceiptStatus::Queued) {
            // A keyed write's outcome outlasts the store's memory.
            stored = self.intake.keys.get(&write_id).await?.and_then(|row| row.value.outcome).or(stored);
        }
        let is_theirs = |stored: &StoredReceipt| {
            stored.app == *app.id() && (caller.is_key() || stored.author == caller.author())
        };
        self.with_data(app, caller, stored.filter(is_theirs).ok_or_else(missing)?).await
    }

    /// Adds the object to a kept receipt, if it is still at that version and `caller` may read it.
    async fn with_data(&self, app: &App, caller: &Identity, stored: StoredReceipt) -> Result<Receipt> {
        let mut receipt = stored.receipt;
        if let (Some(version), Some(id), Ok(model)) = (receipt.version, &receipt.id, app.model(&stored.model))
        {
            receipt.data = self.get(model, id, caller).await?.filter(|object| object.version() == version);
        }
        Ok(receipt)
    }

    fn check(
        &self,
        app: &App,
        author: &Arc<Identity>,
        request: WriteRequest,
        accepted_at: i64,
        lane: Lane,
        wait: bool,
    ) -> Entry {
        let named = request.id.as_deref().and_then(|id| ObjectId::parse(id).ok());
        let checked = app.model(&request.model).and_then(|model| {
            let (keyed, if_version) = (Keyed::of(app, author, &request), request.if_version);
            let (id, action) = request.check(model, author, &self.limits)?;
            let write_id = keyed.as_ref().map_or_else(random::id, |keyed| keyed.write_id.clone());
            let (is_unnamed, fresh_id) = (id.is_none(), id.is_none() && keyed.is_none());
            let mut write =
                Write::new(write_id, model, id.unwrap_or_else(random::id), action, author.clone());
            if is_unnamed {
                lane.steer(&mut write);
            }
            (write.if_version, write.accepted_at_micros, write.fresh_id, write.keyed) =
                (if_version, accepted_at, fresh_id, keyed.is_some());
            write.reply_to = wait.then(|| self.node.clone());
            write.has_follow_up = write.keyed
                || self.intake.has_side_effect_workers
                || app.webhooks().any(|(hook, _)| hook.model == **model.name());
            Ok(Entry::Checked(Box::new(write), keyed))
        });
        checked.unwrap_or_else(|error| Entry::Answered(Receipt::rejected(None, named, error)))
    }
}
