//! The short-lived state that nodes share: the [`Store`] trait, Redis, and its in-process twin.

#[cfg(any(test, feature = "conformance"))]
pub mod conformance;
mod local;
mod packed;
#[cfg(feature = "redis")]
mod remote;
mod store;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

pub use store::{Error, Member, Presence, Result, RouteChange, RouteCursor, RouteDelta, RouteUpdate, Store};

/// Opens the store of a single process. Receipts are kept in the SQLite file `path`.
pub async fn open_local(path: &Path) -> Result<Arc<dyn Store>> {
    Ok(local::LocalStore::open(path).await?)
}

/// Connects to Redis. Several `urls`, parted by commas, mean a cluster. Every key starts with `namespace`.
#[cfg_attr(not(feature = "redis"), allow(unused_variables))]
pub async fn connect(urls: &str, namespace: &str) -> Result<Arc<dyn Store>> {
    #[cfg(feature = "redis")]
    return Ok(Arc::new(remote::RedisStore::connect(urls, namespace).await?));
    #[cfg(not(feature = "redis"))]
    Err(Error::Invalid("this build lacks the feature `redis`".to_owned()))
}
