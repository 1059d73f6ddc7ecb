//! The REST API of Nexxus: it reads requests, names their callers, and hands the work to the backend.
//!
//! Every refusal is a [`nexxus_core::Error`] as JSON. This crate is internal to the `nexxus` package.

mod address;
mod body;
mod caller;
mod cors;
mod listing;
mod openapi;
mod parameters;
mod reply;
mod routes;
mod shapes;
mod throttle;

use std::sync::Arc;

use axum::Router;
use axum::middleware::from_fn_with_state;
use nexxus_backend::{Backend, Counter};

use self::throttle::Throttle;

/// The settings of the REST API.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The proxies whose `X-Forwarded-For` is believed.
    pub trusted_proxies: Vec<ipnet::IpNet>,
    /// The address under which browsers reach the API.
    pub public_url: Option<String>,
    /// How many requests one address may make of this instance in a second.
    pub max_requests_per_second: Option<u32>,
}

/// What every handler is given.
type Api = Arc<Shared>;

struct Shared {
    backend: Arc<Backend>,
    options: Options,
    /// What has come of the request bodies that are not yet whole.
    arriving_bytes: Counter,
}

/// Every REST route. Requests must carry their peer as [`axum::extract::ConnectInfo`].
pub fn router(backend: Arc<Backend>, options: Options) -> Router {
    let throttle = Throttle::new(&options);
    let (routes, description) = routes::all().split_for_parts();
    let routes = routes.route("/openapi.json", openapi::route(description)).fallback(reply::no_such_route);
    let routes = routes.with_state(Arc::new(Shared { backend, options, arriving_bytes: Counter::default() }));
    match throttle {
        Some(throttle) => routes.layer(from_fn_with_state(Arc::new(throttle), throttle::admit)),
        None => routes,
    }
}

/// Finishes everything that a program serves: adds CORS, and answers a wrong method with JSON.
pub fn with_cors(router: Router, backend: Arc<Backend>) -> Router {
    router.method_not_allowed_fallback(reply::no_such_method).layer(from_fn_with_state(backend, cors::apply))
}
