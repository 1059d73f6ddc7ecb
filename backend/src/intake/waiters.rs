//! The callers on this node who wait for the writer's outcome.

use foldhash::HashMap;
use nexxus_core::{Receipt, ReceiptStatus, WriteId};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;

/// A caller, and the place of one write among its receipts. Retries of a keyed write make several per write.
type Waiter = (mpsc::UnboundedSender<(usize, Receipt)>, usize);

#[derive(Default)]
pub(crate) struct Waiters(Mutex<HashMap<WriteId, Vec<Waiter>>>);

/// One caller's wait. Dropping it, as when the caller hangs up, leaves nothing behind.
pub(super) struct Waiting<'a> {
    waiters: &'a Waiters,
    write_ids: Vec<WriteId>,
    outcomes: mpsc::UnboundedReceiver<(usize, Receipt)>,
}

impl Waiters {
    /// Starts waiting for each of `receipts` that is only queued.
    pub(super) fn expect(&self, receipts: &[Receipt]) -> Waiting<'_> {
        let (sender, outcomes) = mpsc::unbounded_channel();
        let mut write_ids = Vec::with_capacity(receipts.len());
        let mut waiters = self.0.lock();
        for (at, receipt) in receipts.iter().enumerate() {
            if let (ReceiptStatus::Queued, Some(write_id)) = (receipt.status, &receipt.write_id) {
                waiters.entry(write_id.clone()).or_default().push((sender.clone(), at));
                write_ids.push(write_id.clone());
            }
        }
        Waiting { waiters: self, write_ids, outcomes }
    }

    pub(crate) fn resolve(&self, outcomes: Vec<(Receipt, bool)>) {
        let mut waiters = self.0.lock();
        for (mut receipt, created) in outcomes {
            receipt.created = created;
            for (caller, at) in
                receipt.write_id.as_ref().and_then(|id| waiters.remove(id)).unwrap_or_default()
            {
                _ = caller.send((at, receipt.clone()));
            }
        }
    }
}

impl Waiting<'_> {
    /// Replaces each queued receipt with its outcome, as far as those come before `deadline`.
    pub(super) async fn fill_in(mut self, receipts: &mut [Receipt], deadline: Instant) {
        let all = async {
            // The channel closes when the last of this caller's writes is resolved.
            while let Some((at, outcome)) = self.outcomes.recv().await {
                receipts[at] = outcome;
            }
        };
        if tokio::time::timeout_at(deadline, all).await.is_ok() {
            self.write_ids.clear();
        }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.outcomes.close();
        for write_id in &self.write_ids {
            if let std::collections::hash_map::Entry::Occupied(mut callers) =
                self.waiters.0.lock().entry(write_id.clone())
            {
                callers.get_mut().retain(|(caller, _)| !caller.is_closed());
                if callers.get().is_empty() {
                    callers.remove();
                }
            }
        }
    }
}
