//! The queue of a single process. Messages move as they are; only those that must survive a crash touch the disk.

mod inbox;
mod journal;
mod load;
mod work;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use nexxus_core::NodeId;
use nexxus_core::message::Message;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use self::inbox::Inboxes;
use self::journal::Journal;
use self::load::Load;
use self::work::{Body, LocalConsumer, WorkQueue};
use crate::{Consumer, Error, Inbox, MessageQueue, Result};

const PUBLISH_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct LocalQueue {
    queues: Mutex<HashMap<String, Arc<WorkQueue>>>,
    inboxes: Inboxes,
    journal: Journal,
}

impl LocalQueue {
    pub(crate) async fn open(path: &Path) -> Result<Self> {
        let (journal, rows) = Journal::open(path).await?;
        let this = Self { queues: Mutex::default(), inboxes: Inboxes::default(), journal };
        for (name, row, load) in rows {
            this.queue(&name).restore(row, load);
        }
        Ok(this)
    }

    fn queue(&self, name: &str) -> Arc<WorkQueue> {
        let mut queues = self.queues.lock();
        match queues.get(name) {
            Some(queue) => queue.clone(),
            None => queues.entry(name.to_owned()).or_insert(Arc::new(WorkQueue::new(name))).clone(),
        }
    }
}

#[async_trait]
impl MessageQueue for LocalQueue {
    async fn ping(&self) -> Result<()> {
        Ok(())
    }

    async fn publish(&self, queue: &str, message: Message) -> Result<()> {
        let (queue, load) = (self.queue(queue), Load::of(&message));
        if message.must_survive_a_crash() {
            return self.journal.append(queue, message, load).await;
        }
        if !matches!(message, Message::Writes(_)) {
            return queue.push(Body::Plain(message), load);
        }
        // The writer's commit is what makes these durable, so its acknowledgement is their confirmation.
        let (confirm, confirmation) = oneshot::channel();
        queue.push(Body::Awaited(message, confirm), load)?;
        match tokio::time::timeout(PUBLISH_TIMEOUT, confirmation).await {
            Ok(Ok(())) => Ok(()),
            _ => Err(Error::Unstored),
        }
    }

    async fn consume(&self, queue: &str) -> Result<Box<dyn Consumer>> {
        Ok(Box::new(LocalConsumer::new(self.queue(queue), self.journal.clone())))
    }

    async fn depth(&self, queue: &str) -> Result<u64> {
        Ok(self.queue(queue).depth())
    }

    async fn inbox(&self, node: &NodeId) -> Result<Box<dyn Inbox>> {
        Ok(Box::new(self.inboxes.open(node)))
    }

    async fn send(&self, node: &NodeId, message: Message) -> Result<()> {
        self.inboxes.send(node, message);
        Ok(())
    }

    async fn broadcast(&self, message: Message) -> Result<()> {
        self.inboxes.broadcast(&message);
        Ok(())
    }
}
