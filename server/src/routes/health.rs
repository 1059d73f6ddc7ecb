//! `/healthz` says that the process is alive, and `/readyz` that its services answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use nexxus_backend::Backend;
use serde_json::{Map, Value, json};
use tokio::sync::Mutex;

/// Anyone may ask, so askers share an answer for this long rather than each reaching the services.
const ANSWER_LIFE: Duration = Duration::from_millis(100);

type Services = [(&'static str, Result<(), String>); 3];

pub(super) struct Readiness {
    backend: Arc<Backend>,
    last: Mutex<Option<(Instant, Services)>>,
}

impl Readiness {
    pub fn new(backend: Arc<Backend>) -> Arc<Self> {
        Arc::new(Self { backend, last: Mutex::default() })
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

pub(super) fn routes(readiness: Arc<Readiness>) -> Router {
    Router::new()
        .route("/healthz", get(async || Json(json!({ "alive": true }))))
        .route("/readyz", get(ready))
        .with_state(readiness)
}

async fn ready(State(readiness): State<Arc<Readiness>>) -> (StatusCode, Json<Value>) {
    let services = readiness.services().await;
    let is_ready = services.iter().all(|(_, answer)| answer.is_ok());
    let services: Map<_, _> = services
        .into_iter()
        .map(|(name, answer)| (name.to_owned(), answer.err().unwrap_or_else(|| "ok".to_owned()).into()))
        .collect();
    let status = if is_ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, Json(json!({ "ready": is_ready, "services": services })))
}
