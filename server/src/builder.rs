//! Puts a server together from stock parts and the user's own.

use std::ffi::OsString;
use std::process::ExitCode;
use std::sync::Arc;

use clap::ArgMatches;
use futures_util::future::BoxFuture;
use nexxus_database::Database;
use nexxus_message_queue::MessageQueue;
use nexxus_redis_store::Store;
use nexxus_workers::Extensions;
use tracing_subscriber::{Layer, Registry};

use crate::adapters::CustomAdapters;
use crate::logging::{self, LogLayer};
use crate::settings::{self, Settings};
use crate::transport::Transport;
use crate::worker::{ChangeWorker, EventWorker, FrameWorker, WorkerOptions, WriteWorker};
use crate::{BoxError, Node, Program, SettingsProvider, command_line, process};

/// A server to be. Each part that is not replaced is chosen by the settings, as in the stock binaries.
#[derive(Default)]
#[must_use = "nothing happens until `run` or `start`"]
pub struct Builder {
    adapters: CustomAdapters,
    settings_providers: Vec<Box<dyn SettingsProvider>>,
    log_layers: Vec<LogLayer>,
    extensions: Extensions,
}

impl Builder {
    /// A server of stock parts.
    pub fn new() -> Self {
        Self::default()
    }

    /// Stores objects in `database`, whatever `database-url` says.
    pub fn database(mut self, database: Arc<dyn Database>) -> Self {
        self.adapters.database = Some(database);
        self
    }

    /// Joins the roles by `queue`, whatever `queue-url` says.
    pub fn queue(mut self, queue: Arc<dyn MessageQueue>) -> Self {
        self.adapters.queue = Some(queue);
        self
    }

    /// Keeps subscriptions, leases and receipts in `store`, whatever `redis-url` says.
    pub fn store(mut self, store: Arc<dyn Store>) -> Self {
        self.adapters.store = Some(store);
        self
    }

    /// Has `worker` validate, enrich or reject writes. It runs in the writer, after those that were added earlier.
    pub fn before_writer(mut self, options: impl Into<WorkerOptions>, worker: impl WriteWorker) -> Self {
        self.extensions.add_before_writer(options.into(), worker);
        self
    }

    /// Has `worker` react to applied writes. It runs in one writer at a time, and every writer must have it.
    pub fn after_writer(mut self, options: impl Into<WorkerOptions>, worker: impl ChangeWorker) -> Self {
        self.extensions.add_after_writer(options.into(), worker);
        self
    }

    /// Has `worker` drop or throttle transient events. It runs in the transport manager.
    pub fn before_transport_manager(
        mut self,
        options: impl Into<WorkerOptions>,
        worker: impl EventWorker,
    ) -> Self {
        self.extensions.add_before_manager(options.into(), worker);
        self
    }

    /// Has `worker` format the frames of `transport`: `websocket`, `sse`, `mqtt` or one of your own.
    ///
    /// A transport has one such worker at most.
    pub fn before_transport(
        mut self,
        transport: &str,
        options: impl Into<WorkerOptions>,
        worker: impl FrameWorker,
    ) -> Self {
        self.extensions.add_before_transport(transport, options.into(), worker);
        self
    }

    /// Serves `transport` beside the stock ones, in the programs that hold connections.
    pub fn transport(mut self, transport: impl Transport) -> Self {
        self.extensions.transports.push(Arc::new(transport));
        self
    }

    /// Adds a source of settings. Of two that give the same key, the one added first wins.
    pub fn settings_provider(mut self, provider: impl SettingsProvider) -> Self {
        self.settings_providers.push(Box::new(provider));
        self
    }

    /// Sends the events that pass `log-level` to `layer` as well as to stderr.
    ///
    /// A process sets its logging up once, so only its first node can have layers.
    pub fn log_layer(mut self, layer: impl Layer<Registry> + Send + Sync) -> Self {
        self.log_layers.push(layer.boxed());
        self
    }

    /// Behaves as the stock binary of `program`: reads the command line, prints the address, serves until
    /// SIGTERM or Ctrl-C, and reports any error on stderr.
    pub async fn run(self, program: Program) -> ExitCode {
        self.run_boxed(program).await
    }

    /// An `async fn` is compiled in the crate that polls it. Behind a box, the server is compiled once for all binaries.
    #[inline(never)]
    fn run_boxed(self, program: Program) -> BoxFuture<'static, ExitCode> {
        Box::pin(command_line::run(self, program))
    }

    /// Starts a node inside a larger program or a test, with `flags` such as `["--port", "0"]` in place of the
    /// command line. It reads the environment, prints nothing and leaves signals alone.
    pub async fn start(
        self,
        program: Program,
        flags: impl IntoIterator<Item = impl Into<OsString> + Clone>,
    ) -> Result<Node, BoxError> {
        let command = settings::with_flags(clap::Command::new(program.name()), program).no_binary_name(true);
        let flags = command.try_get_matches_from(flags)?;
        process::choose_tls_provider();
        self.start_with(program, &flags).await.map_err(|error| format!("{error:#}").into())
    }

    pub(crate) async fn settings(&self, program: Program, flags: &ArgMatches) -> anyhow::Result<Settings> {
        Settings::load(program, flags, &self.settings_providers).await
    }

    pub(crate) async fn start_with(mut self, program: Program, flags: &ArgMatches) -> anyhow::Result<Node> {
        let settings = self.settings(program, flags).await?;
        self.extensions.check().map_err(anyhow::Error::msg)?;
        self.extensions.webhooks = settings.webhooks.clone();
        logging::start(&settings.log_level, settings.log_format, self.log_layers)?;
        for warning in &settings.warnings {
            tracing::warn!("{warning}");
        }
        process::raise_open_file_limit();
        Node::start(program, &settings, self.adapters, Arc::new(self.extensions)).await
    }
}
