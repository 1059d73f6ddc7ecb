//! Tells what a round stored: to subscribers, to waiting callers, and to whoever asks for a receipt later.

use foldhash::HashMap;
use nexxus_backend::retry::persistently;
use nexxus_backend::{Backend, RECEIPT_TTL, Role, WAIT_MAX, clock, queues};
use nexxus_core::message::{Announcement, Message, Rejection};
use nexxus_core::{NodeId, Receipt, StoredReceipt, Write};
use nexxus_database::{Error as DatabaseError, Swap};

use super::round::Done;
use crate::custom::SideEffects;
use crate::stage::{Turn, TurnOver};

/// A caller whose wait is this near its end may miss the answer, so its device is told too.
const WAIT_MARGIN_MICROS: i64 = 500_000;

impl Done {
    pub async fn tell(
        &mut self,
        turn: &Turn,
        writes: &[Write],
        side_effects: &SideEffects,
    ) -> Result<(), TurnOver> {
        let backend = &*turn.backend;
        self.outcomes.sort_by_key(|outcome| outcome.at);
        self.changes.sort_by_key(|(at, _)| *at);
        self.count(backend, writes);
        let answer = async {
            tokio::join!(self.keep_keyed_outcomes(backend, writes), self.keep_receipts(backend, writes));
            self.reply(backend, writes).await;
        };
        let follow_up = side_effects.publish(turn, &self.changes);
        let (announced, (), followed_up) =
            tokio::join!(biased; self.announce(turn, writes), answer, follow_up);
        announced.and(followed_up)?;
        store(backend, "erase deleted data", std::mem::take(&mut self.erasures)).await;
        Ok(())
    }

    pub async fn announce(&self, turn: &Turn, writes: &[Write]) -> Result<(), TurnOver> {
        let waits_since = clock::now_micros() - WAIT_MAX.as_micros() as i64 + WAIT_MARGIN_MICROS;
        let rejection = |(write, receipt): (&Write, &Receipt)| {
            let is_awaited = write.reply_to.is_some() && write.accepted_at_micros > waits_since;
            let device =
                write.author.device_id.as_ref().filter(|_| receipt.error.is_some() && !is_awaited)?;
            Some(Rejection { app: write.app.clone(), device: device.clone(), receipt: receipt.clone() })
        };
        let mut doubtful = self.doubtful.clone();
        doubtful.sort();
        doubtful.dedup();
        let announcements: Vec<Announcement> = (self.changes.iter())
            .map(|(_, change)| Announcement::Change(change.clone()))
            .chain(self.receipts(writes).filter_map(rejection).map(Announcement::Rejection))
            .chain(doubtful.into_iter().map(Announcement::Resync))
            .collect();
        if announcements.is_empty() {
            return Ok(());
        }
        let queue = queues::of(Role::TransportManager, turn.fence.partition);
        let message = Message::Announcements(turn.fence, announcements);
        turn.pass_on(|| turn.backend.queue.publish(&queue, message.clone())).await
    }

    fn receipts<'a>(&'a self, writes: &'a [Write]) -> impl Iterator<Item = (&'a Write, &'a Receipt)> {
        self.outcomes.iter().filter_map(|outcome| Some((&writes[outcome.at], outcome.receipt.as_ref()?)))
    }

    fn count(&self, backend: &Backend, writes: &[Write]) {
        let (mut applied, mut rejected) = (0, 0);
        for outcome in self.outcomes.iter().filter(|outcome| outcome.is_new) {
            let write_id = &writes[outcome.at].write_id;
            if let Some(error) = outcome.receipt.as_ref().and_then(|receipt| receipt.error.as_ref()) {
                tracing::debug!(writeId = %write_id, code = ?error.code, "rejected a write");
                rejected += 1;
            } else {
                tracing::debug!(writeId = %write_id, "applied a write");
                applied += 1;
            }
        }
        backend.stats.writes_applied.add(applied);
        backend.stats.writes_rejected.add(rejected);
    }

    async fn keep_keyed_outcomes(&self, backend: &Backend, writes: &[Write]) {
        let mut swaps = HashMap::default();
        for (write, receipt) in self.receipts(writes).filter(|(write, _)| write.keyed) {
            if let Some(row) = self.claims.get(&write.write_id).filter(|row| row.value.outcome.is_none()) {
                let mut claim = row.value.clone();
                (claim.outcome, claim.created) = (Some(kept(write, receipt)), receipt.created);
                swaps.insert(
                    &write.write_id,
                    backend.key_claims().putting(&write.write_id, Some(row.revision), &claim),
                );
            }
        }
        store(backend, "keep the outcomes of keyed writes", swaps.into_values().collect()).await;
    }

    async fn keep_receipts(&self, backend: &Backend, writes: &[Write]) {
        let receipts = || self.receipts(writes).map(|(write, receipt)| kept(write, receipt)).collect();
        persistently("keep receipts", || backend.store.put_receipts(receipts(), RECEIPT_TTL)).await;
    }

    async fn reply(&self, backend: &Backend, writes: &[Write]) {
        let mut by_node: HashMap<&NodeId, Vec<(Receipt, bool)>> = HashMap::default();
        for (write, receipt) in self.receipts(writes) {
            if let Some(node) = &write.reply_to {
                by_node.entry(node).or_default().push((receipt.clone(), receipt.created));
            }
        }
        let sends =
            by_node.into_iter().map(|(node, outcomes)| backend.queue.send(node, Message::Outcomes(outcomes)));
        for error in futures_util::future::join_all(sends).await.into_iter().filter_map(Result::err) {
            tracing::warn!(%error, "could not answer waiting callers; they will be told that the write is queued");
        }
    }
}

fn kept(write: &Write, receipt: &Receipt) -> StoredReceipt {
    StoredReceipt::new(write.app.clone(), write.model.clone(), write.author.author(), receipt)
}

/// Carries out swaps for which a conflict means that someone else has done the work.
async fn store(backend: &Backend, what: &str, swaps: Vec<Swap>) {
    if swaps.is_empty() {
        return;
    }
    let attempt = || async {
        match backend.database.swap(swaps.clone()).await {
            Err(DatabaseError::Unavailable(cause)) => return Err(cause),
            Err(error) => tracing::error!(%error, "could not {what}"),
            Ok(_) => {}
        }
        Ok(())
    };
    persistently(what, attempt).await;
}
