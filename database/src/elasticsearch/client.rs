//! Requests to a list of nodes. One node is used until it fails, and then the next.

use std::fmt::Display;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use elasticsearch::auth::Credentials;
use elasticsearch::http::Method;
use elasticsearch::http::headers::HeaderMap;
use elasticsearch::http::transport::{SingleNodeConnectionPool, Transport, TransportBuilder};
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use crate::connect::explain;
use crate::{Error, Result};

pub(super) const TIMEOUT: Duration = Duration::from_secs(60);
pub(super) const MISSING_INDEX: &str = "index_not_found_exception";

pub(super) struct Client {
    nodes: Vec<Transport>,
    current: AtomicUsize,
    /// The service and its addresses, without credentials.
    name: String,
}

/// Whether a request may go to another node after one may have carried it out.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Repeat {
    Allowed,
    Never,
}

pub(super) struct Reply<'a> {
    client: &'a Client,
    pub status: u16,
    body: Vec<u8>,
}

impl Client {
    pub fn new(urls: &str) -> Result<Self> {
        let (mut nodes, mut addresses, mut credentials) = (Vec::new(), Vec::new(), None);
        for text in urls.split(',') {
            let mut url = parse(text.trim())?;
            if !url.username().is_empty() {
                let plain = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
                credentials =
                    Some(Credentials::Basic(plain(url.username()), plain(url.password().unwrap_or(""))));
            }
            _ = (url.set_username(""), url.set_password(None));
            addresses.push(url.as_str().trim_end_matches('/').to_owned());
            let builder = TransportBuilder::new(SingleNodeConnectionPool::new(url)).disable_proxy();
            let node =
                credentials.iter().cloned().fold(builder.enable_meta_header(false), TransportBuilder::auth);
            nodes.push(
                node.build()
                    .map_err(|error| Error::Invalid(format!("Elasticsearch: {}", explain(&error))))?,
            );
        }
        let current = fastrand::usize(..nodes.len()).into();
        Ok(Self { nodes, current, name: format!("Elasticsearch at {}", addresses.join(", ")) })
    }

    /// Sends a request that does no harm when repeated. A null `body` is left out.
    pub async fn send(&self, method: Method, path: &str, body: &Value) -> Result<Reply<'_>> {
        let body = (!body.is_null()).then(|| body.to_string());
        self.send_text(method, path, body.as_deref(), Repeat::Allowed, TIMEOUT).await
    }

    pub async fn send_text(
        &self,
        method: Method,
        path: &str,
        body: Option<&str>,
        repeat: Repeat,
        timeout: Duration,
    ) -> Result<Reply<'_>> {
        let (first, mut cause) = (self.current.load(Relaxed), String::new());
        for at in (first..).take(self.nodes.len()).map(|at| at % self.nodes.len()) {
            let exchange = async {
                let request =
                    self.nodes[at].send(method, path, HeaderMap::new(), None::<&()>, body, Some(timeout));
                let response = request.await?;
                let status = response.status_code().as_u16();
                Ok::<_, elasticsearch::Error>(Reply {
                    client: self,
                    status,
                    body: response.bytes().await?.into(),
                })
            };
            let result = exchange.await;
            if !result.as_ref().is_ok_and(|reply| reply.status < 502) {
                _ = self.current.compare_exchange(at, (at + 1) % self.nodes.len(), Relaxed, Relaxed);
            }
            let error = match result {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            let http =
                std::error::Error::source(&error).and_then(|cause| cause.downcast_ref::<reqwest::Error>());
            cause = match http.and_then(std::error::Error::source) {
                _ if error.is_timeout() => format!("no answer within {} s", timeout.as_secs()),
                Some(inner) => explain(inner),
                None => explain(&error),
            };
            if repeat == Repeat::Never && !http.is_some_and(reqwest::Error::is_connect) {
                break;
            }
        }
        Err(self.unavailable(cause))
    }

    pub fn unavailable(&self, cause: impl Display) -> Error {
        Error::Unavailable(format!("{}: {cause}", self.name))
    }

    pub fn invalid(&self, cause: impl Display) -> Error {
        Error::Invalid(format!("{}: {cause}", self.name))
    }
}

fn parse(text: &str) -> Result<Url> {
    // The text is never quoted: a password with a reserved character can end up in any part of a URL.
    let is_node = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && !url.path().contains('@')
            && url.query().is_none()
            && url.fragment().is_none()
    };
    let expected =
        "an Elasticsearch node is http(s)://[user:password@]host[:port], with the password percent-encoded";
    Url::parse(text).ok().filter(is_node).ok_or_else(|| Error::Invalid(expected.to_owned()))
}

impl Reply<'_> {
    pub fn is_missing_index(&self) -> bool {
        self.status == 404 && self.is_error(MISSING_INDEX)
    }

    pub fn is_error(&self, kind: &str) -> bool {
        self.status >= 400 && self.error()["type"] == kind
    }

    /// The body of a success, or the error that the status stands for.
    pub fn read<T: DeserializeOwned>(&self) -> Result<T> {
        let refusal = || format!("answered {} {}", self.status, describe(&self.error()));
        match self.status {
            200..300 => serde_json::from_slice(&self.body)
                .map_err(|error| self.client.unavailable(format!("gave an unreadable answer: {error}"))),
            400 | 405 | 413 => Err(self.client.invalid(refusal())),
            500 if refusal().contains("maxClauseCount") => Err(self.client.invalid(refusal())),
            // A password that is being rotated, or a block on a full disk, must not cost accepted writes.
            _ => Err(self.client.unavailable(refusal())),
        }
    }

    fn error(&self) -> Value {
        serde_json::from_slice::<Value>(&self.body)
            .ok()
            .and_then(|body| body.get("error").cloned())
            .unwrap_or_default()
    }
}

/// The innermost cause in an error object.
pub(super) fn describe(error: &Value) -> String {
    let cause = error.pointer("/root_cause/0").unwrap_or(error);
    match (cause["type"].as_str(), cause["reason"].as_str()) {
        (Some(kind), reason) => format!("{kind}: {:.300}", reason.unwrap_or("no reason given")),
        _ => format!("{:.300}", error.as_str().unwrap_or("with no reason")),
    }
}
