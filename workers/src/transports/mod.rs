//! The thin edges between the hub and clients' connections.

mod custom;
mod mqtt;
mod sse;
mod websocket;

use std::sync::Arc;

use axum::Router;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use nexxus_backend::auth::Caller;
use nexxus_core::{Code, Error, Result};
use serde_json::json;

pub use self::custom::{Closed, Frame, Gateway, Session, Transport};
pub use self::mqtt::serve_mqtt;
use crate::Hub;

/// `/ws` and `/sse`. With `also_at_root`, `/` takes WebSockets too.
pub fn transport_routes(hub: Arc<Hub>, also_at_root: bool) -> Router {
    let routes = Router::new().route("/ws", get(websocket::upgrade)).route("/sse", get(sse::stream));
    (if also_at_root { routes.route("/", get(websocket::upgrade)) } else { routes }).with_state(hub)
}

/// What a client says in the HTTP request that opens its connection.
#[derive(Default)]
struct Opening {
    token: Option<String>,
    app: Option<String>,
    origin: Option<String>,
    subscriptions: Vec<String>,
}

impl Opening {
    /// Other parameters are ignored, since proxies and polyfills add their own.
    fn read(uri: &Uri, headers: &HeaderMap) -> Self {
        let header = |name: &str| Some(String::from_utf8_lossy(headers.get(name)?.as_bytes()).into_owned());
        let bearer = |value: String| {
            let (scheme, token) = value.split_once(' ')?;
            scheme.eq_ignore_ascii_case("bearer").then(|| token.trim().to_owned())
        };
        let mut opening = Self {
            token: header("authorization").and_then(bearer),
            app: header("nxx-app-id"),
            origin: header("origin"),
            subscriptions: Vec::new(),
        };
        for (name, value) in url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()) {
            match &*name {
                "token" => opening.token = Some(value.into_owned()),
                "app" => opening.app = Some(value.into_owned()),
                "subscribe" => opening.subscriptions.push(value.into_owned()),
                _ => {}
            }
        }
        opening
    }

    async fn authenticate(&self, hub: &Hub) -> Result<Caller> {
        let token =
            self.token.as_ref().ok_or_else(|| Code::Unauthorized.error("give a token as `?token=`"))?;
        let caller = hub.backend.auth.authenticate(token, self.app.as_deref()).await?;
        // Browsers apply CORS to no WebSocket. The console, which uses a key, is on the server's own origin.
        let is_allowed =
            |origin: &String| caller.identity.is_key() || caller.app.definition().allows_origin(origin);
        if !self.origin.as_ref().is_none_or(is_allowed) {
            return Err(Code::Forbidden.error("this origin is not among the app's `allowedOrigins`"));
        }
        Ok(caller)
    }
}

fn refuse(error: &Error) -> Response {
    let status = StatusCode::from_u16(error.code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let retry_after = error.retry_after_seconds.map(|seconds| [(header::RETRY_AFTER, seconds)]);
    (status, retry_after, axum::Json(json!({ "error": error }))).into_response()
}
