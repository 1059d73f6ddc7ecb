//! How roles reach each other: the [`MessageQueue`] trait and its adapters.

mod bounds;
mod local;
mod queue;

use std::path::Path;
use std::sync::Arc;

pub use queue::{Batch, Consumer, Error, Inbox, Mail, MessageQueue, Result};

/// Opens the queue of a single process. Messages that must survive a crash are kept in the SQLite file `path`.
pub async fn open_local(path: &Path) -> Result<Arc<dyn MessageQueue>> {
    Ok(Arc::new(local::LocalQueue::open(path).await?))
}

/// Connects to the broker that `url` names. Every queue and key starts with `namespace`.
pub async fn connect(_url: &str, _namespace: &str) -> Result<Arc<dyn MessageQueue>> {
    Err(Error::Invalid("this build has no adapter for that queue URL".to_owned()))
}
