//! The databases and brokers: the shared ones, and sets of a scenario's own that it may break.

use std::fs::File;
use std::process::Command;

use crate::repository;
use crate::sweeper::Sweeper;

const OWN_PORTS: std::ops::Range<u16> = 25_000..27_000;
const PORTS_PER_SET: usize = 32;

/// A service that `scripts/services` runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// Elasticsearch or OpenSearch.
    Elasticsearch,
    /// RabbitMQ.
    RabbitMq,
    /// A Redis that keeps nothing.
    Redis,
    /// A Redis that persists.
    RedisStreams,
    /// Three masters with replicas.
    RedisCluster,
    /// PostgreSQL.
    Postgres,
}

impl Service {
    fn name(self) -> &'static str {
        match self {
            Self::Elasticsearch => "elasticsearch",
            Self::RabbitMq => "rabbitmq",
            Self::Redis => "redis",
            Self::RedisStreams => "redis-streams",
            Self::RedisCluster => "redis-cluster",
            Self::Postgres => "postgres",
        }
    }

    /// The variable that holds the URL of the shared one.
    pub fn variable(self) -> String {
        format!("NEXXUS_TEST_{}_URL", self.name().to_uppercase().replace('-', "_"))
    }

    /// The URL of the shared one, which a test must never stop or empty.
    pub fn url(self) -> String {
        let variable = self.variable();
        std::env::var(&variable).unwrap_or_else(|_| {
            panic!("{variable} is not set; run scripts/test, or `scripts/services start` and `eval \"$(scripts/services env)\"`")
        })
    }
}

/// Services that belong to one scenario. Dropping them removes them.
pub struct Services {
    port: u16,
    has_tls: bool,
    _sweeper: Sweeper,
}

impl Services {
    /// Starts these services on ports that no other test has.
    pub async fn start(services: &[Service]) -> Self {
        Self::start_set(services, false).await
    }

    /// [`Services::start`], with TLS and passwords. The command `env` names the certificate authority's file.
    pub async fn start_with_tls(services: &[Service]) -> Self {
        Self::start_set(services, true).await
    }

    async fn start_set(services: &[Service], has_tls: bool) -> Self {
        let claim = |port| {
            let lock =
                File::create(std::env::temp_dir().join(format!("nexxus-services-{port}.lock"))).ok()?;
            lock.try_lock().ok().map(|()| (port, lock))
        };
        let (port, lock) = OWN_PORTS.step_by(PORTS_PER_SET).find_map(claim).expect("a free range of ports");
        let sweeper = Sweeper::start(&["services".as_ref(), port.to_string().as_ref()], lock.into());
        let set = Self { port, has_tls, _sweeper: sweeper };
        set.run("reset", services).await;
        set
    }

    /// `scripts/services`, for the set whose first port is `port`.
    pub fn script(port: u16) -> Command {
        let mut command = Command::new(repository().join("scripts/services"));
        command.env("NEXXUS_SERVICES_PORT", port.to_string()).arg("--own");
        command.env_remove("NEXXUS_SERVICES_DIR").env_remove("NEXXUS_SERVICES_TLS");
        command
    }

    /// Runs a command of `scripts/services`, such as `restart` or `reset`, and gives what it printed.
    pub async fn run(&self, command: &str, services: &[Service]) -> String {
        let mut script = tokio::process::Command::from(Self::script(self.port));
        script.env("NEXXUS_SERVICES_TLS", u8::from(self.has_tls).to_string());
        script.arg(command).args(services.iter().map(|service| service.name()));
        let output = script.output().await.expect("scripts/services runs");
        assert!(output.status.success(), "{command} failed: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// The URL of one of them.
    pub async fn url(&self, service: Service) -> String {
        let export = self.run("env", &[service]).await;
        export.split('\'').nth(1).expect("a quoted URL").to_owned()
    }
}
