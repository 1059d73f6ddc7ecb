//! The REST API of Nexxus.

use std::sync::Arc;

use axum::Router;
use nexxus_backend::Backend;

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

/// Every REST route.
pub fn router(_backend: Arc<Backend>, _options: Options) -> Router {
    Router::new()
}

/// Adds CORS to everything that a program serves.
pub fn with_cors(router: Router, _backend: Arc<Backend>) -> Router {
    router
}
