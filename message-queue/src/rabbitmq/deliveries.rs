//! Reading one queue over one channel.

use futures_util::{FutureExt, StreamExt};
use lapin::options::{BasicAckOptions, BasicConsumeOptions, BasicQosOptions};
use lapin::types::FieldTable;
use lapin::{Channel, message::Delivery};
use nexxus_core::message::{Message, Unreadable};

use super::broker::Broker;
use crate::{Batch, Consumer, Result};

/// How many messages the broker sends ahead, which bounds a reader's memory.
pub(super) const PREFETCH: u16 = 128;

pub(super) struct Deliveries {
    broker: Broker,
    channel: Channel,
    stream: lapin::Consumer,
    /// The tag of the last delivery that was given out and is not acknowledged.
    given: Option<u64>,
    has_ended: bool,
}

impl Deliveries {
    pub async fn start(broker: &Broker, channel: Channel, queue: &str) -> Result<Self> {
        let consume = async {
            channel.basic_qos(PREFETCH, BasicQosOptions::default()).await?;
            let options = BasicConsumeOptions::default();
            channel.basic_consume(queue.into(), "".into(), options, FieldTable::default()).await
        };
        let stream = broker.call(consume).await?;
        Ok(Self { broker: broker.clone(), channel, stream, given: None, has_ended: false })
    }

    fn read(&mut self, item: Option<lapin::Result<Delivery>>) -> Result<Result<Message, Unreadable>> {
        self.has_ended |= !matches!(item, Some(Ok(_)));
        let delivery = item.ok_or_else(|| self.broker.unavailable("it ended this consumer"))?;
        let delivery = delivery.map_err(|error| self.broker.unavailable(error))?;
        self.given = Some(delivery.delivery_tag);
        Ok(Message::decode(&delivery.data))
    }

    fn check(&self) -> Result<()> {
        if self.has_ended || !self.channel.status().connected() {
            return Err(self.broker.unavailable("this consumer's channel has closed"));
        }
        Ok(())
    }
}

#[async_trait::async_trait]
impl Consumer for Deliveries {
    async fn next(&mut self, items_max: usize) -> Result<Batch> {
        // What was sent ahead on a channel that has closed belongs to the next consumer.
        self.check()?;
        let (mut messages, mut items) = (Vec::new(), 0);
        let mut next = Some(self.stream.next().await);
        while let Some(item) = next {
            let message = self.read(item)?;
            items += message.as_ref().map_or(1, Message::items);
            messages.push(message);
            next = if items < items_max { self.stream.next().now_or_never() } else { None };
        }
        Ok(Batch { messages, may_return: true })
    }

    async fn ack(&mut self) -> Result<()> {
        let Some(tag) = self.given.take() else { return Ok(()) };
        self.broker.call(self.channel.basic_ack(tag, BasicAckOptions { multiple: true })).await
    }

    /// A single active consumer keeps its queue while its channel is open, which any round trip shows.
    async fn verify(&mut self) -> Result<()> {
        self.broker.call(self.channel.basic_qos(PREFETCH, BasicQosOptions::default())).await?;
        self.check()
    }
}

impl Drop for Deliveries {
    /// Closes the channel while the stream lives. Dropped first, the stream would cancel the consumer, and a quorum
    /// queue would then give the next one later messages ahead of the unacknowledged ones.
    fn drop(&mut self) {
        let (broker, channel, stream) = (self.broker.clone(), self.channel.clone(), self.stream.clone());
        let mut close = Box::pin(async move {
            _ = broker.call(channel.close(200, "OK".into())).await;
            drop(stream);
        });
        // The first poll sends the request, even if the runtime is about to end.
        if let Ok(runtime) = tokio::runtime::Handle::try_current()
            && (&mut close).now_or_never().is_none()
        {
            runtime.spawn(close);
        }
    }
}
