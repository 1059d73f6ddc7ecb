//! The store on Redis, alone or as a cluster.
//!
//! Every key starts with the namespace and the format's version, and is given its expiry by the script that makes it.

mod receipts;
mod routes;

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::try_join_all;
use nexxus_connections::{Lua, RedisLink};
use nexxus_core::{AppId, DeviceId, NodeId, StoredReceipt, Topic, digest};
use redis::{FromRedisValue, ToRedisArgs};

use crate::{Error, Member, Presence, Result, RouteCursor, RouteDelta, RouteUpdate, Store};

const FORMAT: u32 = 1;
/// Devices and receipts spread over this many hash tags, so that a bulk change to a cluster takes few calls.
const SHARDS: u32 = 64;
/// Keeps one script from holding Redis for long.
const ITEMS_PER_CALL: usize = 500;
const CLOCK: &str = include_str!("clock.lua");

static ADD_PRESENCE: LazyLock<Lua> = LazyLock::new(|| {
    let body = "for i, key in ipairs(KEYS) do
          redis.call('ZREMRANGEBYSCORE', key, '-inf', now)
          redis.call('ZADD', key, now + ARGV[1], ARGV[i + 1])
          keep(key, ARGV[1])
        end";
    Lua::new(&[CLOCK, body])
});
static REMOVE_PRESENCE: LazyLock<Lua> =
    LazyLock::new(|| Lua::new(&["for i, key in ipairs(KEYS) do redis.call('ZREM', key, ARGV[i]) end"]));
static PRESENCE: LazyLock<Lua> =
    LazyLock::new(|| Lua::new(&[CLOCK, "return redis.call('ZRANGEBYSCORE', KEYS[1], now + 1, '+inf')"]));
