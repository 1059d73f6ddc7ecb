//! A database adapter.

use std::collections::HashMap;
use std::sync::Arc;

use nexxus::async_trait;
use nexxus::core::{Collection, Filter, Object, ObjectId, Topic};
use nexxus::database::{Database, Key, Result, Revision, Search, Stored, Swap, Swapped};
use nexxus::tokio::sync::RwLock;

/// Keeps records in memory, so it forgets them when the process ends.
///
/// A real adapter translates filters and sorts for its database. This one has the core decide, which is their meaning.
#[derive(Default)]
pub struct MemoryDatabase(RwLock<State>);

#[derive(Default)]
struct State {
    collections: HashMap<Topic, HashMap<ObjectId, Stored>>,
    swaps_done: u64,
}

impl State {
    fn swap(&mut self, Swap { key, expected, record }: Swap) -> Swapped {
        let Some(records) = self.collections.get_mut(&key.collection.topic) else {
            return Swapped::Refused("there is no such collection".to_owned());
        };
        if records.get(&key.id).map(|stored| stored.revision) != expected {
            return Swapped::Conflict;
        }
        self.swaps_done += 1;
        let revision = Revision(self.swaps_done, 0);
        match record {
            Some(record) => records.insert(key.id, Stored { record, revision }),
            None => records.remove(&key.id),
        };
        Swapped::Done(revision)
    }

    fn matching<'a>(
        &'a self,
        collection: &Collection,
        filter: &'a Filter,
    ) -> impl Iterator<Item = &'a Object> {
        let records = self.collections.get(&collection.topic).into_iter().flat_map(HashMap::values);
        records.filter_map(|stored| stored.record.object.as_ref()).filter(|object| filter.matches(object))
    }
}

#[async_trait]
impl Database for MemoryDatabase {
    async fn ping(&self) -> Result<()> {
        Ok(())
    }

    async fn prepare(&self, collection: &Collection) -> Result<()> {
        self.0.write().await.collections.entry(collection.topic.clone()).or_default();
        Ok(())
    }

    async fn remove(&self, collection: &Collection) -> Result<()> {
        self.0.write().await.collections.remove(&collection.topic);
        Ok(())
    }

    async fn load(&self, keys: &[Key]) -> Result<Vec<Option<Stored>>> {
        let state = self.0.read().await;
        Ok(keys
            .iter()
            .map(|key| state.collections.get(&key.collection.topic)?.get(&key.id).cloned())
            .collect())
    }

    async fn swap(&self, swaps: Vec<Swap>) -> Result<Vec<Swapped>> {
        let mut state = self.0.write().await;
        Ok(swaps.into_iter().map(|swap| state.swap(swap)).collect())
    }

    async fn search(&self, collection: &Arc<Collection>, search: &Search) -> Result<Vec<Object>> {
        let mut found: Vec<Object> =
            self.0.read().await.matching(collection, &search.filter).cloned().collect();
        found.sort_by(|one, other| search.sort.compare(one, other));
        found.truncate(search.limit);
        Ok(found)
    }

    async fn count(&self, collection: &Arc<Collection>, filter: &Filter) -> Result<u64> {
        Ok(self.0.read().await.matching(collection, filter).count() as u64)
    }
}
