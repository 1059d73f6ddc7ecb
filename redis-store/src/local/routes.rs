//! The routes of one topic within the process, and its recent changes.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use nexxus_core::{Filter, NodeId, RouteKey};

use crate::{RouteChange, RouteCursor, RouteDelta, RouteUpdate};

/// A reader that is further behind starts afresh.
const LOG_MAX: usize = 8_192;

struct Listener {
    stamp: u64,
    expires: Instant,
    routes: HashMap<RouteKey, Arc<Filter>>,
}

pub(super) struct Routes {
    listeners: HashMap<NodeId, Listener>,
    log: VecDeque<RouteChange>,
    /// The position after the log's last change. It starts at random, so a cursor from an earlier life misses.
    end: u64,
}

impl Default for Routes {
    fn default() -> Self {
        Self { listeners: HashMap::new(), log: VecDeque::new(), end: fastrand::u64(..u64::MAX / 2) }
    }
}

impl Routes {
    pub fn update(&mut self, node: &NodeId, update: RouteUpdate) -> bool {
        self.expire();
        let RouteUpdate { previous, stamp, add, remove, ttl } = update;
        let mut routes = match (previous, self.listeners.get_mut(node)) {
            (None, None) => HashMap::new(),
            (None, Some(_)) => {
                self.record(RouteChange::NodeGone(node.clone()));
                HashMap::new()
            }
            (Some(previous), Some(known)) if [previous, stamp].contains(&known.stamp) => {
                std::mem::take(&mut known.routes)
            }
            (Some(_), _) => return false,
        };
        for key in remove {
            routes.remove(&key);
            self.record(RouteChange::Removed(node.clone(), key));
        }
        for (key, filter) in add {
            routes.insert(key, filter.clone());
            self.record(RouteChange::Added(node.clone(), key, filter));
        }
        self.listeners.insert(node.clone(), Listener { stamp, expires: Instant::now() + ttl, routes });
        true
    }

    pub fn since(&mut self, cursor: Option<&RouteCursor>) -> RouteDelta {
        self.expire();
        let behind = cursor.and_then(|cursor| self.end.checked_sub(cursor.0.parse().ok()?));
        let start = behind.and_then(|behind| (self.log.len() as u64).checked_sub(behind));
        let changes = match start {
            Some(start) => self.log.range(start as usize..).cloned().collect(),
            None => self.listeners.iter().flat_map(|(node, listener)| listener.additions(node)).collect(),
        };
        RouteDelta { reset: start.is_none(), changes, cursor: RouteCursor(self.end.to_string()) }
    }

    /// Drops the nodes whose time is up, and says whether any are left.
    pub fn expire(&mut self) -> bool {
        let now = Instant::now();
        let gone: Vec<_> = self.listeners.extract_if(|_, listener| listener.expires <= now).collect();
        gone.into_iter().for_each(|(node, _)| self.record(RouteChange::NodeGone(node)));
        !self.listeners.is_empty()
    }

    fn record(&mut self, change: RouteChange) {
        if self.log.len() == LOG_MAX {
            self.log.pop_front();
        }
        self.log.push_back(change);
        self.end += 1;
    }
}

impl Listener {
    fn additions(&self, node: &NodeId) -> impl Iterator<Item = RouteChange> {
        self.routes.iter().map(move |(key, filter)| RouteChange::Added(node.clone(), *key, filter.clone()))
    }
}
