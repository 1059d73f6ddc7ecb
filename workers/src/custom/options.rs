//! How a worker is run.

use std::time::Duration;

/// A worker's name and limits. A plain `&str` gives that name with the defaults.
///
/// The defaults depend on the place: the pipeline waits for every worker but those after the writer.
#[derive(Clone, Debug)]
#[must_use]
pub struct WorkerOptions {
    pub(super) name: String,
    pub(super) models: Option<Vec<String>>,
    pub(super) concurrency: Option<usize>,
    pub(super) timeout: Option<Duration>,
    pub(super) attempts: Option<u32>,
    pub(super) first_pause: Option<Duration>,
}

impl WorkerOptions {
    /// The defaults, for a worker whose queue, metrics and logs have `name`: 1 to 40 of `a-z`, `0-9` and `-`.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            models: None,
            concurrency: None,
            timeout: None,
            attempts: None,
            first_pause: None,
        }
    }

    /// Shows the worker only the models with these names, in any app. By default it sees all.
    pub fn models(self, models: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { models: Some(models.into_iter().map(Into::into).collect()), ..self }
    }

    /// How many items one node has under way at once, at least 1. By default 64, or 16 after the writer.
    pub fn concurrency(self, items: usize) -> Self {
        Self { concurrency: Some(items), ..self }
    }

    /// How long one call may take before it is dropped and has failed. By default 2 s, or 15 s after the writer.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// How many calls an item gets before it is a dead letter, at least 1. By default 3, or 10 after the writer.
    pub fn attempts(self, attempts: u32) -> Self {
        Self { attempts: Some(attempts), ..self }
    }

    /// The pause before the second call. Later ones double, up to five minutes, and jitter adds up to as much
    /// again. By default 50 ms, or 1 s after the writer.
    pub fn first_pause(self, pause: Duration) -> Self {
        Self { first_pause: Some(pause), ..self }
    }
}

impl From<&str> for WorkerOptions {
    fn from(name: &str) -> Self {
        Self::new(name)
    }
}
