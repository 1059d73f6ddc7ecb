//! The contract of a database adapter: load many, swap many, search.
//!
//! An adapter never applies a patch or checks a rule. It stores records and answers filters exactly as
//! [`Filter::matches`] and [`Sort::compare`] do.

use std::sync::Arc;

use async_trait::async_trait;
use nexxus_core::{Collection, Filter, Object, ObjectId, Sort};

/// The result of a database call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The text names the service and never holds a password.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The database is away, busy or full. A swap may or may not have happened; try again later.
    #[error("{0}")]
    Unavailable(String),
    /// Trying again will not help: the settings are wrong, or the data is in an unknown format.
    #[error("{0}")]
    Invalid(String),
}

impl From<Error> for nexxus_core::Error {
    /// Logs the cause, which may name internal addresses, and gives what a caller may be told.
    fn from(error: Error) -> Self {
        tracing::warn!(%error, "a database call failed");
        match error {
            Error::Unavailable(_) => {
                nexxus_core::Code::Unavailable.error("the database is unavailable").retry_after(1)
            }
            Error::Invalid(_) => nexxus_core::Code::Internal.error("the database refused the request"),
        }
    }
}

/// Names one record.
#[derive(Clone, Debug)]
pub struct Key {
    /// The record's collection.
    pub collection: Arc<Collection>,
    /// The record's id: at most 128 bytes of printable ASCII.
    pub id: ObjectId,
}

/// What is kept under one id.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    /// The highest version that the id has had.
    pub version: u64,
    /// The object. Without one the record is a tombstone, which `load` returns and searches never see.
    pub object: Option<Object>,
    /// The writer's notes, kept as given and never indexed. JSON text of up to several megabytes.
    pub journal: Option<String>,
}

/// Names one state of one record. Every swap gives the record a revision that it did not have before.
///
/// Only the adapter reads the two numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Revision(pub u64, pub u64);

/// A record as it was loaded.
#[derive(Clone, Debug, PartialEq)]
pub struct Stored {
    /// The record.
    pub record: Record,
    /// What to expect when swapping it.
    pub revision: Revision,
}

/// One compare-and-swap.
#[derive(Clone, Debug)]
pub struct Swap {
    /// The record to change.
    pub key: Key,
    /// The revision that it must have; `None` if it must not exist.
    pub expected: Option<Revision>,
    /// What to store; `None` removes the record without a trace, and needs an `expected` revision.
    pub record: Option<Record>,
}

/// How one swap ended.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Swapped {
    /// It is durable, under this revision (which means nothing after a removal).
    Done(Revision),
    /// The record was not as expected, and is unchanged.
    Conflict,
    /// The database will never take this record, for this cause. It is unchanged.
    Refused(String),
}

/// A request for the first objects of a result.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Search {
    /// Which objects. Later pages are asked for through the filter; see [`Sort::after`].
    pub filter: Filter,
    /// In which order.
    pub sort: Sort,
    /// How many at most; never above 10,000.
    pub limit: usize,
    /// Whether it continues a scan, and so need only see what that scan's first search had to see.
    pub is_later_page: bool,
}

impl Search {
    /// The first `limit` objects that match `filter`, in `sort` order.
    pub fn new(filter: Filter, sort: Sort, limit: usize) -> Self {
        Self { filter, sort, limit, is_later_page: false }
    }
}

/// A place to store records. Every method may be called by many tasks and processes at once, and has a time-out.
///
/// A collection that was never prepared, or was removed, reads as empty; swaps on it may fail.
#[async_trait]
pub trait Database: Send + Sync + 'static {
    /// Succeeds if the database answers.
    async fn ping(&self) -> Result<()>;

    /// Makes `collection` exist with at least its columns. Calling it again does no harm.
    ///
    /// A new column needs to be right only for records swapped afterwards with a collection that has it:
    /// the server stores older records again by itself. A path may come back with another type, and nodes may
    /// go on swapping with the previous set of columns for a few seconds.
    async fn prepare(&self, collection: &Collection) -> Result<()>;

    /// Removes `collection` with all its records, if it exists.
    async fn remove(&self, collection: &Collection) -> Result<()>;

    /// The record under each key, in order. It sees every swap that was done before the call began.
    async fn load(&self, keys: &[Key]) -> Result<Vec<Option<Stored>>>;

    /// Carries out each swap on its own and says how each ended, in order. No key appears twice.
    ///
    /// After an error, any of them may have happened.
    async fn swap(&self, swaps: Vec<Swap>) -> Result<Vec<Swapped>>;

    /// The first objects of a result. It sees every swap that was done before the call began.
    async fn search(&self, collection: &Arc<Collection>, search: &Search) -> Result<Vec<Object>>;

    /// How many objects match `filter`, exactly, and as fresh as a search.
    async fn count(&self, collection: &Arc<Collection>, filter: &Filter) -> Result<u64>;
}
