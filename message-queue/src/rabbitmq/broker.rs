//! Connections to RabbitMQ, and the time-out on every exchange with it.

use std::sync::Arc;
use std::time::Duration;

use lapin::options::ConfirmSelectOptions;
use lapin::uri::AMQPUri;
use lapin::{Channel, Connection, ConnectionProperties};
use nexxus_connections::Redial;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::{Error, Result};

/// RabbitMQ closes a connection that has been silent for two to three times this, which frees its queues.
const HEARTBEAT_SECONDS: u16 = 3;
const CALL_TIMEOUT: Duration = Duration::from_secs(8);
const CHANNELS_MAX: usize = 128;

/// Where the broker is.
#[derive(Clone)]
pub(super) struct Broker(Arc<AMQPUri>);

impl Broker {
    pub fn parse(url: &str) -> Result<Self> {
        // The parser's own message could repeat a piece of the password.
        let mut uri: AMQPUri = url.parse().map_err(|_| {
            let form = "a RabbitMQ URL looks like amqp://user:password@host:5672/vhost, or amqps://… for TLS, \
                        with special characters percent-encoded";
            Error::Invalid(form.to_owned())
        })?;
        uri.query.heartbeat.get_or_insert(HEARTBEAT_SECONDS);
        // To the letter, a final slash names a virtual host with no name, which nobody means.
        if uri.vhost.is_empty() {
            uri.vhost = "/".to_owned();
        }
        Ok(Self(Arc::new(uri)))
    }

    pub fn describe(&self, cause: impl std::fmt::Display) -> String {
        format!("RabbitMQ at {}:{}: {cause}", self.0.authority.host, self.0.authority.port)
    }

    pub fn unavailable(&self, cause: impl std::fmt::Display) -> Error {
        Error::Unavailable(self.describe(cause))
    }

    pub async fn call<T>(&self, work: impl Future<Output = lapin::Result<T>>) -> Result<T> {
        let result = tokio::time::timeout(CALL_TIMEOUT, work).await;
        result.map_err(|_| self.unavailable("no answer in time"))?.map_err(|error| self.unavailable(error))
    }

    pub async fn dial(&self, purpose: &str) -> Result<Connection> {
        let properties =
            ConnectionProperties::default().with_connection_name(format!("nexxus {purpose}").into());
        self.call(Connection::connect_uri((*self.0).clone(), properties)).await
    }
}

/// A connection that is made again when it is found dead. Heartbeats find one that has stalled.
pub(super) struct Line {
    broker: Broker,
    purpose: &'static str,
    session: Redial<Session>,
    lendable: Semaphore,
}

struct Session {
    connection: Connection,
    idle: Mutex<Vec<Channel>>,
}

impl Line {
    pub fn new(broker: &Broker, purpose: &'static str) -> Self {
        Self {
            broker: broker.clone(),
            purpose,
            session: Redial::default(),
            lendable: Semaphore::new(CHANNELS_MAX),
        }
    }

    /// A new channel, which closes when it is dropped.
    pub async fn channel(&self) -> Result<Channel> {
        let session = self.session().await?;
        self.broker.call(session.connection.create_channel()).await
    }

    /// Lends `work` a channel with confirms. It has it alone, since lapin can pin a returned message on the wrong one
    /// of several confirms. After a failure the channel is closed.
    pub async fn with_channel<T, F: Future<Output = lapin::Result<T>>>(
        &self,
        work: impl FnOnce(Channel) -> F,
    ) -> Result<T> {
        let session = self.session().await?;
        if session.connection.status().blocked() {
            return Err(self
                .broker
                .unavailable("it is short of memory or disk space, and takes no messages"));
        }
        let lend = async {
            let _permit = self.lendable.acquire().await;
            let idle = session.idle.lock().pop().filter(|channel| channel.status().connected());
            let channel = match idle {
                Some(channel) => channel,
                None => {
                    let channel = session.connection.create_channel().await?;
                    channel.confirm_select(ConfirmSelectOptions::default()).await?;
                    channel
                }
            };
            let value = work(channel.clone()).await?;
            session.idle.lock().push(channel);
            Ok(value)
        };
        self.broker.call(lend).await
    }

    async fn session(&self) -> Result<Arc<Session>> {
        let dial = || async {
            let connection = self.broker.dial(self.purpose).await.map_err(|error| error.to_string())?;
            Ok(Session { connection, idle: Mutex::default() })
        };
        let is_alive = |session: &Session| session.connection.status().connected();
        self.session.get(is_alive, dial).await.map_err(Error::Unavailable)
    }
}
