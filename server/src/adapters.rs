//! Chooses each adapter: the user's own, else the one that a URL names, else the in-process one.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use nexxus_database::Database;
use nexxus_message_queue::MessageQueue;
use nexxus_redis_store::Store;

use crate::Program;
use crate::settings::Settings;

/// The adapters that the user brought.
#[derive(Default)]
pub(crate) struct CustomAdapters {
    pub database: Option<Arc<dyn Database>>,
    pub queue: Option<Arc<dyn MessageQueue>>,
    pub store: Option<Arc<dyn Store>>,
}

enum Choice<T: ?Sized> {
    Custom(Arc<T>),
    Url(String),
    InProcess(PathBuf),
}

impl<T: ?Sized> Choice<T> {
    fn new(custom: Option<Arc<T>>, url: &Option<String>, file: PathBuf) -> Self {
        custom.map(Self::Custom).or_else(|| url.clone().map(Self::Url)).unwrap_or(Self::InProcess(file))
    }

    fn is_in_process(&self) -> bool {
        matches!(self, Self::InProcess(_))
    }
}

/// The adapters of a node, chosen and not yet opened.
pub(crate) struct Adapters {
    database: Choice<dyn Database>,
    queue: Choice<dyn MessageQueue>,
    store: Choice<dyn Store>,
    namespace: String,
}

type Opened = (Arc<dyn Database>, Arc<dyn MessageQueue>, Arc<dyn Store>);

impl Adapters {
    pub fn choose(program: Program, settings: &Settings, custom: CustomAdapters) -> Result<Self> {
        let file = |name| settings.data.join(name);
        let adapters = Self {
            database: Choice::new(custom.database, &settings.database_url, file("database.sqlite")),
            queue: Choice::new(custom.queue, &settings.queue_url, file("queue.sqlite")),
            store: Choice::new(custom.store, &settings.redis_url, file("store.sqlite")),
            namespace: settings.namespace.clone(),
        };
        let missing = adapters.missing_urls();
        ensure!(
            program == Program::Serve || missing.is_empty(),
            "{} is one role of a cluster, so it cannot run on an in-process adapter. Set {}, or run `nexxus serve`",
            program.name(),
            missing.join(", ")
        );
        Ok(adapters)
    }

    /// Whether some of the state is in this process, which is then the only node.
    pub fn is_embedded(&self) -> bool {
        !self.missing_urls().is_empty()
    }

    pub fn has_in_process_queue(&self) -> bool {
        self.queue.is_in_process()
    }

    fn missing_urls(&self) -> Vec<&'static str> {
        let settings = [
            (self.database.is_in_process(), "--database-url (NEXXUS_DATABASE_URL)"),
            (self.queue.is_in_process(), "--queue-url (NEXXUS_QUEUE_URL)"),
            (self.store.is_in_process(), "--redis-url (NEXXUS_REDIS_URL)"),
        ];
        settings.into_iter().filter_map(|(is_missing, name)| is_missing.then_some(name)).collect()
    }

    /// Opens all three, and names every one that fails.
    pub async fn open(self) -> Result<Opened> {
        let namespace = &self.namespace;
        let database = async {
            match self.database {
                Choice::Custom(database) => Ok(database),
                Choice::Url(url) => nexxus_database::connect(&url, namespace).await,
                #[cfg(feature = "sqlite")]
                Choice::InProcess(file) => nexxus_database::open_sqlite(&file).await,
                #[cfg(not(feature = "sqlite"))]
                Choice::InProcess(_) => Err(nexxus_database::Error::Invalid(
                    "this build has no SQLite; set --database-url".to_owned(),
                )),
            }
            .context("could not open the database")
        };
        let queue = async {
            match self.queue {
                Choice::Custom(queue) => Ok(queue),
                Choice::Url(url) => nexxus_message_queue::connect(&url, namespace).await,
                Choice::InProcess(file) => nexxus_message_queue::open_local(&file).await,
            }
            .context("could not open the queue")
        };
        let store = async {
            match self.store {
                Choice::Custom(store) => Ok(store),
                Choice::Url(urls) => nexxus_redis_store::connect(&urls, namespace).await,
                Choice::InProcess(file) => nexxus_redis_store::open_local(&file).await,
            }
            .context("could not open the subscription store")
        };
        match tokio::join!(database, queue, store) {
            (Ok(database), Ok(queue), Ok(store)) => Ok((database, queue, store)),
            (database, queue, store) => {
                let failures = [database.err(), queue.err(), store.err()].into_iter().flatten();
                bail!(failures.map(|error| format!("{error:#}")).collect::<Vec<_>>().join("\n"))
            }
        }
    }
}
