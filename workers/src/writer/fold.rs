//! Decides what one object's writes do to its record. It touches no service.

use std::sync::Arc;

use foldhash::HashMap;
use nexxus_backend::{KeyClaim, Row};
use nexxus_core::{Change, Limits, Model, Object, Receipt, Stamp, Write, WriteId};
use nexxus_database::Record;

use super::journal::{Entry, Journal, Producers};

/// Past this many bytes of changes, an object's other writes wait for the next round.
const OBJECT_BYTES_MAX: usize = 2 << 20;

/// The claims on a round's idempotency keys.
pub(super) type Claims = HashMap<WriteId, Row<KeyClaim>>;

/// What is the same for every object of a round.
pub(super) struct Context<'a> {
    pub writes: &'a [Write],
    pub claims: &'a Claims,
    pub producers: &'a Producers,
    pub limits: &'a Limits,
    pub now: Arc<str>,
    pub now_seconds: i64,
    pub may_return: bool,
}

/// How one write ended.
pub(super) struct Outcome {
    /// The write's place in the round.
    pub at: usize,
    /// `None` for a write that was dealt with so long ago that nothing is known of it.
    pub receipt: Option<Receipt>,
    /// Whether it was decided just now.
    pub is_new: bool,
}

/// What one object's writes come to.
#[derive(Default)]
pub(super) struct Folded {
    /// For the first of the writes, or all.
    pub outcomes: Vec<Outcome>,
    /// What to announce, each with the place of the write that brings it.
    pub changes: Vec<(usize, Arc<Change>)>,
    /// What to store first.
    pub record: Option<Record>,
    /// What to store once the outcomes are told: a tombstone without the deleted data.
    pub bare: Option<Record>,
    /// Rejected writes of which nothing is stored.
    pub unrecorded: Vec<Stamp>,
    pub bytes: usize,
}

/// Folds the writes at `places` over `stored`. An error says why the record cannot be used.
pub(super) fn fold(
    context: &Context<'_>,
    model: &Model,
    stored: Option<&Record>,
    places: &[usize],
) -> Result<Folded, String> {
    let mut state = State {
        object: stored.and_then(|record| record.object.clone()).map(|object| model.current(object)),
        version: stored.map_or(0, |record| record.version),
        journal: Journal::read(stored.and_then(|record| record.journal.as_deref()))?,
        entries: Vec::new(),
        replayed: None,
        folded: Folded::default(),
    };
    let stored_object = state.object.clone();
    let mut keyed: HashMap<&WriteId, Receipt> = HashMap::default();
    for &at in places {
        let write = &context.writes[at];
        let earlier =
            || keyed.get(&write.write_id).cloned().or_else(|| claimed_outcome(context.claims, write));
        let (receipt, is_new) = if let Some(entry) = state.journal.place_of(write.stamp) {
            (Some(state.replay(model, write, at, entry, stored_object.as_ref())), false)
        } else if state.journal.has_seen(write.stamp) {
            (None, false)
        } else if let Some(receipt) = write.keyed.then(earlier).flatten() {
            (Some(receipt), false)
        } else {
            (Some(state.apply(context, model, write, at)), true)
        };
        if let Some(receipt) = receipt.as_ref().filter(|_| write.keyed) {
            keyed.insert(&write.write_id, receipt.clone());
        }
        state.folded.outcomes.push(Outcome { at, receipt, is_new });
        if state.folded.bytes > OBJECT_BYTES_MAX {
            break;
        }
    }
    Ok(if model.is_transient() { state.folded } else { state.finish(context, stored) })
}

/// How an earlier use of this write's idempotency key ended.
pub(super) fn claimed_outcome(claims: &Claims, write: &Write) -> Option<Receipt> {
    let claim = &claims.get(&write.write_id)?.value;
    let mut receipt = claim.outcome.as_ref()?.receipt.clone();
    receipt.created = claim.created;
    Some(receipt)
}

struct State {
    object: Option<Object>,
    version: u64,
    /// As it was stored.
    journal: Journal,
    /// The writes that were decided now, if they can come back.
    entries: Vec<Entry>,
    /// The first and the last of the journal's entries that came back.
    replayed: Option<(usize, usize)>,
    folded: Folded,
}

