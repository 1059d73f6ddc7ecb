//! The short-lived state that nodes share: the [`Store`] trait, Redis, and its in-process twin.

mod local;
mod packed;
mod store;

use std::path::Path;
use std::sync::Arc;

pub use store::{Error, Member, Presence, Result, RouteChange, RouteCursor, RouteDelta, RouteUpdate, Store};

/// Opens the store of a single process. Receipts are kept in the SQLite file `path`.
pub async fn open_local(path: &Path) -> Result<Arc<dyn Store>> {
    Ok(local::LocalStore::open(path).await?)
}

/// Connects to Redis. Several `urls`, parted by commas, mean a cluster. Every key starts with `namespace`.
pub async fn connect(_urls: &str, _namespace: &str) -> Result<Arc<dyn Store>> {
    Err(Error::Invalid("this build has no adapter for Redis".to_owned()))
}
