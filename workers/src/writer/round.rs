//! Stores as many of a batch's writes as fit one round: load, fold, and swap one record per object.

use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};
use nexxus_backend::{Backend, clock};
use nexxus_core::{App, AppId, Change, Code, Model, Receipt, Stamp, Topic, Write};
use nexxus_database::{Key, Revision, Stored, Swap, Swapped};

use super::fold::{Claims, Context, Folded, Outcome, claimed_outcome, fold};
use super::journal::Producers;
use crate::stage::{Turn, TurnOver};

/// Past this many bytes of changes, the other objects wait for the next round.
const ROUND_BYTES_MAX: usize = 16 << 20;

/// Why a round was not stored, or not all of it.
pub(super) enum Fault {
    /// A service is away.
    Away(String),
    /// Something among these writes can never be handled.
    Hopeless(String),
    TurnOver(TurnOver),
}

impl From<nexxus_database::Error> for Fault {
    fn from(error: nexxus_database::Error) -> Self {
        match error {
            nexxus_database::Error::Unavailable(cause) => Self::Away(cause),
            other => Self::Hopeless(other.to_string()),
        }
    }
}

/// What a round stored, and so what is left to tell.
#[derive(Default)]
pub(super) struct Done {
    /// In the order of the writes. A write with no outcome here waits for the next round.
    pub outcomes: Vec<Outcome>,
    pub changes: Vec<(usize, Arc<Change>)>,
    pub claims: Claims,
    /// Models of which a change may have been told out of order, or not at all.
    pub doubtful: Vec<Topic>,
    /// Swaps that take the deleted data out of tombstones.
    pub erasures: Vec<Swap>,
    pub unrecorded: Vec<Stamp>,
}

/// One object and its writes.
struct Slot {
    key: Key,
    model: Arc<Model>,
    places: Vec<usize>,
    stored: Option<Stored>,
    must_load: bool,
}

/// The objects whose swaps are under way, with what to tell if they succeed.
type Swapping = Vec<(Slot, Folded)>;

impl Slot {
    fn revision(&self) -> Option<Revision> {
        self.stored.as_ref().map(|stored| stored.revision)
    }
}

impl Done {
    /// After a fault, `self` holds what was stored before it.
    pub async fn store(
        &mut self,
        turn: &mut Turn,
        producers: &Producers,
        writes: &mut [Write],
    ) -> Result<(), Fault> {
        let backend = turn.backend.clone();
        let (mut slots, orphans) = sort_into_slots(&backend, writes).await?;
        (self.claims, ()) = tokio::try_join!(load_claims(&backend, writes), load(&backend, &mut slots))?;
        self.outcomes.extend(orphans.into_iter().map(|at| orphaned(&self.claims, &writes[at], at)));
        // After the load, so that a process that was paused cannot build on its successor's records.
        turn.check_if_due().await.map_err(Fault::TurnOver)?;

        while !slots.is_empty() {
            let (swapping, swaps) = self.fold_all(turn, producers, writes, std::mem::take(&mut slots))?;
            if swaps.is_empty() {
                break;
            }
            let results = match backend.database.swap(swaps).await {
                Ok(results) => results,
                Err(error) => {
                    self.doubt_unless_unchanged(turn, swapping).await;
                    return Err(error.into());
                }
            };
            for ((mut slot, folded), result) in swapping.into_iter().zip(results) {
                match result {
                    Swapped::Done(revision) => self.take(&slot, folded, Some(revision)),
                    Swapped::Refused(cause) => match refuse_last(writes, &folded, &cause) {
                        true => slots.push(slot),
                        false => self.take(&slot, Folded { bare: None, ..folded }, None),
                    },
                    _ => {
                        slot.must_load = true;
                        slots.push(slot);
                    }
                }
            }
            if !slots.is_empty() {
                load(&backend, &mut slots).await?;
                turn.check().await.map_err(Fault::TurnOver)?;
            }
        }
        Ok(())
    }

    /// Gives the slots that have a record to store, with their swaps.
    fn fold_all(
        &mut self,
        turn: &Turn,
        producers: &Producers,
        writes: &[Write],
        slots: Vec<Slot>,
    ) -> Result<(Swapping, Vec<Swap>), Fault> {
        let claims = std::mem::take(&mut self.claims);
        let context = Context {
            writes,
            claims: &claims,
            producers,
            limits: &turn.backend.limits,
            now: clock::now_date(),
            now_seconds: clock::now_millis() / 1000,
            may_return: turn.may_return,
        };
        let (mut swapping, mut swaps) = (Vec::with_capacity(slots.len()), Vec::with_capacity(slots.len()));
        let mut bytes = 0;
        for slot in slots {
            let record = slot.stored.as_ref().map(|stored| &stored.record);
            let mut folded = fold(&context, &slot.model, record, &slot.places).map_err(Fault::Hopeless)?;
            bytes += folded.bytes;
            match folded.record.take() {
                None => self.take(&slot, folded, slot.revision()),
                record => {
                    swaps.push(Swap { key: slot.key.clone(), expected: slot.revision(), record });
                    swapping.push((slot, folded));
                }
            }
            if bytes > ROUND_BYTES_MAX {
                break;
            }
        }
        self.claims = claims;
        Ok((swapping, swaps))
    }

