//! The store of a single process: everything in memory but the receipts.

mod receipts;
mod routes;

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use nexxus_core::{AppId, ConnectionId, DeviceId, NodeId, StoredReceipt, Topic, digest};
use parking_lot::Mutex;

use self::receipts::Receipts;
use self::routes::Routes;
use crate::{Error, Member, Presence, Result, RouteCursor, RouteDelta, RouteUpdate, Store};

const SPILL_EVERY: Duration = Duration::from_secs(1);
/// Readers check expiry themselves, so freeing the memory can wait this many spills.
const SPILLS_PER_SWEEP: u64 = 10;

/// Most devices have one, for which a hash map takes much less room than a tree.
type Connections = HashMap<ConnectionId, (NodeId, Instant)>;

pub(crate) struct LocalStore {
    topics: Mutex<HashMap<Topic, Routes>>,
    devices: Mutex<HashMap<(AppId, DeviceId), Connections>>,
    members: Mutex<BTreeMap<NodeId, (String, Instant)>>,
    counters: Mutex<HashMap<u128, (u64, Instant)>>,
    receipts: Arc<Receipts>,
}

impl LocalStore {
    pub(crate) async fn open(path: &Path) -> Result<Arc<Self>> {
        let path = path.to_owned();
        let receipts = tokio::task::spawn_blocking(move || Receipts::open(&path)).await;
        let this = Arc::new(Self {
            topics: Mutex::default(),
            devices: Mutex::default(),
            members: Mutex::default(),
            counters: Mutex::default(),
            receipts: Arc::new(receipts.map_err(|error| Error::Unavailable(error.to_string()))??),
        });
        tokio::spawn(Self::keep_tidy(Arc::downgrade(&this)));
        Ok(this)
    }

    async fn keep_tidy(this: Weak<Self>) {
        for round in 1.. {
            tokio::time::sleep(SPILL_EVERY).await;
            let Some(this) = this.upgrade() else { return };
            this.receipts.sweep().await;
            if round % SPILLS_PER_SWEEP == 0 {
                this.sweep();
            }
        }
    }

    fn sweep(&self) {
        let now = Instant::now();
        self.topics.lock().retain(|_, routes| routes.expire());
        self.counters.lock().retain(|_, (_, ends)| *ends > now);
        self.devices.lock().retain(|_, connections| {
            connections.retain(|_, (_, expires)| *expires > now);
            !connections.is_empty()
        });
    }
}

#[async_trait]
impl Store for LocalStore {
    async fn ping(&self) -> Result<()> {
        Ok(())
    }

    async fn update_routes(&self, topic: &Topic, node: &NodeId, update: RouteUpdate) -> Result<bool> {
        Ok(self.topics.lock().entry(topic.clone()).or_default().update(node, update))
    }

    async fn routes_since(&self, topic: &Topic, cursor: Option<&RouteCursor>) -> Result<RouteDelta> {
        Ok(match self.topics.lock().get_mut(topic) {
            Some(routes) => routes.since(cursor),
            None => RouteDelta {
                reset: cursor.is_none_or(|cursor| !cursor.0.is_empty()),
                changes: Vec::new(),
                cursor: RouteCursor(String::new()),
            },
        })
    }

    async fn add_presence(&self, presences: &[Presence], ttl: Duration) -> Result<()> {
        let (mut devices, expires) = (self.devices.lock(), Instant::now() + ttl);
        for Presence { app, device, connection, node } in presences.iter().cloned() {
            devices.entry((app, device)).or_default().insert(connection, (node, expires));
        }
        Ok(())
    }

    async fn remove_presence(&self, presences: &[Presence]) -> Result<()> {
        let mut devices = self.devices.lock();
        for Presence { app, device, connection, .. } in presences {
            if let Entry::Occupied(mut connections) = devices.entry((app.clone(), device.clone())) {
                connections.get_mut().remove(connection);
                if connections.get().is_empty() {
                    connections.remove();
                }
            }
        }
        Ok(())
    }

    async fn presence(&self, app: &AppId, device: &DeviceId) -> Result<Vec<Presence>> {
        let (devices, now) = (self.devices.lock(), Instant::now());
        let connections = devices.get(&(app.clone(), device.clone())).into_iter().flatten();
        let live = connections.filter(|(_, (_, expires))| *expires > now);
        Ok(live
            .map(|(connection, (node, _))| Presence {
                app: app.clone(),
                device: device.clone(),
                connection: connection.clone(),
                node: node.clone(),
            })
            .collect())
    }

    async fn heartbeat(&self, node: &NodeId, info: &str, ttl: Duration) -> Result<Vec<Member>> {
        let (mut members, now) = (self.members.lock(), Instant::now());
        members.retain(|_, (_, expires)| *expires > now);
        members.insert(node.clone(), (info.to_owned(), now + ttl));
        Ok(members
            .iter()
            .map(|(node, (info, _))| Member { node: node.clone(), info: info.clone() })
            .collect())
    }

    async fn leave(&self, node: &NodeId) -> Result<()> {
        self.members.lock().remove(node);
        Ok(())
    }

    async fn put_receipts(&self, receipts: Vec<StoredReceipt>, ttl: Duration) -> Result<()> {
        self.receipts.put(receipts, ttl).await
    }

    async fn receipt(&self, write_id: &str) -> Result<Option<StoredReceipt>> {
        self.receipts.get(write_id).await
    }

    async fn count(&self, key: &str, by: i64, window: Duration) -> Result<(u64, Duration)> {
        let (key, now) = (digest(&[key]), Instant::now());
        let mut counters = self.counters.lock();
        let (count, ends) = match counters.get(&key) {
            Some(&(count, ends)) if ends > now => (count, ends),
            _ if by <= 0 => return Ok((0, window)),
            _ => (0, now + window),
        };
        let count = count.saturating_add_signed(by);
        counters.insert(key, (count, ends));
        Ok((count, ends - now))
    }
}
