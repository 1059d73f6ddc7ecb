//! Connections, their time-outs and their errors.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use deadpool_postgres::{Manager, Object, PoolError, Runtime};
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::connect::explain;
use crate::{Error, Result};

pub(super) const TIMEOUT: Duration = Duration::from_secs(60);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// An error that does not name the service yet.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error(transparent)]
    Driver(#[from] tokio_postgres::Error),
    #[error("{0}")]
    Data(String),
}

pub(super) struct Pool {
    pool: deadpool_postgres::Pool,
    config: Config,
    tls: MakeRustlsConnect,
    /// The service and its addresses, without credentials.
    name: String,
}

impl Pool {
    pub fn new(url: &str, size: usize) -> Result<Self> {
        let config = parse(url)?;
        let mut roots = rustls::RootCertStore::empty();
        if config.get_ssl_mode() != SslMode::Disable {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        #[allow(deprecated, reason = "the other drivers bring ring as their provider too")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::Invalid(format!("PostgreSQL: {error}")))?;
        Self::build(
            config,
            MakeRustlsConnect::new(tls.with_root_certificates(roots).with_no_client_auth()),
            size,
        )
    }

    /// A further pool to the same server.
    pub fn sibling(&self, size: usize) -> Result<Self> {
        Self::build(self.config.clone(), self.tls.clone(), size)
    }

    fn build(config: Config, tls: MakeRustlsConnect, size: usize) -> Result<Self> {
        let name = format!("PostgreSQL at {}", addresses(&config));
        let pool = deadpool_postgres::Pool::builder(Manager::new(config.clone(), tls.clone()))
            .max_size(size)
            .runtime(Runtime::Tokio1)
            .wait_timeout(Some(TIMEOUT))
            .create_timeout(Some(CONNECT_TIMEOUT))
            .build()
            .map_err(|error| Error::Invalid(format!("{name}: {error}")))?;
        Ok(Self { pool, config, tls, name })
    }

    pub async fn session(&self) -> Result<Session<'_>> {
        match self.pool.get().await {
            Ok(connection) => Ok(Session { pool: self, connection: Some(connection), is_busy: false.into() }),
            Err(PoolError::Backend(error)) => Err(self.unavailable(&explain(&error))),
            Err(error) => Err(self.unavailable(&error.to_string())),
        }
    }

    fn error(&self, failure: &Failure) -> Error {
        // Bad data, a bad statement or a limit. Anything else can pass, a missing right included.
        let is_lasting = |code: &SqlState| {
            ["22", "23", "42", "54"].iter().any(|class| code.code().starts_with(class))
                && *code != SqlState::INSUFFICIENT_PRIVILEGE
        };
        match failure {
            Failure::Driver(error) if !error.code().is_some_and(is_lasting) => {
                self.unavailable(&explain(error))
            }
            failure => Error::Invalid(format!("{}: {}", self.name, explain(failure))),
        }
    }

    fn unavailable(&self, cause: &str) -> Error {
        Error::Unavailable(format!("{}: {cause}", self.name))
    }
}

/// One connection, for one call.
pub(super) struct Session<'a> {
    pool: &'a Pool,
    connection: Option<Object>,
    is_busy: AtomicBool,
}

impl Session<'_> {
    /// Runs `work`, which uses this session.
    pub async fn within<T>(
        &self,
        timeout: Duration,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T> {
        self.is_busy.store(true, Relaxed);
        let late = |_| self.pool.unavailable(&format!("no answer within {} s", timeout.as_secs()));
        let done =
            tokio::time::timeout(timeout, work).await.map_err(late)?.map_err(|it| self.pool.error(&it))?;
        self.is_busy.store(false, Relaxed);
        Ok(done)
    }
}

impl std::ops::Deref for Session<'_> {
    type Target = Client;

    fn deref(&self) -> &Client {
        self.connection.as_ref().expect("only a drop takes the connection")
    }
}

impl Drop for Session<'_> {
    /// A connection whose call failed or was given up may be stuck, or lead to what is now a standby.
    fn drop(&mut self) {
        let Some(connection) = self.connection.take_if(|_| self.is_busy.load(Relaxed)) else { return };
        let (statement, tls) = (Object::take(connection).cancel_token(), self.pool.tls.clone());
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(
                async move { tokio::time::timeout(CONNECT_TIMEOUT, statement.cancel_query(tls)).await },
            );
        }
    }
}

fn parse(url: &str) -> Result<Config> {
    // The text is never quoted: a password with a reserved character can end up in any part of a URL.
    let malformed = || {
        let form = "postgres://[user[:password]@]host[:port]/database[?sslmode=require]";
        Error::Invalid(format!(
            "a PostgreSQL URL is {form}, with the password percent-encoded and known options only"
        ))
    };
    // Every TLS connection is verified, so the driver's `require` is already the strictest mode.
    let known =
        url.replace("sslmode=verify-full", "sslmode=require").replace("sslmode=verify-ca", "sslmode=require");
    let mut config: Config = known.parse().map_err(|_| malformed())?;
    if url.matches('@').count() > 1 || config.get_hosts().is_empty() {
        return Err(malformed());
    }
    // Packaged servers offer a self-signed certificate, which protects nothing on loopback.
    let is_local = |host: &Host| match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        }
        #[cfg(unix)]
        Host::Unix(_) => true,
    };
    if !url.contains("sslmode=") && config.get_hosts().iter().all(is_local) {
        config.ssl_mode(SslMode::Disable);
    }
    if config.get_application_name().is_none() {
        config.application_name("nexxus");
    }
    Ok(config)
}

fn addresses(config: &Config) -> String {
    let ports = config.get_ports();
    let address = |(at, host): (usize, &Host)| match host {
        Host::Tcp(name) => format!("{name}:{}", ports.get(at).or(ports.first()).unwrap_or(&5432)),
        #[cfg(unix)]
        Host::Unix(folder) => folder.display().to_string(),
    };
    config.get_hosts().iter().enumerate().map(address).collect::<Vec<_>>().join(", ")
}