impl State {
    fn apply(&mut self, context: &Context<'_>, model: &Model, write: &Write, at: usize) -> Receipt {
        let result = write.apply(model, self.object.as_ref(), self.version, &context.now, context.limits);
        let (receipt, change) = match result {
            Ok(change) => (applied(model, write, &change), Some(change)),
            Err(error) => {
                (Receipt::rejected(Some(write.write_id.clone()), Some(write.id.clone()), error), None)
            }
        };
        if let Some(change) = change.as_ref().filter(|_| !model.is_transient()) {
            (self.object, self.version) = (change.after.clone(), change.version);
        }
        if context.may_return {
            self.entries.push(Entry {
                stamp: (write.stamp.producer, write.stamp.sequence),
                write_id: write.write_id.clone(),
                version: self.version,
                error: receipt.error.clone(),
                before: change.as_ref().and_then(|change| change.before.clone()),
                patches: change.as_ref().and_then(|change| change.patches.clone()),
            });
        }
        change.into_iter().for_each(|change| self.announce(at, change));
        receipt
    }

    /// Tells again what the journal knows of a write that came back.
    fn replay(
        &mut self,
        model: &Model,
        write: &Write,
        at: usize,
        place: usize,
        last: Option<&Object>,
    ) -> Receipt {
        let entries = &self.journal.entries;
        let change_at = |place: usize| {
            let Entry { write_id, version, before, patches, .. } = &entries[place];
            let next = entries[place + 1..].iter().find(|entry| entry.error.is_none());
            let current = |object: Option<&Object>| object.map(|object| model.current(object.clone()));
            let after = current(next.map_or(last, |next| next.before.as_ref()));
            let mut change = write.change(model, *version, current(before.as_ref()), after, None);
            // Patches may name a field that the model has lost since; the whole object then goes instead.
            let patches = patches.clone().filter(|_| change.before == *before);
            (change.write_id, change.patches) = (write_id.clone(), patches);
            change
        };
        let receipt = match &entries[place].error {
            Some(error) => {
                Receipt::rejected(Some(write.write_id.clone()), Some(write.id.clone()), (**error).clone())
            }
            None => applied(model, write, &change_at(place)),
        };
        // All that follows is told too: a view must never be left at a state that the object has passed.
        let untold = if self.replayed.is_none() { place..entries.len() } else { 0..0 };
        let changes: Vec<Change> =
            untold.filter(|place| entries[*place].error.is_none()).map(change_at).collect();
        changes.into_iter().for_each(|change| self.announce(at, change));
        self.replayed = Some((self.replayed.map_or(place, |(first, _)| first), place));
        receipt
    }

    fn announce(&mut self, at: usize, change: Change) {
        self.folded.bytes +=
            change.before.iter().chain(&change.after).map(|object| object.json().len()).sum::<usize>();
        self.folded.changes.push((at, Arc::new(change)));
    }

    fn finish(self, context: &Context<'_>, stored: Option<&Record>) -> Folded {
        let Self { object, version, mut journal, entries, replayed, mut folded } = self;
        let stamps = entries.iter().map(|Entry { stamp: (producer, sequence), .. }| Stamp {
            producer: *producer,
            sequence: *sequence,
        });
        if version == 0 {
            folded.unrecorded = stamps.collect();
            return folded;
        }
        let has_news = !entries.is_empty() || stored.is_none_or(|stored| stored.version != version);
        let is_all_told = has_news || replayed.is_some_and(|(_, last)| last + 1 == journal.entries.len());
        if has_news {
            let is_guessable = stored.is_none() && !context.writes[folded.outcomes[0].at].fresh_id;
            let inherited = context.producers.unrecorded().filter(|_| is_guessable);
            stamps.chain(inherited).for_each(|stamp| journal.mark(stamp, context.now_seconds));
            journal.prune(context.producers, context.now_seconds);
            journal.entries.drain(..replayed.map_or(journal.entries.len(), |(first, _)| first));
            journal.entries.extend(entries);
            folded.record = Some(Record { version, object: object.clone(), journal: journal.text() });
        }
        if is_all_told && object.is_none() && journal.entries.iter().any(|entry| entry.before.is_some()) {
            journal.entries.clear();
            folded.bare = Some(Record { version, object: None, journal: journal.text() });
        }
        folded
    }
}

fn applied(model: &Model, write: &Write, change: &Change) -> Receipt {
    let mut receipt =
        Receipt::applied(write.write_id.clone(), write.id.clone(), change.version, change.before.is_none());
    if write.reply_to.is_some() {
        receipt.data = change.after.clone().filter(|object| model.may_read(&write.author, object));
    }
    receipt
}
