//! Keeps this node's routes registered in the store, with one task per model.
//!
//! Invariant: if the store has lost any of them, even for a moment, the next step finds out. They are then all
//! registered under new keys, and their subscribers get fresh snapshots.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use nexxus_backend::random;
use nexxus_backend::retry::persistently;
use nexxus_core::{Filter, RouteKey, Topic};
use nexxus_redis_store::RouteUpdate;
use tokio::sync::{Notify, watch};

use super::Hub;
use super::board::Board;
use super::route::{Route, RouteId, Spec};

const HEARTBEAT: Duration = Duration::from_secs(2);
const ROUTES_TTL: Duration = Duration::from_secs(20);
const UPDATE_ROUTES_MAX: usize = 1_000;

/// Routes to add, with their filters, and to remove.
type Pending = HashMap<RouteKey, Option<Arc<Filter>>>;

/// This node's routes on one model.
#[derive(Default)]
pub(super) struct Registration {
    pub routes: HashSet<RouteId>,
    pending: Pending,
    /// How many times `pending` has been taken.
    taken: u64,
    /// How many of those the store has.
    done: watch::Sender<u64>,
    wake: Arc<Notify>,
}

impl Board {
    /// Whether the store has the route.
    pub fn is_registered(&self, route: &Route) -> bool {
        *self.topics[route.spec.topic()].done.borrow() >= route.step
    }

    /// Removes a route that has no subscriber left.
    pub fn drop_route(&mut self, id: RouteId) {
        let Some(route) = self.routes.remove(&id) else { return };
        let registration = self.topics.get_mut(route.spec.topic()).expect("a route has a topic");
        registration.routes.remove(&id);
        if registration.pending.remove(&route.key()).is_none() {
            registration.pending.insert(route.key(), None);
        }
        registration.wake.notify_one();
        if self.routes.capacity() > 64.max(8 * self.routes.len()) {
            self.routes.shrink_to_fit();
        }
    }

    /// Has the route registered under a new key.
    fn enlist(&mut self, id: RouteId) {
        let life = self.next_serial() as u32;
        let route = self.routes.get_mut(&id).expect("only known routes are enlisted");
        let registration = self.topics.entry(route.spec.topic().clone()).or_default();
        (route.life, route.step) = (life, registration.taken + 1);
        registration.routes.insert(id);
        registration.pending.insert(route.key(), Some(route.spec.filter.clone()));
        registration.wake.notify_one();
    }
}

impl Hub {
    /// The route for `spec`, made if need be.
    pub(super) fn route<'a>(self: &Arc<Self>, board: &'a mut Board, spec: Spec) -> &'a mut Route {
        let id = spec.id;
        if !board.routes.contains_key(&id) {
            if !board.topics.contains_key(spec.topic()) {
                self.backend.spawn(self.clone().keep_registered(spec.topic().clone()));
            }
            board.routes.insert(id, Route::new(Arc::new(spec)));
            board.enlist(id);
        }
        board.routes.get_mut(&id).expect("it was just made")
    }

    /// Waits until the store has the route, or the route is gone.
    pub(super) async fn registered(&self, id: RouteId) {
        let awaited = {
            let board = self.board.lock();
            board.routes.get(&id).map(|route| (board.topics[route.spec.topic()].done.subscribe(), route.step))
        };
        if let Some((mut done, step)) = awaited {
            _ = done.wait_for(|done| *done >= step).await;
        }
    }

    async fn keep_registered(self: Arc<Self>, topic: Topic) {
        let (mut stamp, mut was_lost) = (None, false);
        loop {
            let (pending, wake) = {
                let mut board = self.board.lock();
                let registration = board.topics.get_mut(&topic).expect("only this task removes its topic");
                registration.taken += 1;
                (std::mem::take(&mut registration.pending), registration.wake.clone())
            };
            let is_intact = self.update(&topic, &mut stamp, pending).await;
            {
                let mut board = self.board.lock();
                let registration = board.topics.get_mut(&topic).expect("only this task removes its topic");
                if !is_intact {
                    tracing::warn!(%topic, "the store has lost this node's subscriptions; registering them again");
                    registration.pending.clear();
                    registration.routes.clone().into_iter().for_each(|id| board.enlist(id));
                    // Snapshots wait for the new keys. A `gap` does not, so it is sent again below.
                    self.resync_topic(&mut board, &topic);
                    (stamp, was_lost) = (None, true);
                    continue;
                }
                registration.done.send_replace(registration.taken);
                if registration.routes.is_empty() && registration.pending.is_empty() {
                    board.topics.remove(&topic);
                    return;
                }
                if std::mem::take(&mut was_lost) {
                    self.resync_topic(&mut board, &topic);
                }
            }
            _ = tokio::time::timeout(HEARTBEAT, wake.notified()).await;
        }
    }

    /// Sends `pending`, or a heartbeat if it is empty. Says whether the store still had all that came before.
    async fn update(&self, topic: &Topic, stamp: &mut Option<u64>, pending: Pending) -> bool {
        let mut pending = pending.into_iter().peekable();
        loop {
            let next = stamp.filter(|_| pending.peek().is_none()).unwrap_or_else(random::number);
            let mut update = RouteUpdate {
                previous: *stamp,
                stamp: next,
                add: Vec::new(),
                remove: Vec::new(),
                ttl: ROUTES_TTL,
            };
            for (key, filter) in pending.by_ref().take(UPDATE_ROUTES_MAX) {
                match filter {
                    Some(filter) => update.add.push((key, filter)),
                    None => update.remove.push(key),
                }
            }
            let attempt = || self.backend.store.update_routes(topic, &self.backend.node, update.clone());
            if !persistently("register subscriptions", attempt).await {
                return false;
            }
            *stamp = Some(next);
            if pending.peek().is_none() {
                return true;
            }
        }
    }
}
