//! Waiting for a service that is away.

use std::fmt::Display;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};

/// Pauses that grow, with jitter, to between one and two seconds.
pub struct Backoff(backon::ExponentialBackoff);

impl Default for Backoff {
    fn default() -> Self {
        let pauses = ExponentialBuilder::new()
            .with_min_delay(Duration::from_millis(25))
            .with_max_delay(Duration::from_secs(1));
        Self(pauses.with_jitter().without_max_times().build())
    }
}

impl Backoff {
    /// Logs that `what` failed, and pauses.
    pub async fn failed(&mut self, what: &str, error: impl Display) {
        tracing::warn!(%error, "could not {what}; trying again");
        drop(error);
        tokio::time::sleep(self.0.next().unwrap_or(Duration::from_secs(1))).await;
    }
}

/// Runs `attempt` until it succeeds. `what` completes the log line "could not …".
pub async fn persistently<T, E: Display, F: Future<Output = Result<T, E>>>(
    what: &str,
    mut attempt: impl FnMut() -> F,
) -> T {
    let mut backoff = None;
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(error) => backoff.get_or_insert_with(Backoff::default).failed(what, error).await,
        }
    }
}
