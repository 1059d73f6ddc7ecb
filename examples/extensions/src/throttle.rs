//! A worker before the transport manager, which drops transient events.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use nexxus::core::{AppId, Change, ModelName, UserId};
use nexxus::tokio::sync::Mutex;
use nexxus::worker::{EventWorker, Flow};
use nexxus::{BoxError, async_trait};

/// Passes one event per period for each user of each model. Each transport manager counts by itself.
pub struct Throttle {
    period: Duration,
    current: Mutex<Period>,
}

struct Period {
    began: Instant,
    heard: HashSet<(AppId, ModelName, Option<UserId>)>,
}

impl Period {
    fn new() -> Self {
        Self { began: Instant::now(), heard: HashSet::new() }
    }
}

impl Throttle {
    /// A throttle whose first period begins now.
    pub fn new(period: Duration) -> Self {
        Self { period, current: Mutex::new(Period::new()) }
    }
}

#[async_trait]
impl EventWorker for Throttle {
    async fn screen(&self, event: &Change) -> Result<Flow, BoxError> {
        let mut current = self.current.lock().await;
        if current.began.elapsed() >= self.period {
            *current = Period::new();
        }
        let is_first = current.heard.insert((event.app.clone(), event.model.clone(), event.user_id.clone()));
        Ok(if is_first { Flow::Pass } else { Flow::Drop })
    }
}
