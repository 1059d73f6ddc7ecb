//! One connection at a time, made when it is needed, with growing and jittered pauses between failed attempts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use parking_lot::Mutex;

const PAUSE_MIN: Duration = Duration::from_millis(25);
/// Jitter can double a pause.
const PAUSE_MAX: Duration = Duration::from_millis(500);

/// Holds a connection of type `T`.
pub struct Redial<T> {
    current: Mutex<Option<Arc<T>>>,
    /// Locked while dialling, so that many callers make one attempt.
    outage: tokio::sync::Mutex<Option<Outage>>,
}

struct Outage {
    cause: String,
    pauses: ExponentialBackoff,
    retry_at: Instant,
}

impl<T> Default for Redial<T> {
    fn default() -> Self {
        Self { current: Mutex::new(None), outage: tokio::sync::Mutex::new(None) }
    }
}

impl<T> Redial<T> {
    /// The connection, made by `dial` if there is none that `is_alive`. During a pause, fails at once.
    pub async fn get<F: Future<Output = Result<T, String>>>(
        &self,
        is_alive: impl Fn(&T) -> bool,
        dial: impl FnOnce() -> F,
    ) -> Result<Arc<T>, String> {
        let live = || self.current.lock().clone().filter(|connection| is_alive(connection));
        if let Some(connection) = live() {
            return Ok(connection);
        }
        let mut outage = self.outage.lock().await;
        if let Some(connection) = live() {
            return Ok(connection);
        }
        if let Some(outage) = outage.as_ref().filter(|outage| Instant::now() < outage.retry_at) {
            return Err(outage.cause.clone());
        }
        // Boxed, or every call would carry the room for a whole handshake.
        match Box::pin(dial()).await {
            Ok(connection) => {
                *outage = None;
                Ok(self.current.lock().insert(Arc::new(connection)).clone())
            }
            Err(cause) => {
                let mut pauses = outage.take().map_or_else(pauses, |outage| outage.pauses);
                let retry_at = Instant::now() + pauses.next().unwrap_or(PAUSE_MAX);
                *outage = Some(Outage { cause: cause.clone(), pauses, retry_at });
                Err(cause)
            }
        }
    }

    /// Gives up on `connection`, unless it has been replaced already.
    pub fn discard(&self, connection: &Arc<T>) {
        self.current.lock().take_if(|current| Arc::ptr_eq(current, connection));
    }
}

fn pauses() -> ExponentialBackoff {
    let pauses = ExponentialBuilder::new().with_min_delay(PAUSE_MIN).with_max_delay(PAUSE_MAX);
    pauses.with_jitter().without_max_times().build()
}
