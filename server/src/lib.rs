//! A self-hosted real-time sync backend, as a library.
//!
//! The stock binaries are a [`Builder`] with nothing replaced. A binary of your own replaces what it likes, and
//! keeps their flags, logs, metrics and graceful shutdown:
//!
//! ```no_run
//! use nexxus::{BoxError, Builder, Program, SettingsProvider, async_trait};
//! use serde_json::{Map, Value};
//!
//! struct Defaults;
//!
//! #[async_trait]
//! impl SettingsProvider for Defaults {
//!     fn name(&self) -> &str {
//!         "defaults"
//!     }
//!
//!     async fn settings(&self) -> Result<Map<String, Value>, BoxError> {
//!         Ok(Map::from_iter([("log-format".to_owned(), "json".into())]))
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     nexxus::block_on(Builder::new().settings_provider(Defaults).run(Program::Serve))
//! }
//! ```
//!
//! The adapters are cargo features, all on by default: `sqlite`, `elasticsearch`, `postgres`, `rabbitmq` and
//! `redis`. The feature `conformance` adds a `conformance` module to [`database`], [`queue`] and [`store`]: the
//! suite that each stock adapter passes.

mod adapters;
mod app_files;
mod builder;
mod command_line;
mod data_folder;
mod greeting;
mod healthcheck;
mod listener;
mod logging;
mod node;
mod process;
mod program;
mod routes;
mod secrets;
mod settings;
mod transports;

pub use async_trait::async_trait;
pub use builder::Builder;
/// Objects, filters, writes and queue messages: the types that the traits speak in.
pub use nexxus_core as core;
/// The [`Database`](database::Database) trait and the stock adapters.
pub use nexxus_database as database;
/// The [`MessageQueue`](queue::MessageQueue) trait and the stock adapters.
pub use nexxus_message_queue as queue;
/// The [`Store`](store::Store) trait and the stock adapters.
pub use nexxus_redis_store as store;
pub use node::Node;
pub use process::block_on;
pub use program::Program;
pub use settings::SettingsProvider;
pub use {serde_json, tokio, tracing, tracing_subscriber};

/// Workers of your own, at four places of the pipeline. A [`Builder`] takes them.
pub mod worker {
    pub use nexxus_workers::{
        ChangeWorker, EventWorker, Flow, FrameWorker, Payload, Verdict, WorkerOptions, WriteWorker,
    };
}

/// A transport of your own, beside WebSocket, SSE and MQTT. A [`Builder`] takes it.
pub mod transport {
    pub use nexxus_workers::{Closed, Frame, Gateway, Session, Transport};
}

/// Any error. Its text names the cause.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
