//! Spreads changes of access to every node, and says whether something read earlier still holds.
//!
//! A broadcast brings a change at once, but may be lost. So each change is also noted on its row, and every node
//! polls for recent notes. While polling fails, nothing read more than [`TRUST`] ago is believed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nexxus_core::message::{AccessChange, Message, Signal};
use nexxus_core::{Identity, ObjectId, Result};
use parking_lot::RwLock;
use tokio::sync::broadcast;

use super::records::PAGE_SIZE;
use super::{Auth, cache};
use crate::clock::now_millis;

const POLL: Duration = Duration::from_secs(1);
const TRUST: Duration = Duration::from_secs(3);
/// A note bears the time, by another clock, at which its write began. Polls overlap by this much to allow for both.
const OVERLAP_MILLIS: i64 = 5_000;
/// Every so many polls look much further back, for a write that was very slow or a clock that is far off.
const LONG_OVERLAP_EVERY: u64 = 15;
const LONG_OVERLAP_MILLIS: i64 = 90_000;
const RECENT_MAX: usize = 100_000;

pub(super) struct Changes {
    sender: broadcast::Sender<AccessChange>,
    known: RwLock<Known>,
}

struct Known {
    /// When this node learnt of the last change to each user, device or key, by id.
    recent: HashMap<Box<str>, Instant>,
    /// Changes before this were forgotten to make room.
    complete_since: Instant,
    /// When the last poll that succeeded began.
    polled_at: Instant,
}

impl Default for Changes {
    fn default() -> Self {
        let now = Instant::now();
        let known = Known { recent: HashMap::default(), complete_since: now, polled_at: now };
        Self { sender: broadcast::Sender::new(1024), known: RwLock::new(known) }
    }
}

impl Changes {
    pub(super) fn subscribe(&self) -> broadcast::Receiver<AccessChange> {
        self.sender.subscribe()
    }

    /// Whether `identity`, whose read began at `read_at`, can be believed at `now`.
    pub(super) fn vouch_for(&self, identity: &Identity, read_at: Instant, now: Instant) -> bool {
        let known = self.known.read();
        let ids = [identity.user_id.as_deref(), identity.device_id.as_deref(), identity.key_id.as_deref()];
        now - known.polled_at.max(read_at) < TRUST
            && read_at > known.complete_since
            && ids
                .into_iter()
                .flatten()
                .all(|id| known.recent.get(id).is_none_or(|changed| read_at > *changed))
    }

    fn note(&self, change: AccessChange) {
        let id = match &change {
            AccessChange::User(_, id) => id.as_str(),
            AccessChange::Device(_, id) => id.as_str(),
            AccessChange::Key(_, id) => id.as_str(),
        };
        {
            let (mut known, now) = (self.known.write(), Instant::now());
            if known.recent.len() >= RECENT_MAX {
                (known.recent, known.complete_since) = (HashMap::default(), now);
            }
            known.recent.insert(id.into(), now);
        }
        _ = self.sender.send(change);
    }
}

impl Auth {
    /// Takes in a change that a node has announced.
    pub(crate) fn note_change(&self, change: AccessChange) {
        self.changes.note(change);
    }

    /// Tells this node of a stored change at once, and the others without waiting for a broker that may be away.
    pub(super) fn announce(&self, change: AccessChange) {
        self.changes.note(change.clone());
        let queue = self.queue.clone();
        tokio::spawn(async move {
            if let Err(error) = queue.broadcast(Message::Signal(Signal::AccessChanged(change))).await {
                tracing::warn!(%error, "could not announce a change of access; the nodes will find it by polling");
            }
        });
    }

    pub(super) async fn poll_changes(self: Arc<Self>) {
        let (mut seen, mut polled_at_millis) = (HashMap::default(), now_millis());
        let mut ticks = tokio::time::interval(POLL);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        for round in 1.. {
            ticks.tick().await;
            let is_long = round % LONG_OVERLAP_EVERY == 0;
            let since = polled_at_millis - if is_long { LONG_OVERLAP_MILLIS } else { OVERLAP_MILLIS };
            let (began, began_millis) = (Instant::now(), now_millis());
            // The cause is in the log already, and callers get `unavailable` from their own reads.
            let Ok(()) = self.poll_once(since, &mut seen).await else { continue };
            polled_at_millis = began_millis;
            let mut known = self.changes.known.write();
            known.polled_at = began;
            if is_long {
                seen.retain(|_, at| *at > since);
                known.recent.retain(|_, changed| began - *changed < cache::AGE_MAX);
            }
        }
    }

    async fn poll_once(&self, since: i64, seen: &mut HashMap<ObjectId, i64>) -> Result<()> {
        let mut after = None;
        loop {
            let page = self.records.changed_since(since, after.as_deref()).await?;
            after = page.get(PAGE_SIZE - 1).map(|(row, _)| row.clone());
            for (row, noted) in page {
                if seen.insert(row, noted.at) != Some(noted.at) {
                    self.changes.note(noted.what);
                }
            }
            if after.is_none() {
                return Ok(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_is_believed_until_a_change_or_until_polling_stalls() {
        let changes = Changes::default();
        let [ana, ben] =
            ["ana", "ben"].map(|id| Identity::device("phone".into(), Some(id.into()), Default::default()));
        let read_at = changes.known.read().complete_since + Duration::from_nanos(1);
        assert!(changes.vouch_for(&ana, read_at, read_at + TRUST / 2));
        assert!(!changes.vouch_for(&ana, read_at, read_at + TRUST));

        changes.note(AccessChange::User("app".into(), "ana".into()));
        assert!(!changes.vouch_for(&ana, read_at, read_at));
        assert!(changes.vouch_for(&ben, read_at, read_at));
    }
}
