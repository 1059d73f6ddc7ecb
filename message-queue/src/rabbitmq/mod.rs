//! The queue on RabbitMQ. A work queue is a quorum queue with a single active consumer.
//!
//! Publishers and consumers have separate connections, since a broker that is short of memory stops reading
//! from publishers, and must still hear acknowledgements.

mod broker;
mod deliveries;
mod inbox;

use std::time::Duration;

use async_trait::async_trait;
use lapin::options::{BasicPublishOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, Channel, Confirmation};
use nexxus_core::NodeId;
use nexxus_core::message::Message;

use self::broker::{Broker, Line};
use self::deliveries::Deliveries;
use self::inbox::RabbitInbox;
use crate::bounds::{BODY_BYTES_MAX, QUEUE_BYTES_MAX, QUEUE_MESSAGES_MAX};
use crate::{Consumer, Error, Inbox, MessageQueue, Result};

/// Inboxes are bound to this exchange, which every broker has, so a namespace leaves none of its own behind.
const EXCHANGE: &str = "amq.direct";
const PERSISTENT: u8 = 2;
const START_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct RabbitQueue {
    broker: Broker,
    namespace: String,
    publishers: Line,
    consumers: Line,
}

impl RabbitQueue {
    pub(crate) async fn connect(url: &str, namespace: &str) -> Result<Self> {
        let broker = Broker::parse(url)?;
        let (publishers, consumers) = (Line::new(&broker, "publishers"), Line::new(&broker, "consumers"));
        let this = Self { broker, namespace: namespace.to_owned(), publishers, consumers };
        this.ping().await.map(|()| this)
    }

    fn name(&self, name: &str) -> String {
        format!("{}.{name}", self.namespace)
    }

    fn inbox_key(&self, node: &NodeId) -> String {
        format!("{}.inbox.{node}", self.namespace)
    }

    /// Sends `message` to whichever inboxes have `routing_key`.
    async fn post(&self, routing_key: &str, message: Message) -> Result<()> {
        for body in &message.encode(BODY_BYTES_MAX) {
            let post = |channel: Channel| async move {
                let (options, properties) = (BasicPublishOptions::default(), BasicProperties::default());
                channel
                    .basic_publish(EXCHANGE.into(), routing_key.into(), options, body, properties)
                    .await?
                    .await
            };
            if !self.publishers.with_channel(post).await?.is_ack() {
                return Err(self.broker.unavailable("it refused a message for an inbox"));
            }
        }
        Ok(())
    }
}

#[async_trait]
impl MessageQueue for RabbitQueue {
    async fn ping(&self) -> Result<()> {
        // A broker tells only those who publish that it takes no messages. Nothing is bound to this key.
        self.post(&self.name("ping"), Message::Probe(String::new())).await
    }

    async fn publish(&self, queue: &str, message: Message) -> Result<()> {
        let name = &self.name(queue);
        // One part at a time, or a later one could be taken after an earlier one was refused.
        for body in &message.encode(BODY_BYTES_MAX) {
            let publish = |channel: Channel| async move { publish(&channel, name, body).await };
            if self.publishers.with_channel(publish).await?.is_nack() {
                return Err(Error::Full(self.broker.describe(format_args!("the queue `{name}` is full"))));
            }
        }
        Ok(())
    }

    async fn consume(&self, queue: &str) -> Result<Box<dyn Consumer>> {
        let (name, channel) = (self.name(queue), self.consumers.channel().await?);
        self.broker.call(declare(&channel, &name)).await?;
        Ok(Box::new(Deliveries::start(&self.broker, channel, &name).await?))
    }

    async fn depth(&self, queue: &str) -> Result<u64> {
        let name = self.name(queue);
        self.consumers.with_channel(|channel| async move { declare(&channel, &name).await }).await
    }

    async fn inbox(&self, node: &NodeId) -> Result<Box<dyn Inbox>> {
        Ok(Box::new(RabbitInbox::open(&self.broker, [self.inbox_key(node), self.name("inboxes")]).await?))
    }

    async fn send(&self, node: &NodeId, message: Message) -> Result<()> {
        self.post(&self.inbox_key(node), message).await
    }

    async fn broadcast(&self, message: Message) -> Result<()> {
        self.post(&self.name("inboxes"), message).await
    }
}

/// Publishes to a work queue, making it if need be. Only a message that the broker says it did not take is sent again.
async fn publish(channel: &Channel, queue: &str, body: &[u8]) -> lapin::Result<Confirmation> {
    let options = BasicPublishOptions { mandatory: true, ..BasicPublishOptions::default() };
    loop {
        let properties = BasicProperties::default().with_delivery_mode(PERSISTENT);
        let confirmation =
            channel.basic_publish("".into(), queue.into(), options, body, properties).await?.await?;
        if matches!(confirmation, Confirmation::Ack(None)) {
            return Ok(confirmation);
        }
        // A quorum queue also refuses while it starts, when it claims to be empty.
        let depth = declare(channel, queue).await?;
        if confirmation.is_nack() {
            if depth > 0 {
                return Ok(confirmation);
            }
            tokio::time::sleep(START_PAUSE).await;
        }
    }
}

/// Makes a work queue if need be, and gives how many messages wait on it.
///
/// The broker refuses other arguments for a queue that exists, so these can never change.
async fn declare(channel: &Channel, queue: &str) -> lapin::Result<u64> {
    let arguments = table(vec![
        ("x-queue-type", text("quorum")),
        ("x-single-active-consumer", AMQPValue::Boolean(true)),
        ("x-max-length", number(QUEUE_MESSAGES_MAX)),
        ("x-max-length-bytes", number(QUEUE_BYTES_MAX)),
        ("x-overflow", text("reject-publish")),
        // With no limit, 3.10 puts a returned message at the back and 4.x drops it after 20 deliveries.
        // With -1, which means none on 4.x, 3.10 drops it at once.
        ("x-delivery-limit", number(1_000_000_000)),
    ]);
    let options = QueueDeclareOptions { durable: true, ..QueueDeclareOptions::default() };
    Ok(channel.queue_declare(queue.into(), options, arguments).await?.message_count().into())
}

fn table(arguments: Vec<(&str, AMQPValue)>) -> FieldTable {
    let mut table = FieldTable::default();
    for (name, value) in arguments {
        table.insert(name.into(), value);
    }
    table
}

fn text(text: &str) -> AMQPValue {
    AMQPValue::LongString(text.into())
}

fn number(number: usize) -> AMQPValue {
    AMQPValue::LongLongInt(number as i64)
}
