//! Who listens to what. A topic is three keys in one slot: a hash of each node's stamp and expiry, a sorted set of
//! `node key filter`, and a stream of recent changes, from which readers catch up.

use std::fmt::Write;
use std::sync::{Arc, LazyLock};

use nexxus_connections::Lua;
use nexxus_core::{NodeId, RouteKey, Topic};

use super::{CLOCK, RedisStore, millis};
use crate::{Result, RouteChange, RouteCursor, RouteDelta, RouteUpdate};

const TOPIC: &str = include_str!("topic.lua");
static UPDATE: LazyLock<Lua> = LazyLock::new(|| Lua::new(&[CLOCK, TOPIC, include_str!("update_routes.lua")]));
static SINCE: LazyLock<Lua> = LazyLock::new(|| Lua::new(&[CLOCK, TOPIC, include_str!("routes_since.lua")]));

impl RedisStore {
    pub(super) async fn write_routes(
        &self,
        topic: &Topic,
        node: &NodeId,
        update: RouteUpdate,
    ) -> Result<bool> {
        let RouteUpdate { previous, stamp, add, remove, ttl } = update;
        let previous = previous.map_or_else(String::new, |previous| previous.to_string());
        let (removed, added) = (spell(remove.iter()), spell(add.iter().map(|(key, _)| key)));
        let filters: Vec<String> = add
            .iter()
            .map(|(_, filter)| serde_json::to_string(filter).expect("filters always serialise"))
            .collect();
        let arguments = (node.as_str(), previous, stamp, millis(ttl), removed, added, filters);
        self.run(&UPDATE, &self.topic_keys(topic), arguments).await
    }

    pub(super) async fn read_routes(
        &self,
        topic: &Topic,
        cursor: Option<&RouteCursor>,
    ) -> Result<RouteDelta> {
        let cursor = cursor.map_or("", |cursor| &cursor.0);
        let (reset, cursor, lines): (bool, String, Vec<String>) =
            self.run(&SINCE, &self.topic_keys(topic), cursor).await?;
        let changes = lines.iter().map(|line| read_change(line)).collect::<Option<_>>();
        let changes = changes.ok_or_else(|| self.unreadable("a route"))?;
        Ok(RouteDelta { reset, changes, cursor: RouteCursor(cursor) })
    }

    fn topic_keys(&self, topic: &Topic) -> [String; 3] {
        ["nodes", "routes", "log"].map(|part| format!("{}topic:{{{topic}}}:{part}", self.prefix))
    }
}

/// Runs keys together, 32 characters each.
fn spell<'a>(keys: impl Iterator<Item = &'a RouteKey>) -> String {
    keys.fold(String::new(), |mut text, key| {
        _ = write!(text, "{:032x}", key.0);
        text
    })
}

fn read_change(line: &str) -> Option<RouteChange> {
    let mut parts = line.splitn(3, ' ');
    let node = NodeId::from(parts.next()?);
    let Some(key) = parts.next() else { return Some(RouteChange::NodeGone(node)) };
    let key = RouteKey(u128::from_str_radix(key, 16).ok()?);
    let Some(filter) = parts.next() else { return Some(RouteChange::Removed(node, key)) };
    Some(RouteChange::Added(node, key, Arc::new(serde_json::from_str(filter).ok()?)))
}
