//! The suite that every [`Database`] must pass. See [`conformance!`](crate::conformance!).

mod agreement;
mod collections;
mod random;
mod records;

use std::sync::Arc;

use nexxus_core::{Collection, Column, Filter, Head, Object, Sort};
use serde_json::Value;

use crate::{Database, Key, Record, Revision, Search, Stored, Swap, Swapped};

/// Makes a module `$name` with one test per case of the suite.
///
/// `$open` is a future, evaluated for each test, of an `Arc<dyn Database>` and of any value, which is dropped
/// when the test ends. The tests use collections of their own, so they may share a database.
/// Set `NEXXUS_TEST_SEED` to a number to try other random filters.
///
/// ```ignore
/// nexxus_database::conformance!(mine, async { (MyDatabase::connect().await, ()) });
/// ```
#[macro_export]
macro_rules! conformance {
    ($name:ident, $open:expr) => {
        $crate::conformance!(@cases $name, $open,
            records_come_back_as_given
            swaps_need_the_expected_revision
            tombstones_are_loaded_and_never_found
            one_of_racing_swaps_wins
            large_and_small_calls_pass_together
            searches_see_the_latest_swap
            collections_are_kept_apart
            a_removed_collection_stays_removed
            columns_come_go_and_change_type
            random_queries_agree_with_core
            long_strings_agree_with_core
            filters_at_the_limits_agree_with_core
        );
    };
    (@cases $name:ident, $open:expr, $($case:ident)*) => {
        mod $name {
            #[allow(unused_imports)]
            use super::*;
            $(
                #[test]
                fn $case() {
                    $crate::conformance::run($open, $crate::conformance::cases::$case);
                }
            )*
        }
    };
}

#[doc(hidden)]
pub mod cases {
    pub use super::agreement::*;
    pub use super::collections::*;
    pub use super::records::*;
}

#[doc(hidden)]
pub fn run<G>(open: impl Future<Output = (Arc<dyn Database>, G)>, case: impl AsyncFnOnce(&Exam)) {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    runtime.expect("a runtime starts").block_on(async {
        let (database, _guard) = open.await;
        let exam = Exam { database, incarnation: fastrand::u64(..), made: Default::default() };
        exam.database.ping().await.expect("the database answers");
        case(&exam).await;
        for collection in exam.made.into_inner() {
            exam.database.remove(&collection).await.expect("a collection can be removed");
        }
    });
}

/// The database under test, with shorthands that fail the test on any error.
#[doc(hidden)]
pub struct Exam {
    database: Arc<dyn Database>,
    incarnation: u64,
    made: parking_lot::Mutex<Vec<Arc<Collection>>>,
}

impl Exam {
    /// A prepared collection. A model that starts with `_` is one of the server's own.
    async fn collection(&self, model: &str, columns: impl IntoIterator<Item = Column>) -> Arc<Collection> {
        let app = if model.starts_with('_') { "_" } else { "exam" };
        let collection = Arc::new(Collection::new(app.into(), model.into(), self.incarnation, columns));
        self.database.prepare(&collection).await.expect("a collection can be prepared");
        self.made.lock().push(collection.clone());
        collection
    }

    async fn load(&self, collection: &Arc<Collection>, id: &str) -> Option<Stored> {
        let mut loaded = self.database.load(&[key(collection, id)]).await.expect("a load succeeds");
        assert_eq!(loaded.len(), 1);
        loaded.remove(0)
    }

    async fn swap(&self, swaps: Vec<Swap>) -> Vec<Swapped> {
        let count = swaps.len();
        let outcomes = self.database.swap(swaps).await.expect("a swap succeeds");
        assert_eq!(outcomes.len(), count);
        outcomes
    }

    /// Carries out a swap that must be done.
    async fn done(&self, swap: Swap) -> Revision {
        match &self.swap(vec![swap]).await[0] {
            Swapped::Done(revision) => *revision,
            other => panic!("the swap ended as {other:?}"),
        }
    }

    /// Stores records in place of whatever is under their ids.
    async fn put(&self, collection: &Arc<Collection>, records: Vec<(String, Option<Record>)>) {
        let keys: Vec<Key> = records.iter().map(|(id, _)| key(collection, id)).collect();
        let loaded = self.database.load(&keys).await.expect("a load succeeds");
        let swap = |((key, (_, record)), old): ((Key, (String, _)), Option<Stored>)| Swap {
            key,
            expected: old.map(|old| old.revision),
            record,
        };
        for outcome in self.swap(keys.into_iter().zip(records).zip(loaded).map(swap).collect()).await {
            assert!(matches!(outcome, Swapped::Done(_)), "a swap ended as {outcome:?}");
        }
    }

    async fn put_objects(&self, collection: &Arc<Collection>, objects: &[Object]) {
        let records = objects.iter().map(|object| (object.id().to_string(), Some(record(object.clone()))));
        self.put(collection, records.collect()).await;
    }

    /// The ids of a whole result, which must be as many as a count says.
    async fn ids(&self, collection: &Arc<Collection>, filter: Filter) -> Vec<String> {
        let search = Search::new(filter, Sort::default(), 10_000);
        let found = self.database.search(collection, &search).await.expect("a search succeeds");
        let count = self.database.count(collection, &search.filter).await.expect("a count succeeds");
        assert_eq!(count, found.len() as u64, "the count of {:?}", search.filter);
        found.iter().map(|object| object.id().to_string()).collect()
    }
}

fn key(collection: &Arc<Collection>, id: &str) -> Key {
    Key { collection: collection.clone(), id: id.into() }
}

fn object(collection: &Collection, id: &str, fields: Value) -> Object {
    let Value::Object(fields) = fields else { panic!("fields are a map") };
    Object::new(Head::new(collection, id.into(), 1, "2030-01-01T00:00:00.000Z".into()), fields)
}

fn record(object: Object) -> Record {
    Record { version: object.version(), object: Some(object), journal: None }
}

fn storing(collection: &Arc<Collection>, id: &str, expected: Option<Revision>, fields: Value) -> Swap {
    Swap { key: key(collection, id), expected, record: Some(record(object(collection, id, fields))) }
}
