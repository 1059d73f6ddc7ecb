//! Finds the server, the key and the app, and makes REST requests.
//!
//! The key travels only in a header or a WebSocket message, never in a URL or an error.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use reqwest::header::HeaderValue;
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::{Host, Url};

use crate::schema::App;

const DEFAULT_URL: &str = "http://127.0.0.1:8080";
/// How long a server may stay silent before a request counts as failed.
pub const SILENCE_MAX: Duration = Duration::from_secs(120);
const READ_ATTEMPTS: u32 = 8;

/// Which server to talk to.
#[derive(clap::Args, Debug)]
#[command(next_help_heading = "Server")]
pub struct Server {
    /// The server's address [default: the one in DATA/url, else http://127.0.0.1:8080]
    #[arg(long, env = "NEXXUS_URL", global = true, hide_env_values = true)]
    url: Option<String>,
    /// The app; not needed while the server has only one
    #[arg(long, env = "NEXXUS_APP_ID", global = true)]
    pub app_id: Option<String>,
    /// The folder of `nexxus serve`, for the admin key unless NEXXUS_ADMIN_KEY or NEXXUS_ADMIN_KEY_FILE is set
    #[arg(long, env = "NEXXUS_DATA", default_value = "./nexxus-data", global = true)]
    data: PathBuf,
}

impl Server {
    /// A client for this server. Nothing is sent yet.
    pub fn client(&self) -> Result<Client> {
        let saved = || std::fs::read_to_string(self.data.join("url")).ok();
        let url = parse_url("--url", self.url.clone().or_else(saved).as_deref().unwrap_or(DEFAULT_URL))?;
        let (key, key_source) = find_key(&self.data)?;
        ensure!(
            !key.is_empty() && HeaderValue::from_str(&key).is_ok(),
            "{key_source} must hold the admin key on one line"
        );
        let mut http = reqwest::Client::builder()
            .connect_timeout(Duration::from_secs(10))
            .redirect(reqwest::redirect::Policy::none())
            .tls_built_in_root_certs(url.scheme() == "https");
        if is_local(&url) {
            http = http.no_proxy();
        }
        Ok(Client { http: http.build()?, url, key, key_source, app_id: self.app_id.clone() })
    }
}

/// Reads the address that `flag` gave.
pub fn parse_url(flag: &str, text: &str) -> Result<Url> {
    let text = text.trim();
    let url = Url::parse(&if text.contains("://") { text.to_owned() } else { format!("http://{text}") })
        .with_context(|| format!("{flag} is not an address such as {DEFAULT_URL}"))?;
    ensure!(matches!(url.scheme(), "http" | "https"), "{flag} must start with http:// or https://");
    ensure!(
        url.username().is_empty() && url.password().is_none(),
        "{flag} cannot hold a user or password; put the key in NEXXUS_ADMIN_KEY"
    );
    Ok(url)
}

fn is_local(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(ip)) => ip.is_loopback() || ip.is_unspecified(),
        Some(Host::Ipv6(ip)) => ip.is_loopback() || ip.is_unspecified(),
        None => false,
    }
}

/// The key, and where it was found.
fn find_key(data: &Path) -> Result<(String, String)> {
    let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
    if let Some(key) = variable("NEXXUS_ADMIN_KEY") {
        return Ok((key.trim().to_owned(), "NEXXUS_ADMIN_KEY".to_owned()));
    }
    let path = variable("NEXXUS_ADMIN_KEY_FILE").map_or_else(|| data.join("admin-key"), PathBuf::from);
    let key = std::fs::read_to_string(&path).map_err(|error| {
        anyhow!(
            "no admin key: cannot read {}: {error}. Run this in the folder where `nexxus serve` runs, \
             pass --data, or set NEXXUS_ADMIN_KEY",
            path.display()
        )
    })?;
    Ok((key.trim_start_matches('\u{feff}').trim().to_owned(), path.display().to_string()))
}

/// An error as the server spells it.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Refusal {
    /// The stable name of the kind of failure.
    pub code: String,
    message: String,
    field: Option<String>,
    limit: Option<String>,
}

impl Refusal {
    /// Whether the request was past this limit setting.
    pub fn is_past(&self, setting: &str) -> bool {
        self.limit.as_deref() == Some(setting)
    }

    /// Whether the same request may succeed later.
    pub fn is_passing(&self) -> bool {
        matches!(&*self.code, "unavailable" | "rate_limited" | "internal")
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)?;
        for (label, name) in [("field", &self.field), ("setting", &self.limit)] {
            if let Some(name) = name.as_ref().filter(|name| !self.message.contains(*name)) {
                write!(f, " ({label} {name})")?;
            }
        }
        Ok(())
    }
}

/// Why a request failed.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// No whole answer came, so the outcome is unknown.
    #[error("no answer from {url}: {cause}. Is the server running? (--url names another)")]
    Silent {
        /// The server's address.
        url: Url,
        /// What the network reported.
        cause: String,
    },
    /// The server, or something in front of it, said no.
    #[error("{1}")]
    Refused(StatusCode, Refusal),
}

