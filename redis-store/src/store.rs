//! The contract of the store: who listens to what, who is connected where, who is alive, receipts and counters.
//!
//! The store may forget anything at any time, or a shard its last writes. It must never hide that: a node learns
//! of it from [`Store::update_routes`], and a reader of routes gets a fresh start from [`Store::routes_since`].

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use nexxus_core::{AppId, ConnectionId, DeviceId, Filter, NodeId, RouteKey, StoredReceipt, Topic};

/// The result of a store call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The text names the service and never holds a password.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The store is away. A change may or may not have happened.
    #[error("{0}")]
    Unavailable(String),
    /// Trying again will not help: the settings are wrong.
    #[error("{0}")]
    Invalid(String),
}

impl From<Error> for nexxus_core::Error {
    /// Logs the cause, which may name internal addresses, and gives what a caller may be told.
    fn from(error: Error) -> Self {
        tracing::warn!(%error, "a store call failed");
        nexxus_core::Code::Unavailable.error("Redis is unavailable").retry_after(1)
    }
}

/// One step in what a node listens to on one topic. With nothing to add or remove, it is a heartbeat.
#[derive(Clone, Debug)]
pub struct RouteUpdate {
    /// The `stamp` of the node's last step. `None` starts afresh, dropping whatever the store has of the node here.
    pub previous: Option<u64>,
    /// A number that names the state after this step. A heartbeat repeats `previous`.
    pub stamp: u64,
    /// Routes to add. Adding one that is there does no harm.
    pub add: Vec<(RouteKey, Arc<Filter>)>,
    /// Routes to remove; none is also in `add`.
    pub remove: Vec<RouteKey>,
    /// How long the node's routes on this topic last without another step.
    pub ttl: Duration,
}

/// One change to the routes of a topic.
#[derive(Clone, Debug, PartialEq)]
pub enum RouteChange {
    /// The node listens to this route. It may be told more than once.
    Added(NodeId, RouteKey, Arc<Filter>),
    /// The node no longer listens to this route, if it ever did.
    Removed(NodeId, RouteKey),
    /// The node listens to nothing on this topic any more.
    NodeGone(NodeId),
}

/// How far a reader has followed a topic. Only the adapter reads it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouteCursor(pub String);

/// What a reader must do to be up to date.
#[derive(Clone, Debug, PartialEq)]
pub struct RouteDelta {
    /// Whether to forget every route before applying `changes`.
    pub reset: bool,
    /// The changes, in order.
    pub changes: Vec<RouteChange>,
    /// What to pass next time.
    pub cursor: RouteCursor,
}

/// One open connection of a device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Presence {
    /// The device's app.
    pub app: AppId,
    /// The device.
    pub device: DeviceId,
    /// The connection.
    pub connection: ConnectionId,
    /// The node that holds it.
    pub node: NodeId,
}

/// A live node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// The node.
    pub node: NodeId,
    /// What it last said of itself, kept as given.
    pub info: String,
}

/// Shared short-lived state. Every method may be called by many tasks at once, has a time-out, and reconnects
/// when needed. Whatever has a `ttl` disappears after it by itself, even if no node is left to clean up.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// Succeeds if the store answers.
    async fn ping(&self) -> Result<()>;

    /// Changes what `node` listens to on `topic`, atomically. An update holds at most about 1,000 routes.
    ///
    /// Gives `false`, changing nothing, if the store does not have the node at `previous` (or already at `stamp`):
    /// routes were lost or have expired, and the node must start afresh and re-snapshot.
    async fn update_routes(&self, topic: &Topic, node: &NodeId, update: RouteUpdate) -> Result<bool>;

    /// Brings a reader up to date with every update of `topic` that returned before this call began.
    ///
    /// The cost follows the changes since `cursor`, not the number of routes. With no cursor, or one that the
    /// store cannot vouch for, the delta is a reset with every route. Expired nodes are reported as gone.
    async fn routes_since(&self, topic: &Topic, cursor: Option<&RouteCursor>) -> Result<RouteDelta>;

    /// Records connections, or renews them, for `ttl`.
    async fn add_presence(&self, presences: &[Presence], ttl: Duration) -> Result<()>;

    /// Forgets connections.
    async fn remove_presence(&self, presences: &[Presence]) -> Result<()>;

    /// The open connections of a device.
    async fn presence(&self, app: &AppId, device: &DeviceId) -> Result<Vec<Presence>>;

    /// Renews the lease of `node` for `ttl`, and gives every live node, this one included, by id.
    async fn heartbeat(&self, node: &NodeId, info: &str, ttl: Duration) -> Result<Vec<Member>>;

    /// Ends the lease of `node`.
    async fn leave(&self, node: &NodeId) -> Result<()>;

    /// Keeps receipts for at least `ttl`. A queued receipt never replaces another for the same write.
    async fn put_receipts(&self, receipts: Vec<StoredReceipt>, ttl: Duration) -> Result<()>;

    /// The receipt of a write. `write_id` is whatever a caller sent.
    async fn receipt(&self, write_id: &str) -> Result<Option<StoredReceipt>>;

    /// Adds `by`, which may be zero or negative, to the counter `key`, which may be any text.
    ///
    /// A counter ends `window` after it was made. Gives the count, never below zero, and the time left.
    async fn count(&self, key: &str, by: i64, window: Duration) -> Result<(u64, Duration)>;
}
