//! The queue on Redis Streams, alone or as a cluster.
//!
//! A stream holds exactly the entries that are not acknowledged, and one reader holds it by a lease. The next holder
//! claims what a dead one left by reading from the start. A consumer group would deal entries out to a holder that
//! wakes from a pause, and so break their order.

mod lease;
mod reader;
mod scripts;

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::future::try_join_all;
use nexxus_connections::RedisLink;
use nexxus_core::NodeId;
use nexxus_core::message::Message;

use self::lease::Claim;
use self::reader::Reader;
use self::scripts::{DURABILITY, PUBLISH, SEND};
use crate::bounds::{
    BODY_BYTES_MAX, INBOX_BYTES_MAX, INBOX_MESSAGES_MAX, QUEUE_BYTES_MAX, QUEUE_MESSAGES_MAX,
};
use crate::{Consumer, Error, Inbox, MessageQueue, Result};

const FORMAT: u32 = 1;

pub(crate) struct StreamsQueue {
    link: Arc<RedisLink>,
    prefix: String,
}

impl StreamsQueue {
    pub(crate) async fn connect(urls: &str, namespace: &str) -> Result<Self> {
        let link = RedisLink::open(urls).await.map_err(Error::Invalid)?.map_err(Error::Unavailable)?;
        let this = Self { link: Arc::new(link), prefix: format!("{namespace}:{FORMAT}:") };
        this.warn_unless_durable().await.map(|()| this)
    }

    async fn warn_unless_durable(&self) -> Result<()> {
        let info: String =
            self.link.run(&DURABILITY, &[self.list_key()], None::<u64>).await.map_err(Error::Unavailable)?;
        let says = |setting: &str| info.lines().any(|line| line == setting);
        if !says("aof_enabled:1") {
            let cause = "it does not persist, so a restart loses accepted writes; \
                         set `appendonly yes` and `appendfsync always`";
            tracing::warn!("{}", self.link.describe(cause));
        }
        if !says("maxmemory:0") && !says("maxmemory_policy:noeviction") {
            let cause = "it may evict queued messages; set `maxmemory-policy noeviction`";
            tracing::warn!("{}", self.link.describe(cause));
        }
        Ok(())
    }

    fn keys(&self, kind: &str, name: &str) -> [String; 3] {
        ["", ":holder", ":bytes"].map(|part| format!("{}{kind}:{{{name}}}{part}", self.prefix))
    }

    fn list_key(&self) -> String {
        format!("{}inboxes", self.prefix)
    }

    fn reader(&self, keys: [String; 3], listing: Option<(String, String)>) -> Reader {
        Reader::new(Claim { link: self.link.clone(), keys, token: token(), listing })
    }

    async fn post(&self, node: &str, bodies: &[Vec<u8>]) -> Result<()> {
        let keys = self.keys("inbox", node);
        for body in bodies {
            let arguments = (body, INBOX_MESSAGES_MAX, INBOX_BYTES_MAX);
            self.link.run::<()>(&SEND, &keys, arguments).await.map_err(Error::Unavailable)?;
        }
        Ok(())
    }
}

#[async_trait]
impl MessageQueue for StreamsQueue {
    async fn ping(&self) -> Result<()> {
        self.link.ping(&self.list_key()).await.map_err(Error::Unavailable)
    }

    async fn publish(&self, queue: &str, message: Message) -> Result<()> {
        for body in message.encode(BODY_BYTES_MAX) {
            let mut keys = self.keys("queue", queue).to_vec();
            if self.link.is_cluster() {
                keys.push(format!("{}:sent:{}", keys[0], token()));
            }
            let arguments = (body, QUEUE_MESSAGES_MAX, QUEUE_BYTES_MAX);
            if !self.link.run::<bool>(&PUBLISH, &keys, arguments).await.map_err(Error::Unavailable)? {
                return Err(Error::Full(self.link.describe(format_args!("the queue `{queue}` is full"))));
            }
        }
        Ok(())
    }

    async fn consume(&self, queue: &str) -> Result<Box<dyn Consumer>> {
        Ok(Box::new(self.reader(self.keys("queue", queue), None)))
    }

    async fn depth(&self, queue: &str) -> Result<u64> {
        let [stream, ..] = self.keys("queue", queue);
        self.link.query(redis::cmd("XLEN").arg(stream)).await.map_err(Error::Unavailable)
    }

    async fn inbox(&self, node: &NodeId) -> Result<Box<dyn Inbox>> {
        let mut reader = self.reader(self.keys("inbox", node), Some((self.list_key(), node.to_string())));
        reader.held().await?;
        Ok(Box::new(reader))
    }

    async fn send(&self, node: &NodeId, message: Message) -> Result<()> {
        self.post(node, &message.encode(BODY_BYTES_MAX)).await
    }

    async fn broadcast(&self, message: Message) -> Result<()> {
        let mut list = redis::cmd("ZRANGE");
        let nodes: Vec<String> =
            self.link.query(list.arg((self.list_key(), 0, -1))).await.map_err(Error::Unavailable)?;
        let bodies = message.encode(BODY_BYTES_MAX);
        try_join_all(nodes.iter().map(|node| self.post(node, &bodies))).await.map(drop)
    }
}

fn token() -> String {
    format!("{:032x}", fastrand::u128(..))
}
