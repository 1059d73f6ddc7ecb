//! Puts together what each program serves.

mod console;
mod health;
mod metrics;
mod monitor;

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use nexxus_backend::{Backend, Role};
use nexxus_core::Code;
use nexxus_workers::Hub;
use serde_json::json;

pub(crate) use self::metrics::{count_response, start_recording};
use self::monitor::Monitor;
use crate::Program;
use crate::settings::Settings;

/// Health and metrics with no key, for a port that clients do not reach.
pub(crate) fn private(backend: &Arc<Backend>) -> Router {
    monitoring(backend, None).fallback(not_found)
}

/// Everything that `program` offers clients.
pub(crate) fn public(
    program: Program,
    settings: &Settings,
    backend: &Arc<Backend>,
    hub: Option<&Arc<Hub>>,
    admin_key: &str,
) -> Router {
    let mut routes = monitoring(backend, Some(admin_key));
    if let Some(hub) = hub.filter(|_| program != Program::Mqtt) {
        routes = routes.merge(nexxus_workers::transport_routes(hub.clone(), !program.plays(Role::Api)));
    }
    routes = if program.plays(Role::Api) {
        let options = nexxus_api::Options {
            trusted_proxies: settings.trusted_proxies.clone(),
            public_url: settings.public_url.clone(),
            max_requests_per_second: settings.max_requests_per_second,
        };
        routes.merge(console::routes()).merge(nexxus_api::router(backend.clone(), options))
    } else {
        routes.fallback(not_found)
    };
    nexxus_api::with_cors(routes, backend.clone())
}

fn monitoring(backend: &Arc<Backend>, admin_key: Option<&str>) -> Router {
    Router::new()
        .route("/healthz", get(health::alive))
        .route("/readyz", get(health::ready))
        .route("/metrics", get(metrics::scrape))
        .with_state(Monitor::new(backend, admin_key))
}

async fn not_found() -> Response {
    refuse(Code::NotFound, "there is no such route on this node")
}

fn refuse(code: Code, message: &str) -> Response {
    let status = StatusCode::from_u16(code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    (status, axum::Json(json!({ "error": code.error(message) }))).into_response()
}
