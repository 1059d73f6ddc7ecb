//! A node's settings, checked. An error names the flag, variable or key at fault, and never quotes a secret.

mod provider;
mod sources;
mod table;

use std::io::Read;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use nexxus_core::Limits;
use nexxus_workers::WebhookOptions;
use url::Url;

pub use self::provider::SettingsProvider;
use self::sources::Given;
pub(crate) use self::table::with_flags;
use crate::Program;
use crate::logging::{LogFormat, LogLevel};

const PARTITIONS_MAX: u32 = 1024;
const NAMESPACE_BYTES_MAX: usize = 32;
const FILE_BYTES_MAX: u64 = 16 << 20;

pub(crate) struct Settings {
    pub host: String,
    pub port: u16,
    pub metrics_port: Option<u16>,
    pub mqtt_port: Option<u16>,
    pub webhooks: WebhookOptions,
    pub data: PathBuf,
    pub apps: Vec<PathBuf>,
    pub database_url: Option<String>,
    pub queue_url: Option<String>,
    pub redis_url: Option<String>,
    pub namespace: String,
    pub partitions: Option<u32>,
    pub public_url: Option<String>,
    pub trusted_proxies: Vec<IpNet>,
    pub max_requests_per_second: Option<u32>,
    pub drain: Duration,
    pub log_level: LogLevel,
    pub log_format: LogFormat,
    pub admin_key: Option<String>,
    pub jwt_secret: Option<String>,
    pub jwt_previous_secrets: Vec<String>,
    pub limits: Limits,
    /// What to log once logging has started.
    pub warnings: Vec<String>,
}

impl Settings {
    pub async fn load(
        program: Program,
        flags: &clap::ArgMatches,
        providers: &[Box<dyn SettingsProvider>],
    ) -> Result<Self> {
        let given = Given::collect(flags, providers).await?;
        let urls = |key| Some(given.values(key).join(",").trim().to_owned()).filter(|urls| !urls.is_empty());
        let namespace = format!("up to {NAMESPACE_BYTES_MAX} of a-z, 0-9, - and _, starting with a letter");
        Ok(Self {
            host: given.text("host")?.unwrap_or_else(|| "127.0.0.1".to_owned()),
            port: given.number("port", 0, u16::MAX)?.unwrap_or(program.default_port()),
            metrics_port: given.number("metrics-port", 0, u16::MAX)?,
            mqtt_port: program.mqtt_port(given.number("mqtt-port", 0, u16::MAX)?),
            webhooks: WebhookOptions {
                allow_private: given
                    .read("webhooks-allow-private", "true or false", |text| text.parse().ok())?
                    .unwrap_or(false),
                attempts: given.number("webhooks-attempts", 1, 1000)?,
            },
            data: given.text("data")?.unwrap_or_else(|| "./nexxus-data".to_owned()).into(),
            apps: given.values("app").iter().map(PathBuf::from).collect(),
            database_url: urls("database-url"),
            queue_url: urls("queue-url"),
            redis_url: urls("redis-url"),
            namespace: given
                .read("namespace", &namespace, parse_namespace)?
                .unwrap_or_else(|| "nxx".to_owned()),
            partitions: given.number("partitions", 1, PARTITIONS_MAX)?,
            public_url: given.read("public-url", "an http:// or https:// address", parse_public_url)?,
            trusted_proxies: trusted_proxies(&given)?,
            max_requests_per_second: given
                .number("max-requests-per-second", 0, u32::MAX)?
                .filter(|rate| *rate > 0),
            drain: Duration::from_secs(given.number("drain-seconds", 0, 3600)?.unwrap_or(5)),
            log_level: given.read("log-level", LogLevel::EXPECTED, LogLevel::parse)?.unwrap_or_default(),
            log_format: given.read("log-format", "text or json", LogFormat::parse)?.unwrap_or_default(),
            admin_key: admin_key(&given)?,
            jwt_secret: given.text("jwt-secret")?,
            jwt_previous_secrets: given.items("jwt-previous-secrets").map(str::to_owned).collect(),
            limits: limits(&given)?,
            warnings: sources::misspelt_variables(),
        })
    }
}

/// Reads a small text file, less the byte order mark that some editors add.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= FILE_BYTES_MAX, "it is larger than {} MiB", FILE_BYTES_MAX >> 20);
    let text = str::from_utf8(&bytes).map_err(|_| anyhow::anyhow!("it is not UTF-8 text"))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn parse_namespace(text: &str) -> Option<String> {
    let is_valid = text.len() <= NAMESPACE_BYTES_MAX
        && text.starts_with(|first: char| first.is_ascii_lowercase())
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'));
    is_valid.then(|| text.to_owned())
}

fn parse_public_url(text: &str) -> Option<String> {
    let is_base = |url: &Url| url.query().is_none() && url.fragment().is_none();
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https") && is_base(url))?;
    Some(url.as_str().trim_end_matches('/').to_owned())
}

fn trusted_proxies(given: &Given) -> Result<Vec<IpNet>> {
    let parse = |item: &str| {
        item.parse().or_else(|_| item.parse::<IpAddr>().map(IpNet::from)).map_err(|_| {
            given.refuse(
                "trusted-proxy",
                format!("must be an IP address or a network like 10.0.0.0/8, not `{item}`"),
            )
        })
    };
    given.items("trusted-proxy").map(parse).collect()
}

fn admin_key(given: &Given) -> Result<Option<String>> {
    let key = given.text("admin-key")?.map(|key| key.trim().to_owned());
    if key.as_ref().is_some_and(|key| key.is_empty() || !key.bytes().all(|byte| byte.is_ascii_graphic())) {
        return Err(given.refuse("admin-key", "goes in an HTTP header, so it must be ASCII with no spaces"));
    }
    Ok(key)
}

fn limits(given: &Given) -> Result<Limits> {
    let mut limits = table::default_limits();
    for (key, value) in &mut limits {
        // The general ceiling keeps sums and multiples of limits far from overflow.
        let max = if key == "max-json-depth" { Limits::JSON_DEPTH_CEILING } else { i32::MAX as usize };
        if let Some(number) = given.number(key, 1, max)? {
            *value = number.into();
        }
    }
    Ok(serde_json::from_value(limits.into())?)
}
