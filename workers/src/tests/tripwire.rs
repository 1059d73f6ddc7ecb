//! Real adapters, with a wire that stops the writer just before or just after any one of its calls to them.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use nexxus_core::message::Message;
use nexxus_core::{AppId, Collection, DeviceId, Filter, NodeId, Object, StoredReceipt, Topic};
use nexxus_database::{self as database, Database, Key, Search, Stored, Swap, Swapped};
use nexxus_message_queue::{self as queue, Batch, Consumer, Inbox, MessageQueue};
use nexxus_redis_store::{self as store, Member, Presence, RouteCursor, RouteDelta, RouteUpdate, Store};
use tokio::sync::{Mutex, watch};

/// A consumer that the broker can take away.
type Lease = Arc<Mutex<Option<Box<dyn Consumer>>>>;

pub struct Tripwire {
    /// Calls overlap, so a step is named by what it does and how often that has been done.
    target: String,
    pub passed: parking_lot::Mutex<Vec<String>>,
    pub is_tripped: watch::Sender<bool>,
    /// How many acknowledgements the writer has tried, and how many of its turns have ended.
    pub acks: watch::Sender<usize>,
    pub turns_over: watch::Sender<usize>,
    lease: Lease,
}

impl Tripwire {
    pub fn at(step: &str) -> Arc<Self> {
        Arc::new(Self {
            target: step.to_owned(),
            passed: parking_lot::Mutex::default(),
            is_tripped: watch::Sender::default(),
            acks: watch::Sender::default(),
            turns_over: watch::Sender::default(),
            lease: Lease::default(),
        })
    }

    /// Gives the queue, and all that is unacknowledged, to the next consumer. The writer is not told.
    pub async fn evict(&self) {
        self.lease.lock().await.take();
    }

    pub fn wake(&self) {
        self.is_tripped.send_replace(false);
    }

    async fn step<T>(&self, name: &str, call: impl Future<Output = T>) -> T {
        self.pass(format!("before {name}")).await;
        let output = call.await;
        self.pass(format!("after {name}")).await;
        output
    }

    async fn pass(&self, step: String) {
        {
            let mut passed = self.passed.lock();
            let step =
                format!("{step} #{}", passed.iter().filter(|earlier| earlier.starts_with(&step)).count() + 1);
            if step == self.target {
                self.is_tripped.send_replace(true);
            }
            passed.push(step);
        }
        _ = self.is_tripped.subscribe().wait_for(|is_tripped| !is_tripped).await;
    }
}

pub struct Wired<T: ?Sized>(pub Arc<T>, pub Arc<Tripwire>);

#[async_trait]
impl Database for Wired<dyn Database> {
    async fn ping(&self) -> database::Result<()> {
        self.0.ping().await
    }

    async fn prepare(&self, collection: &Collection) -> database::Result<()> {
        self.0.prepare(collection).await
    }

    async fn remove(&self, collection: &Collection) -> database::Result<()> {
        self.0.remove(collection).await
    }

    async fn load(&self, keys: &[Key]) -> database::Result<Vec<Option<Stored>>> {
        match writers_own(&keys[0]) {
            Some(model) => self.1.step(&format!("load {model}"), self.0.load(keys)).await,
            None => self.0.load(keys).await,
        }
    }

    async fn swap(&self, swaps: Vec<Swap>) -> database::Result<Vec<Swapped>> {
        match writers_own(&swaps[0].key) {
            Some(model) => self.1.step(&format!("swap {model}"), self.0.swap(swaps)).await,
            None => self.0.swap(swaps).await,
        }
    }

    async fn search(&self, collection: &Arc<Collection>, search: &Search) -> database::Result<Vec<Object>> {
        self.0.search(collection, search).await
    }

    async fn count(&self, collection: &Arc<Collection>, filter: &Filter) -> database::Result<u64> {
        self.0.count(collection, filter).await
    }
}

/// The collection's name, unless it is one that every node reads in the background.
fn writers_own(key: &Key) -> Option<String> {
    let model = key.collection.model.as_str();
    ["counter", "_idempotency_keys", "_epochs"].contains(&model).then(|| model.to_owned())
}

