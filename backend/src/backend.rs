//! One node's share of everything, put together and started.

use std::sync::Arc;
use std::time::Duration;

use nexxus_core::{Limits, NodeId};
use nexxus_database::Database;
use nexxus_message_queue::MessageQueue;
use nexxus_redis_store::Store;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::auth::{self, Auth};
use crate::intake::Intake;
use crate::mail::Mailroom;
use crate::members::Members;
use crate::{Catalog, DeadLetters, Stats, Table, random};

const PARTITIONS_DEFAULT: u32 = 16;
const PING_TIMEOUT: Duration = Duration::from_secs(3);

/// Why a node could not start.
pub type StartError = Box<dyn std::error::Error + Send + Sync>;

/// A part that a node plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Role {
    /// Answers REST requests, and looks after apps.
    Api,
    /// Applies queued writes.
    Writer,
    /// Matches changes to subscriptions.
    TransportManager,
    /// Holds clients' connections.
    Transport,
}

impl Role {
    /// The role as queues, logs and the admin routes spell it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Api => "api",
            Self::Writer => "writer",
            Self::TransportManager => "transport-manager",
            Self::Transport => "transport",
        }
    }
}

/// What a node is started with.
pub struct Config {
    /// Where objects are stored.
    pub database: Arc<dyn Database>,
    /// How roles reach each other.
    pub queue: Arc<dyn MessageQueue>,
    /// The short-lived shared state.
    pub store: Arc<dyn Store>,
    /// The parts that this node plays.
    pub roles: Vec<Role>,
    /// The limits on callers.
    pub limits: Limits,
    /// The partition count. A namespace keeps the one that it began with, and refuses another.
    pub partitions: Option<u32>,
    /// Whether some worker reacts to every applied write.
    pub has_side_effect_workers: bool,
    /// The secrets for sign-in.
    pub auth: auth::Secrets,
}

#[derive(Serialize, Deserialize)]
struct Layout {
    partitions: u32,
}

/// What the roles of one node share.
pub struct Backend {
    /// Where objects are stored.
    pub database: Arc<dyn Database>,
    /// How roles reach each other.
    pub queue: Arc<dyn MessageQueue>,
    /// The short-lived shared state.
    pub store: Arc<dyn Store>,
    /// This process.
    pub node: NodeId,
    /// The parts that it plays.
    pub roles: Vec<Role>,
    /// The limits on callers.
    pub limits: Limits,
    /// How many queues each stage of the pipeline has.
    pub partitions: u32,
    /// The apps.
    pub catalog: Arc<Catalog>,
    /// Users, devices and keys.
    pub auth: Arc<Auth>,
    /// Messages that could not be handled.
    pub dead_letters: DeadLetters,
    /// What this node has done.
    pub stats: Arc<Stats>,
    pub(crate) intake: Intake,
    pub(crate) mailroom: Mailroom,
    pub(crate) members: Members,
    stopped: CancellationToken,
}

impl Backend {
    /// Prepares the built-in collections, opens the node's inbox and joins the other nodes.
    pub async fn start(config: Config) -> Result<Arc<Self>, StartError> {
        let Config { database, queue, store, roles, limits, partitions, has_side_effect_workers, auth } =
            config;
        let partitions = settle_partitions(&database, partitions).await?;
        let (stats, stopped) = (Arc::<Stats>::default(), CancellationToken::new());
        let catalog = Arc::new(Catalog::open(&database).await?);
        let backend = Arc::new(Self {
            node: random::id(),
            auth: Auth::start(&database, &queue, &store, &catalog, &limits, auth, stopped.clone()).await?,
            dead_letters: DeadLetters::open(&database, stats.clone()).await?,
            intake: Intake::open(&database, partitions, has_side_effect_workers).await?,
            mailroom: Mailroom::new(roles.contains(&Role::Transport)),
            members: Members::default(),
            database,
            queue,
            store,
            roles,
            limits,
            partitions,
            catalog,
            stats,
            stopped,
        });

        let inbox = backend.queue.inbox(&backend.node).await?;
        backend.heartbeat().await?;
        backend.spawn(backend.clone().read_mail(inbox));
        backend.spawn(backend.clone().keep_lease());
        backend.spawn(backend.catalog.clone().keep_fresh());
        for partition in 0..partitions {
            backend.spawn(backend.clone().drain_outbox(partition));
        }
        if backend.roles.contains(&Role::Api) {
            backend.spawn(backend.clone().keep_up());
        }
        Ok(backend)
    }

    /// Runs `task` until it ends or [`Backend::stop`] is called.
    pub fn spawn(
        &self,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> tokio::task::JoinHandle<Option<()>> {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task))
    }

    /// Ends the background tasks. Call it last, after the roles have drained.
    pub async fn stop(&self) {
        self.leave().await;
        self.stopped.cancel();
    }

    /// Asks each service whether it answers: `database`, `queue` and `redis`, each with the cause if not.
    pub async fn readiness(&self) -> [(&'static str, Result<(), String>); 3] {
        async fn check<E: ToString>(ping: impl Future<Output = Result<(), E>>) -> Result<(), String> {
            let answer =
                tokio::time::timeout(PING_TIMEOUT, ping).await.map_err(|_| "no answer in time".to_owned())?;
            answer.map_err(|error| error.to_string())
        }
        let (database, queue, store) =
            tokio::join!(check(self.database.ping()), check(self.queue.ping()), check(self.store.ping()));
        let queue = queue.and_then(|()| {
            self.mailroom.is_open().then_some(()).ok_or_else(|| "this node's inbox is not open".to_owned())
        });
        [("database", database), ("queue", queue), ("redis", store)]
    }
}

/// The count decides which queue carries an object, so two counts at once would break the order of its writes.
async fn settle_partitions(database: &Arc<dyn Database>, wanted: Option<u32>) -> Result<u32, StartError> {
    let table = Table::<Layout>::open(database, "_layout", []).await?;
    loop {
        match table.get("layout").await?.map(|row| row.value.partitions) {
            Some(stored) if wanted.is_none_or(|wanted| wanted == stored) => return Ok(stored),
            Some(stored) => {
                return Err(format!(
                    "this namespace has {stored} partitions, and that cannot change; leave `partitions` unset"
                )
                .into());
            }
            None => {
                _ = table
                    .put("layout", None, &Layout { partitions: wanted.unwrap_or(PARTITIONS_DEFAULT).max(1) })
                    .await?
            }
        }
    }
}
