//! Chooses an adapter by its URL.

use std::sync::Arc;

use crate::{Database, Error, Result};

/// Connects to the database at `url`.
pub async fn connect(_url: &str, _namespace: &str) -> Result<Arc<dyn Database>> {
    Err(Error::Invalid("this build has no adapter for that database URL".to_owned()))
}
