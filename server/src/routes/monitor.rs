//! What the health and metrics routes of one port share: the state of the services, and who may see the details.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::{HeaderMap, header};
use nexxus_backend::Backend;
use subtle::ConstantTimeEq;
use tokio::sync::Mutex;

/// Anyone may ask, so askers share an answer for this long rather than each reaching the services.
const ANSWER_LIFE: Duration = Duration::from_millis(100);

type Services = [(&'static str, Result<(), String>); 3];

pub(super) struct Monitor {
    pub backend: Arc<Backend>,
    /// `None` on a port that clients do not reach.
    admin_key: Option<String>,
    last: Mutex<Option<(Instant, Services)>>,
}

impl Monitor {
    pub fn new(backend: &Arc<Backend>, admin_key: Option<&str>) -> Arc<Self> {
        Arc::new(Self {
            backend: backend.clone(),
            admin_key: admin_key.map(str::to_owned),
            last: Mutex::default(),
        })
    }

    /// Whether the sender of `headers` is an operator.
    pub fn trusts(&self, headers: &HeaderMap) -> bool {
        let Some(key) = &self.admin_key else { return true };
        let credentials =
            headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        credentials.is_some_and(|(scheme, given)| {
            scheme.eq_ignore_ascii_case("bearer") && given.trim().as_bytes().ct_eq(key.as_bytes()).into()
        })
    }

    /// Each service, with the cause if it does not answer.
    pub async fn services(&self) -> Services {
        let asked_at = Instant::now();
        let mut last = self.last.lock().await;
        match &*last {
            Some((answered_at, services)) if asked_at < *answered_at + ANSWER_LIFE => services.clone(),
            _ => {
                let services = self.backend.readiness().await;
                *last = Some((Instant::now(), services.clone()));
                services
            }
        }
    }
}