impl Failure {
    /// Whether the same request may succeed later.
    pub fn is_passing(&self) -> bool {
        match self {
            Self::Silent { .. } => true,
            Self::Refused(status, _) => status.is_server_error() || *status == StatusCode::TOO_MANY_REQUESTS,
        }
    }

    /// Whether the server answered with this status.
    pub fn is(&self, wanted: StatusCode) -> bool {
        matches!(self, Self::Refused(status, _) if *status == wanted)
    }
}

/// One page of a list or a query.
#[derive(Deserialize)]
pub struct Page {
    /// Its entries.
    pub items: Vec<Value>,
    /// Where the next page starts; absent on the last.
    pub cursor: Option<String>,
    /// How many objects match, if that was asked.
    pub total: Option<u64>,
}

/// Talks to one server with one key.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    url: Url,
    key: String,
    key_source: String,
    app_id: Option<String>,
}

impl Client {
    /// The key, for a WebSocket's `auth` message.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The address of a route. Each segment is escaped.
    pub fn url(&self, path: &[&str]) -> Url {
        let mut url = self.url.clone();
        url.path_segments_mut().expect("http addresses have a path").pop_if_empty().extend(path);
        url
    }

    /// Starts a request that carries the key and, outside `/admin`, the app.
    pub fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let request = self.http.request(method, self.url(path)).bearer_auth(&self.key);
        match self.app_id.as_ref().filter(|_| path[0] != "admin") {
            Some(id) => request.header("nxx-app-id", id),
            None => request,
        }
    }

    /// Sends a request once, with no deadline, and gives the answer if it is a success.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response, Failure> {
        #[derive(Deserialize)]
        struct Body {
            error: Refusal,
        }
        let response = request.send().await.map_err(|error| self.silent(error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let mut refusal = match response.json::<Body>().await {
            Ok(body) => body.error,
            Err(_) => Refusal { message: format!("{} answered {status}", self.url), ..Refusal::default() },
        };
        if status == StatusCode::UNAUTHORIZED {
            refusal.message = format!("{} refused the key from {}", self.url, self.key_source);
        }
        Err(Failure::Refused(status, refusal))
    }

    /// Sends a request once and reads its JSON answer.
    pub async fn call<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Failure> {
        let response = self.send(request.timeout(SILENCE_MAX)).await?;
        let status = response.status();
        let body = response.bytes().await.map_err(|error| self.silent(error))?;
        serde_json::from_slice(if body.is_empty() { b"null" } else { &body }).map_err(|error| {
            let message = format!("{} does not answer as a Nexxus server does: {error}", self.url);
            Failure::Refused(status, Refusal { message, ..Refusal::default() })
        })
    }

    /// Like [`Client::call`] for a request that changes nothing, so that a busy server is asked again.
    pub async fn read<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Failure> {
        for attempt in 1..READ_ATTEMPTS {
            let Some(copy) = request.try_clone() else { break };
            match self.call(copy).await {
                Err(failure @ Failure::Refused(..)) if failure.is_passing() => pause(attempt).await,
                result => return result,
            }
        }
        self.call(request).await
    }

    /// Every entry of a list route.
    pub async fn list(&self, path: &[&str]) -> Result<Vec<Value>> {
        let (mut items, mut cursor) = (Vec::new(), None);
        loop {
            let page: Page = self.read(self.request(Method::GET, path).query(&[("cursor", cursor)])).await?;
            items.extend(page.items);
            cursor = page.cursor;
            if cursor.is_none() {
                return Ok(items);
            }
        }
    }

    /// The app that was named, or else the server's only one. Later requests are made for it.
    pub async fn app_id(&mut self) -> Result<String> {
        if let Some(id) = &self.app_id {
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
            ensure!(!id.is_empty() && id.bytes().all(is_plain), "`{id}` is not an app id");
            return Ok(id.clone());
        }
        let apps = self.list(&["admin", "app"]).await?;
        let ids: Vec<&str> = apps.iter().filter_map(|app| app["id"].as_str()).collect();
        match ids[..] {
            [] => bail!(
                "{} has no app yet; add one with `nexxus app apply FILE` or \
                 `nexxus import MODEL FILE --create --app-id ID`",
                self.url
            ),
            [id] => Ok(self.app_id.insert(id.to_owned()).clone()),
            _ => bail!("the server has several apps; pass --app-id with one of: {}", ids.join(", ")),
        }
    }

    /// The models of [`Client::app_id`].
    pub async fn app(&mut self) -> Result<App> {
        self.app_id().await?;
        Ok(self.read(self.request(Method::GET, &["app"])).await?)
    }

    /// Describes a network failure by its root cause; the layers above only repeat the address.
    pub fn silent(&self, error: reqwest::Error) -> Failure {
        Failure::Silent { url: self.url.clone(), cause: anyhow::Error::new(error).root_cause().to_string() }
    }
}

/// Waits before another attempt: longer each time, up to five seconds, and not in step with other clients.
pub async fn pause(attempt: u32) {
    let millis = (100_u64 << attempt.min(6)).min(5000);
    tokio::time::sleep(Duration::from_millis(fastrand::u64(millis / 2..=millis))).await;
}