static HEARTBEAT: LazyLock<Lua> = LazyLock::new(|| {
    let body = "redis.call('HSET', KEYS[1], ARGV[1], string.format('%.0f ', now + ARGV[2]) .. ARGV[3])
        keep(KEYS[1], ARGV[2])
        local leases, live = redis.call('HGETALL', KEYS[1]), {}
        for i = 1, #leases, 2 do
          local expires, info = string.match(leases[i + 1], '^(%d+) (.*)$')
          if tonumber(expires) > now then live[#live + 1] = { leases[i], info }
          else redis.call('HDEL', KEYS[1], leases[i]) end
        end
        return live";
    Lua::new(&[CLOCK, body])
});
static COUNT: LazyLock<Lua> = LazyLock::new(|| {
    Lua::new(&["if redis.call('EXISTS', KEYS[1]) == 0 then
          if tonumber(ARGV[1]) <= 0 then return { 0, tonumber(ARGV[2]) } end
          redis.call('SET', KEYS[1], 0, 'PX', ARGV[2])
        end
        local count = redis.call('INCRBY', KEYS[1], ARGV[1])
        if count < 0 then redis.call('SET', KEYS[1], 0, 'KEEPTTL') end
        return { math.max(count, 0), math.max(redis.call('PTTL', KEYS[1]), 0) }"])
});

pub(crate) struct RedisStore {
    link: RedisLink,
    prefix: String,
}

impl RedisStore {
    pub(crate) async fn connect(urls: &str, namespace: &str) -> Result<Self> {
        let link = RedisLink::open(urls).await.map_err(Error::Invalid)?.map_err(Error::Unavailable)?;
        Ok(Self { link, prefix: format!("{namespace}:{FORMAT}:") })
    }

    async fn run<T: FromRedisValue>(
        &self,
        lua: &Lua,
        keys: &[String],
        arguments: impl ToRedisArgs,
    ) -> Result<T> {
        self.link.run(lua, keys, arguments).await.map_err(Error::Unavailable)
    }

    /// Runs `lua` over items, each a shard, keys and arguments, in as few calls as the slots allow.
    async fn run_in_bulk<const KEYS: usize, A: ToRedisArgs>(
        &self,
        lua: &Lua,
        leading: impl ToRedisArgs + Copy,
        items: Vec<((u32, [String; KEYS]), A)>,
    ) -> Result<()> {
        let mut shards: BTreeMap<u32, (Vec<String>, Vec<A>)> = BTreeMap::new();
        for ((shard, keys), arguments) in items {
            let shard = shards.entry(if self.link.is_cluster() { shard } else { 0 }).or_default();
            shard.0.extend(keys);
            shard.1.push(arguments);
        }
        let mut calls = Vec::new();
        for (keys, arguments) in shards.values() {
            for (keys, arguments) in keys.chunks(KEYS * ITEMS_PER_CALL).zip(arguments.chunks(ITEMS_PER_CALL))
            {
                calls.push(self.run::<()>(lua, keys, (leading, arguments)));
            }
        }
        try_join_all(calls).await.map(drop)
    }

    /// A sorted set of the device's connections, each `connection node`, by expiry.
    fn device_key(&self, app: &AppId, device: &DeviceId) -> (u32, [String; 1]) {
        let shard = shard(device);
        (shard, [format!("{}device:{{{shard}}}:{app}:{device}", self.prefix)])
    }

    fn presence_items(&self, presences: &[Presence]) -> Vec<((u32, [String; 1]), String)> {
        let item = |Presence { app, device, connection, node }: &Presence| {
            (self.device_key(app, device), format!("{connection} {node}"))
        };
        presences.iter().map(item).collect()
    }

    fn members_key(&self) -> String {
        format!("{}members", self.prefix)
    }

    fn unreadable(&self, what: &str) -> Error {
        Error::Unavailable(self.link.describe(format_args!("it holds {what} that this release cannot read")))
    }
}

#[async_trait]
impl Store for RedisStore {
    async fn ping(&self) -> Result<()> {
        self.link.ping(&self.members_key()).await.map_err(Error::Unavailable)
    }

    async fn update_routes(&self, topic: &Topic, node: &NodeId, update: RouteUpdate) -> Result<bool> {
        self.write_routes(topic, node, update).await
    }

    async fn routes_since(&self, topic: &Topic, cursor: Option<&RouteCursor>) -> Result<RouteDelta> {
        self.read_routes(topic, cursor).await
    }

    async fn add_presence(&self, presences: &[Presence], ttl: Duration) -> Result<()> {
        self.run_in_bulk(&ADD_PRESENCE, millis(ttl), self.presence_items(presences)).await
    }

    async fn remove_presence(&self, presences: &[Presence]) -> Result<()> {
        self.run_in_bulk(&REMOVE_PRESENCE, None::<u64>, self.presence_items(presences)).await
    }

    async fn presence(&self, app: &AppId, device: &DeviceId) -> Result<Vec<Presence>> {
        let members: Vec<String> = self.run(&PRESENCE, &self.device_key(app, device).1, None::<u64>).await?;
        let presence = |(connection, node): (&str, &str)| Presence {
            app: app.clone(),
            device: device.clone(),
            connection: connection.into(),
            node: node.into(),
        };
        Ok(members.iter().filter_map(|member| member.split_once(' ')).map(presence).collect())
    }

    async fn heartbeat(&self, node: &NodeId, info: &str, ttl: Duration) -> Result<Vec<Member>> {
        let mut live: Vec<Vec<String>> =
            self.run(&HEARTBEAT, &[self.members_key()], (node.as_str(), millis(ttl), info)).await?;
        live.sort();
        let member = |[node, info]: [String; 2]| Member { node: node.into(), info };
        Ok(live.into_iter().filter_map(|pair| pair.try_into().ok()).map(member).collect())
    }

    async fn leave(&self, node: &NodeId) -> Result<()> {
        let mut command = redis::cmd("HDEL");
        self.link.query(command.arg(self.members_key()).arg(node.as_str())).await.map_err(Error::Unavailable)
    }

    async fn put_receipts(&self, receipts: Vec<StoredReceipt>, ttl: Duration) -> Result<()> {
        self.write_receipts(receipts, ttl).await
    }

    async fn receipt(&self, write_id: &str) -> Result<Option<StoredReceipt>> {
        self.read_receipt(write_id).await
    }

    async fn count(&self, key: &str, by: i64, window: Duration) -> Result<(u64, Duration)> {
        let key = format!("{}count:{:032x}", self.prefix, digest(&[key]));
        let (count, left) = self.run(&COUNT, &[key], (by, millis(window))).await?;
        Ok((count, Duration::from_millis(left)))
    }
}

fn shard(name: &str) -> u32 {
    crc32fast::hash(name.as_bytes()) % SHARDS
}

/// Redis refuses an expiry of zero.
fn millis(span: Duration) -> u64 {
    (span.as_millis() as u64).max(1)
}
