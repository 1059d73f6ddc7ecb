//! A link to one Redis or to a cluster. Errors are text that names the address and never the password.
//!
//! A cluster may run a command twice, when a node fails while answering it.

use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionInfo, ErrorKind, FromRedisValue, IntoConnectionInfo,
    RedisError, RedisResult, ServerErrorKind, ToRedisArgs,
};

use crate::Redial;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const CALL_TIMEOUT: Duration = Duration::from_secs(4);
/// Enough to follow a slot that moves. A longer outage is the caller's to wait for.
const CLUSTER_RETRIES: u32 = 3;

/// A script. It must name every key that it touches in `KEYS`, and those must share a hash tag.
pub struct Lua {
    source: String,
    hash: String,
}

impl Lua {
    /// Joins `parts` into one script.
    pub fn new(parts: &[&str]) -> Self {
        let source = parts.join("\n");
        Self { hash: redis::Script::new(&source).get_hash().to_owned(), source }
    }
}

enum Target {
    Single(Box<Client>),
    Cluster(Box<ClusterClient>),
}

enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

/// Runs commands, many at once, each with a time-out.
pub struct RedisLink {
    target: Arc<Target>,
    addresses: String,
    connection: Redial<Connection>,
}

impl RedisLink {
    /// Reads `urls`, parted by commas, without connecting. Several mean a cluster.
    fn parse(urls: &str, is_cluster: bool) -> Result<Self, String> {
        // The driver's own message could repeat a piece of the password.
        let invalid = |_| {
            "a Redis URL looks like redis://user:password@host:6379, or rediss://… for TLS, \
             with special characters percent-encoded"
                .to_owned()
        };
        let tcp = TcpSettings::default().set_nodelay(true);
        let node = |url: &str| Ok(url.trim().into_connection_info()?.set_tcp_settings(tcp.clone()));
        let nodes: Vec<ConnectionInfo> =
            urls.split(',').map(node).collect::<RedisResult<_>>().map_err(invalid)?;
        let addresses = nodes.iter().map(|node| node.addr().to_string()).collect::<Vec<_>>().join(", ");
        let target = if is_cluster || nodes.len() > 1 {
            let builder = ClusterClient::builder(nodes).tcp_settings(tcp).connection_timeout(CONNECT_TIMEOUT);
            builder
                .retries(CLUSTER_RETRIES)
                .min_retry_wait(10)
                .max_retry_wait(200)
                .build()
                .map(Box::new)
                .map(Target::Cluster)
        } else {
            Client::open(nodes[0].clone()).map(Box::new).map(Target::Single)
        };
        let target = Arc::new(target.map_err(|error| format!("Redis at {addresses}: {error}"))?);
        Ok(Self { target, addresses, connection: Redial::default() })
    }

    /// Connects to `urls`, parted by commas. Several mean a cluster, and so does one that is a node of a cluster.
    ///
    /// The outer error is a URL that cannot be read; the inner one, a Redis that does not answer.
    pub async fn open(urls: &str) -> Result<Result<Self, String>, String> {
        let mut link = Self::parse(urls, false)?;
        if !link.is_cluster() {
            let info = link.query::<String>(redis::cmd("INFO").arg("cluster")).await;
            if info.is_ok_and(|info| info.contains("cluster_enabled:1")) {
                link = Self::parse(urls, true)?;
            }
        }
        Ok(link.ping("").await.map(|()| link))
    }

    /// A link to the same Redis with a connection of its own, for commands that block.
    pub fn another(&self) -> Self {
        Self { target: self.target.clone(), addresses: self.addresses.clone(), connection: Redial::default() }
    }

    /// Whether keys with different hash tags need separate calls.
    pub fn is_cluster(&self) -> bool {
        matches!(*self.target, Target::Cluster(_))
    }

    /// Succeeds if the node that would hold `key` serves it. A `PING` would fail while any replica is away.
    pub async fn ping(&self, key: &str) -> Result<(), String> {
        self.query::<u64>(redis::cmd("EXISTS").arg(key)).await.map(drop)
    }

    /// Runs one command.
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, String> {
        self.call(command).await?.map_err(|error| self.describe(error))
    }

    /// Runs a script, sending its text only to a node that lacks it.
    pub async fn run<T: FromRedisValue>(
        &self,
        lua: &Lua,
        keys: &[String],
        arguments: impl ToRedisArgs,
    ) -> Result<T, String> {
        let command = move |name: &str, script: &str| {
            let mut command = redis::cmd(name);
            command.arg(script).arg(keys.len()).arg(keys).arg(&arguments);
            command
        };
        match self.call(&command("EVALSHA", &lua.hash)).await? {
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {}
            result => return result.map_err(|error| self.describe(error)),
        }
        self.query(&command("EVAL", &lua.source)).await
    }

    /// Says which Redis `cause` is about.
    pub fn describe(&self, cause: impl std::fmt::Display) -> String {
        format!("Redis at {}: {cause}", self.addresses)
    }

    async fn call<T: FromRedisValue>(&self, command: &Cmd) -> Result<RedisResult<T>, String> {
        let connection = self.connection.get(|_| true, || self.dial()).await?;
        let query = async {
            match &*connection {
                Connection::Single(single) => command.query_async(&mut single.clone()).await,
                Connection::Cluster(cluster) => command.query_async(&mut cluster.clone()).await,
            }
        };
        let Ok(result) = tokio::time::timeout(CALL_TIMEOUT, query).await else {
            self.connection.discard(&connection);
            return Err(self.describe("no answer in time"));
        };
        // A cluster's driver mends its own connections. A lone Redis that is read-only has been failed over.
        let is_useless = |error: &RedisError| {
            error.is_io_error()
                || error.is_unrecoverable_error()
                || error.kind() == ErrorKind::Server(ServerErrorKind::ReadOnly)
        };
        if !self.is_cluster() && result.as_ref().is_err_and(is_useless) {
            self.connection.discard(&connection);
        }
        Ok(result)
    }

    async fn dial(&self) -> Result<Connection, String> {
        let connect = async {
            match &*self.target {
                Target::Single(client) => {
                    let config =
                        AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
                    client.get_multiplexed_async_connection_with_config(&config).await.map(Connection::Single)
                }
                Target::Cluster(client) => client.get_async_connection().await.map(Connection::Cluster),
            }
        };
        // A cluster's driver waits out one silent node before it goes on with the others.
        let limit = if self.is_cluster() { CONNECT_TIMEOUT * 3 } else { CONNECT_TIMEOUT };
        let result = tokio::time::timeout(limit, connect).await;
        result.map_err(|_| self.describe("no answer in time"))?.map_err(|error| self.describe(error))
    }
}