    fn take(&mut self, slot: &Slot, mut folded: Folded, revision: Option<Revision>) {
        if folded.outcomes.iter().any(|outcome| outcome.receipt.is_none()) {
            self.doubtful.push(slot.key.collection.topic.clone());
        }
        self.outcomes.append(&mut folded.outcomes);
        self.changes.append(&mut folded.changes);
        self.unrecorded.append(&mut folded.unrecorded);
        if let Some(bare) = folded.bare {
            self.erasures.push(Swap { key: slot.key.clone(), expected: revision, record: Some(bare) });
        }
    }

    /// A failed swap may have happened. Writes that cannot come back have no journal to be announced from.
    async fn doubt_unless_unchanged(&mut self, turn: &Turn, swapping: Swapping) {
        if turn.may_return {
            return;
        }
        let keys: Vec<Key> = swapping.iter().map(|(slot, _)| slot.key.clone()).collect();
        let now = turn.backend.database.load(&keys).await;
        for (at, (slot, _)) in swapping.iter().enumerate() {
            if !now
                .as_ref()
                .is_ok_and(|now| now[at].as_ref().map(|stored| stored.revision) == slot.revision())
            {
                self.doubtful.push(slot.key.collection.topic.clone());
            }
        }
    }
}

/// Groups the writes by object, and lists apart those whose model is gone.
async fn sort_into_slots(backend: &Backend, writes: &[Write]) -> Result<(Vec<Slot>, Vec<usize>), Fault> {
    let mut revisions: HashMap<&AppId, u64> = HashMap::new();
    for run in writes.chunk_by(|one, next| (&one.app, one.app_revision) == (&next.app, next.app_revision)) {
        let revision = revisions.entry(&run[0].app).or_default();
        *revision = run[0].app_revision.max(*revision);
    }
    let mut apps: HashMap<&AppId, Arc<App>> = HashMap::new();
    for (id, revision) in revisions {
        match backend.catalog.at_least(id, revision).await {
            Ok(app) => _ = apps.insert(id, app),
            Err(error) if error.code == Code::NotFound => {}
            Err(error) if error.code == Code::Unavailable => return Err(Fault::Away(error.message)),
            Err(error) => return Err(Fault::Hopeless(error.message)),
        }
    }

    let (mut slots, mut orphans) = (Vec::<Slot>::with_capacity(writes.len()), Vec::new());
    let mut by_object = HashMap::with_capacity(writes.len());
    for (at, write) in writes.iter().enumerate() {
        let model = apps.get(&write.app).and_then(|app| app.model(&write.model).ok());
        let Some(model) = model.filter(|model| model.collection().incarnation == write.incarnation) else {
            orphans.push(at);
            continue;
        };
        let slot = *by_object.entry((Arc::as_ptr(model).addr(), &write.id)).or_insert(slots.len());
        match slots.get_mut(slot) {
            Some(slot) => slot.places.push(at),
            None => slots.push(Slot {
                key: Key { collection: model.collection().clone(), id: write.id.clone() },
                model: model.clone(),
                places: vec![at],
                stored: None,
                // If a fresh id does have a record, its swap conflicts, and it is loaded then.
                must_load: !model.is_transient() && !write.fresh_id,
            }),
        }
    }
    Ok((slots, orphans))
}

async fn load(backend: &Backend, slots: &mut [Slot]) -> Result<(), Fault> {
    let keys: Vec<Key> = slots.iter().filter(|slot| slot.must_load).map(|slot| slot.key.clone()).collect();
    if !keys.is_empty() {
        let loaded = backend.database.load(&keys).await?;
        for (slot, stored) in slots.iter_mut().filter(|slot| slot.must_load).zip(loaded) {
            (slot.stored, slot.must_load) = (stored, false);
        }
    }
    Ok(())
}

async fn load_claims(backend: &Backend, writes: &[Write]) -> Result<Claims, Fault> {
    let ids: Vec<_> = writes.iter().filter(|write| write.keyed).map(|write| write.write_id.clone()).collect();
    let names: Vec<&str> = ids.iter().map(|id| id.as_str()).collect();
    let rows = backend.key_claims().get_many(names).await?;
    Ok(ids.into_iter().zip(rows).filter_map(|(id, row)| Some((id, row?))).collect())
}

fn orphaned(claims: &Claims, write: &Write, at: usize) -> Outcome {
    let earlier = claimed_outcome(claims, write);
    let rejected = || {
        let error = Code::NotFound.error(format!("`{}` was removed while the write waited", write.model));
        Receipt::rejected(Some(write.write_id.clone()), Some(write.id.clone()), error.at("model"))
    };
    Outcome { at, is_new: earlier.is_none(), receipt: Some(earlier.unwrap_or_else(rejected)) }
}

/// Has the write that made a refused record rejected in the next fold. Says whether there was one.
fn refuse_last(writes: &mut [Write], folded: &Folded, cause: &str) -> bool {
    let is_applied = |outcome: &&Outcome| {
        outcome.is_new && outcome.receipt.as_ref().is_some_and(|receipt| receipt.error.is_none())
    };
    let Some(last) = folded.outcomes.iter().rfind(is_applied) else { return false };
    let error = Code::InvalidObject.error(format!("the database refused the object: {cause}"));
    writes[last.at].refusal = Some(Box::new(error));
    true
}
