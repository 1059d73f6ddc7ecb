//! `/healthz` says that the process is alive, and `/readyz` that its services answer.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use serde_json::{Map, Value, json};

use super::monitor::Monitor;

pub(super) async fn alive() -> Json<Value> {
    Json(json!({ "alive": true }))
}

pub(super) async fn ready(
    State(monitor): State<Arc<Monitor>>,
    headers: HeaderMap,
) -> (StatusCode, Json<Value>) {
    let services = monitor.services().await;
    let is_ready = services.iter().all(|(_, answer)| answer.is_ok());
    let describe = |answer| match answer {
        Ok(()) => Value::from("ok"),
        // A cause may name internal addresses.
        Err(cause) if monitor.trusts(&headers) => Value::String(cause),
        Err(_) => Value::from("unavailable"),
    };
    let services: Map<_, _> =
        services.into_iter().map(|(name, answer)| (name.to_owned(), describe(answer))).collect();
    let status = if is_ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, Json(json!({ "ready": is_ready, "services": services })))
}
