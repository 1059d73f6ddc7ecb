//! CORS, on every answer: a page must be able to read an error too.
//!
//! A preflight cannot name an app, so it passes. The request itself is refused, before it has any effect, if its
//! app's `allowedOrigins` leaves out the page's origin. Connections name their app in other ways, and are checked
//! where they are opened.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use nexxus_backend::Backend;
use nexxus_core::{AppId, Code, Result};

use crate::body::drained_if_refused;
use crate::caller::{app_header, bearer};
use crate::parameters;
use crate::reply::Reply;

pub(crate) async fn apply(State(backend): State<Arc<Backend>>, request: Request, next: Next) -> Reply {
    let request = drained_if_refused(request);
    let Some(origin) = request.headers().get(header::ORIGIN).cloned() else {
        return Ok(next.run(request).await);
    };
    if let Some(app) = named_app(&backend, request.headers()) {
        check_origin(&backend, request.headers(), &app).await?;
    }
    let is_preflight = request.method() == Method::OPTIONS
        && request.headers().contains_key(header::ACCESS_CONTROL_REQUEST_METHOD);
    let mut response = if is_preflight { preflight(request.headers()) } else { next.run(request).await };
    let headers = response.headers_mut();
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("ETag, Retry-After"));
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
    Ok(response)
}

/// Like the check on every request, for the app of a refresh token or code that came in the body.
pub(crate) async fn check_origin_of_secret(
    backend: &Backend,
    headers: &HeaderMap,
    secret: &str,
) -> Result<()> {
    match backend.auth.app_named_in(secret) {
        Some(app) => check_origin(backend, headers, &app).await,
        None => Ok(()),
    }
}

async fn check_origin(backend: &Backend, headers: &HeaderMap, app: &str) -> Result<()> {
    let Some(origin) = parameters::header(headers, &header::ORIGIN)? else { return Ok(()) };
    // The console calls from the server's own origin, which apps do not list.
    if matches!(bearer(headers), Ok(Some(token)) if backend.auth.is_admin_key(token)) {
        return Ok(());
    }
    // An app that cannot be loaded is for the route to report, in an answer that the page can read.
    let app = backend.catalog.get(app).await.ok().or_else(|| backend.catalog.last_known(app));
    match app.filter(|app| !app.definition().allows_origin(origin)) {
        Some(app) => {
            Err(Code::Forbidden.error(format!("`allowedOrigins` of `{}` does not list {origin}", app.id())))
        }
        None => Ok(()),
    }
}

/// A token of another app than the header names is refused later, so either will do.
fn named_app(backend: &Backend, headers: &HeaderMap) -> Option<AppId> {
    let in_token = || backend.auth.app_named_in(bearer(headers).ok()??);
    app_header(headers).ok().flatten().map(AppId::from).or_else(in_token)
}

fn preflight(asked: &HeaderMap) -> Response {
    let granted = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT, PATCH, DELETE"),
        (header::ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    let names = asked.get(header::ACCESS_CONTROL_REQUEST_HEADERS);
    let names = names.map(|names| [(header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone())]);
    (StatusCode::NO_CONTENT, granted, names, ()).into_response()
}
