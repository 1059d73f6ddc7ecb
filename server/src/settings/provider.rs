//! Settings from a source of the user's own.

use async_trait::async_trait;
use serde_json::{Map, Value};

use crate::BoxError;

/// A source of settings, such as a secret manager. It is asked once, at start.
///
/// What it gives wins over the `--config` file, and loses to the environment and to flags.
#[async_trait]
pub trait SettingsProvider: Send + Sync + 'static {
    /// What error messages call this source.
    fn name(&self) -> &str;

    /// The settings, with the keys and values of a JSON settings file. An error or an unknown key stops the start.
    async fn settings(&self) -> Result<Map<String, Value>, BoxError>;
}
