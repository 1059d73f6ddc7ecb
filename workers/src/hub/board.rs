//! Who is connected to this node and what they follow. One lock guards it all, and nothing waits while holding it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::BuildHasher;
use std::ops::Bound;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use nexxus_backend::auth::Caller;
use nexxus_core::{ConnectionId, Topic};

use super::outbox::Outbox;
use super::registrar::Registration;
use super::route::{Route, RouteId};
use super::subscription::Subscription;

#[derive(Default)]
pub(super) struct Board {
    pub clients: BTreeMap<ConnectionId, Box<Client>>,
    pub routes: HashMap<RouteId, Route>,
    pub topics: HashMap<Topic, Registration>,
    /// When each connection is next looked at, in milliseconds since 1970.
    pub alarms: BTreeSet<(i64, ConnectionId)>,
    pub is_draining: bool,
    /// Each connection under the hash of its device, its user and its key.
    subjects: BTreeSet<(u64, ConnectionId)>,
    hasher: RandomState,
    serial: u64,
}

/// One open connection.
pub(super) struct Client {
    pub outbox: Arc<Outbox>,
    /// Replaced whole, so that a plan can be checked against the caller that it was made for.
    pub caller: Arc<Caller>,
    pub transport: &'static str,
    pub connected_at_millis: i64,
    pub expires_at_millis: Option<i64>,
    pub heartbeat_at_millis: i64,
    pub alarm_at_millis: i64,
    /// By channel.
    pub subscriptions: HashMap<Arc<str>, Box<Subscription>>,
    /// The channels that wait for a snapshot; `None` while no task is sending any.
    pub line: Option<VecDeque<Arc<str>>>,
    /// Held while the caller is checked again, so that an older answer never replaces a newer one.
    pub rechecking: Arc<tokio::sync::Mutex<()>>,
    pub is_recheck_due: bool,
}

impl Board {
    /// A number that this node has not given out before.
    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub fn insert(&mut self, id: &ConnectionId, client: Client) {
        self.subjects
            .extend(subjects(&client.caller).map(|subject| (self.hasher.hash_one(subject), id.clone())));
        self.clients.insert(id.clone(), Box::new(client));
        self.set_alarm(id);
    }

    /// Its subscriptions are left to the caller.
    pub fn remove(&mut self, id: &ConnectionId) -> Option<Box<Client>> {
        let client = self.clients.remove(id)?;
        for subject in subjects(&client.caller) {
            self.subjects.remove(&(self.hasher.hash_one(subject), id.clone()));
        }
        self.alarms.remove(&(client.alarm_at_millis, id.clone()));
        Some(client)
    }

    /// The connections whose ids come after `id`, which is about the order in which they were opened.
    pub fn after<'a>(
        &'a self,
        id: &ConnectionId,
    ) -> impl Iterator<Item = (&'a ConnectionId, &'a Client)> + use<'a> {
        self.clients
            .range::<ConnectionId, _>((Bound::Excluded(id), Bound::Unbounded))
            .map(|(id, client)| (id, &**client))
    }

    /// The connections of the device, user or key `subject` of `app`.
    pub fn connections_of(&self, app: &str, subject: &str) -> Vec<ConnectionId> {
        let hash = self.hasher.hash_one(subject);
        let is_theirs = |id: &&ConnectionId| {
            let caller = &self.clients[*id].caller;
            caller.app.id().as_str() == app && subjects(caller).any(|own| own == subject)
        };
        let found = self.subjects.range((hash, ConnectionId::from(""))..).take_while(|(own, _)| *own == hash);
        found.map(|(_, id)| id).filter(is_theirs).cloned().collect()
    }

    /// Sets the connection's alarm for its next heartbeat or the end of its token, whichever comes first.
    pub fn set_alarm(&mut self, id: &ConnectionId) {
        let Some(client) = self.clients.get_mut(id) else { return };
        self.alarms.remove(&(client.alarm_at_millis, id.clone()));
        client.alarm_at_millis = client.heartbeat_at_millis.min(client.expires_at_millis.unwrap_or(i64::MAX));
        self.alarms.insert((client.alarm_at_millis, id.clone()));
    }
}

fn subjects(caller: &Caller) -> impl Iterator<Item = &str> {
    let identity = &caller.identity;
    [identity.device_id.as_deref(), identity.user_id.as_deref(), identity.key_id.as_deref()]
        .into_iter()
        .flatten()
}