#[async_trait]
impl MessageQueue for Wired<dyn MessageQueue> {
    async fn ping(&self) -> queue::Result<()> {
        self.0.ping().await
    }

    async fn publish(&self, queue: &str, message: Message) -> queue::Result<()> {
        self.1.step("publish", self.0.publish(queue, message)).await
    }

    async fn consume(&self, queue: &str) -> queue::Result<Box<dyn Consumer>> {
        if *self.1.turns_over.borrow() > 0 {
            std::future::pending::<()>().await;
        }
        *self.1.lease.lock().await = Some(self.0.consume(queue).await?);
        Ok(Box::new(WiredConsumer(self.1.clone())))
    }

    async fn depth(&self, queue: &str) -> queue::Result<u64> {
        self.0.depth(queue).await
    }

    async fn inbox(&self, node: &NodeId) -> queue::Result<Box<dyn Inbox>> {
        self.0.inbox(node).await
    }

    async fn send(&self, node: &NodeId, message: Message) -> queue::Result<()> {
        self.0.send(node, message).await
    }

    async fn broadcast(&self, message: Message) -> queue::Result<()> {
        self.0.broadcast(message).await
    }
}

struct WiredConsumer(Arc<Tripwire>);

fn evicted() -> queue::Error {
    queue::Error::Unavailable("the consumer was evicted".to_owned())
}

#[async_trait]
impl Consumer for WiredConsumer {
    async fn next(&mut self, items_max: usize) -> queue::Result<Batch> {
        // One batch is all that a test gives this writer, and waiting for another would hold the lease.
        if *self.0.acks.borrow() > 0 {
            return Err(evicted());
        }
        let batch = self.0.lease.lock().await.as_mut().ok_or_else(evicted)?.next(items_max).await;
        self.0.pass("after receive".to_owned()).await;
        batch
    }

    async fn ack(&mut self) -> queue::Result<()> {
        let ack = async { self.0.lease.lock().await.as_mut().ok_or_else(evicted)?.ack().await };
        let result = self.0.step("acknowledge", ack).await;
        self.0.acks.send_modify(|acks| *acks += 1);
        result
    }

    async fn verify(&mut self) -> queue::Result<()> {
        let verify = async { self.0.lease.lock().await.as_mut().ok_or_else(evicted)?.verify().await };
        self.0.step("verify", verify).await
    }
}

impl Drop for WiredConsumer {
    fn drop(&mut self) {
        self.0.turns_over.send_modify(|turns| *turns += 1);
    }
}

#[async_trait]
impl Store for Wired<dyn Store> {
    async fn ping(&self) -> store::Result<()> {
        self.0.ping().await
    }

    async fn update_routes(&self, topic: &Topic, node: &NodeId, update: RouteUpdate) -> store::Result<bool> {
        self.0.update_routes(topic, node, update).await
    }

    async fn routes_since(&self, topic: &Topic, cursor: Option<&RouteCursor>) -> store::Result<RouteDelta> {
        self.0.routes_since(topic, cursor).await
    }

    async fn add_presence(&self, presences: &[Presence], ttl: Duration) -> store::Result<()> {
        self.0.add_presence(presences, ttl).await
    }

    async fn remove_presence(&self, presences: &[Presence]) -> store::Result<()> {
        self.0.remove_presence(presences).await
    }

    async fn presence(&self, app: &AppId, device: &DeviceId) -> store::Result<Vec<Presence>> {
        self.0.presence(app, device).await
    }

    async fn heartbeat(&self, node: &NodeId, info: &str, ttl: Duration) -> store::Result<Vec<Member>> {
        self.0.heartbeat(node, info, ttl).await
    }

    async fn leave(&self, node: &NodeId) -> store::Result<()> {
        self.0.leave(node).await
    }

    async fn put_receipts(&self, receipts: Vec<StoredReceipt>, ttl: Duration) -> store::Result<()> {
        self.1.step("keep receipts", self.0.put_receipts(receipts, ttl)).await
    }

    async fn receipt(&self, write_id: &str) -> store::Result<Option<StoredReceipt>> {
        self.0.receipt(write_id).await
    }

    async fn count(&self, key: &str, by: i64, window: Duration) -> store::Result<(u64, Duration)> {
        self.0.count(key, by, window).await
    }
}
