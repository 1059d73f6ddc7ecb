//! A transport manager's copy of who listens to what, kept per model and brought up to date by delta.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nexxus_backend::retry::persistently;
use nexxus_core::index::{FilterIndex, Handle};
use nexxus_core::{Change, Effect, NodeId, RouteKey, Topic};
use nexxus_redis_store::{RouteChange, RouteCursor, RouteDelta, Store};
use parking_lot::Mutex;

/// A model that has had no change for this long is forgotten, and loaded again at its next one.
const IDLE_MAX: Duration = Duration::from_secs(600);

/// The routes of every model that has changed lately. All of a node's partitions share them.
#[derive(Default)]
pub(super) struct Topics(Mutex<HashMap<Topic, Arc<tokio::sync::Mutex<Routes>>>>);

#[derive(Default)]
pub(super) struct Routes {
    index: FilterIndex<(NodeId, RouteKey)>,
    by_node: HashMap<NodeId, HashMap<RouteKey, Handle>>,
    cursor: Option<RouteCursor>,
    /// When the last read of the store began.
    read_at: Option<Instant>,
}

impl Topics {
    /// The routes of `topic`, with every one that was registered before `moment`.
    pub async fn as_of(
        &self,
        store: &dyn Store,
        topic: &Topic,
        moment: Instant,
    ) -> tokio::sync::OwnedMutexGuard<Routes> {
        let routes = self.0.lock().entry(topic.clone()).or_default().clone();
        let mut routes = routes.lock_owned().await;
        if routes.read_at.is_none_or(|read_at| read_at <= moment) {
            let began = Instant::now();
            let delta =
                persistently("read subscriptions", || store.routes_since(topic, routes.cursor.as_ref()))
                    .await;
            routes.apply(delta);
            routes.read_at = Some(began);
        }
        routes
    }

    pub async fn keep_tidy(self: Arc<Self>) {
        loop {
            tokio::time::sleep(IDLE_MAX).await;
            let is_idle =
                |routes: &Routes| routes.read_at.is_some_and(|read_at| read_at.elapsed() > IDLE_MAX);
            self.0.lock().retain(|_, routes| !routes.try_lock().is_ok_and(|routes| is_idle(&routes)));
        }
    }
}

impl Routes {
    /// Each route that `change` touches, with its node.
    pub fn touched<'a>(
        &'a self,
        change: &'a Change,
    ) -> impl Iterator<Item = (&'a (NodeId, RouteKey), Effect)> {
        (!self.by_node.is_empty()).then(|| self.index.route(change)).into_iter().flatten()
    }

    pub fn nodes(&self) -> impl Iterator<Item = &NodeId> {
        self.by_node.keys()
    }

    fn apply(&mut self, delta: RouteDelta) {
        if delta.reset {
            *self = Self::default();
        }
        for change in delta.changes {
            match change {
                RouteChange::Added(node, key, filter) => {
                    let handles = self.by_node.entry(node.clone()).or_default();
                    handles.entry(key).or_insert_with(|| self.index.insert(filter, (node, key)));
                }
                RouteChange::Removed(node, key) => {
                    let handle = self.by_node.get_mut(&node).and_then(|handles| handles.remove(&key));
                    handle.and_then(|handle| self.index.remove(handle));
                }
                RouteChange::NodeGone(node) => {
                    for handle in self.by_node.remove(&node).unwrap_or_default().into_values() {
                        self.index.remove(handle);
                    }
                }
            }
        }
        self.by_node.retain(|_, handles| !handles.is_empty());
        if self.by_node.is_empty() {
            self.index = FilterIndex::default();
        }
        self.cursor = Some(delta.cursor);
    }
}
