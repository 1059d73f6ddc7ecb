//! An inbox: an exclusive queue on a connection of its own, so that it ends with its reader.
//!
//! A full queue drops its oldest message into a second queue, the alarm. The reader then fails, and what is left
//! goes with the connection, so that nothing from before the gap comes after it.

use async_trait::async_trait;
use futures_util::StreamExt;
use lapin::Connection;
use lapin::options::{BasicConsumeOptions, QueueBindOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};

use super::broker::Broker;
use super::deliveries::{Deliveries, PREFETCH};
use super::{EXCHANGE, number, table, text};
use crate::bounds::{INBOX_BYTES_MAX, INBOX_MESSAGES_MAX};
use crate::{Consumer, Inbox, Mail, Result};

pub(super) struct RabbitInbox {
    broker: Broker,
    deliveries: Deliveries,
    alarm: lapin::Consumer,
    unacknowledged: usize,
    _connection: Connection,
}

impl RabbitInbox {
    /// Opens a queue that gets what is sent with any of `routing_keys`, the first of which names it.
    pub async fn open(broker: &Broker, routing_keys: [String; 2]) -> Result<Self> {
        // The node's last inbox may linger, until the broker misses its heartbeats.
        let name = format!("{}.{:08x}", routing_keys[0], fastrand::u32(..));
        let alarm_name = format!("{name}.alarm");
        let connection = broker.dial("inbox").await?;
        let prepare = async {
            let channel = connection.create_channel().await?;
            let declare = async |name: &str, mut arguments: Vec<(&'static str, AMQPValue)>| {
                arguments.push(("x-queue-type", text("classic")));
                let options = QueueDeclareOptions { exclusive: true, ..QueueDeclareOptions::default() };
                channel.queue_declare(name.into(), options, table(arguments)).await
            };
            declare(&alarm_name, vec![("x-max-length", number(1))]).await?;
            let bounds = vec![
                ("x-max-length", number(INBOX_MESSAGES_MAX)),
                ("x-max-length-bytes", number(INBOX_BYTES_MAX)),
                ("x-overflow", text("drop-head")),
                ("x-dead-letter-exchange", text("")),
                ("x-dead-letter-routing-key", text(&alarm_name)),
            ];
            declare(&name, bounds).await?;
            for key in routing_keys {
                let (options, arguments) = (QueueBindOptions::default(), FieldTable::default());
                channel
                    .queue_bind(name.as_str().into(), EXCHANGE.into(), key.into(), options, arguments)
                    .await?;
            }
            // One alarm is enough, so the broker may send no second.
            channel.basic_qos(1, Default::default()).await?;
            let options = BasicConsumeOptions::default();
            let alarm = channel
                .basic_consume(alarm_name.as_str().into(), "".into(), options, FieldTable::default())
                .await?;
            Ok((alarm, connection.create_channel().await?))
        };
        let (alarm, channel) = broker.call(prepare).await?;
        let deliveries = Deliveries::start(broker, channel, &name).await?;
        Ok(Self { broker: broker.clone(), deliveries, alarm, unacknowledged: 0, _connection: connection })
    }
}

#[async_trait]
impl Inbox for RabbitInbox {
    async fn next(&mut self) -> Result<Mail> {
        // Acknowledgements only make room here, so few are sent.
        if self.unacknowledged >= usize::from(PREFETCH / 4) {
            self.unacknowledged = 0;
            self.deliveries.ack().await?;
        }
        let batch = tokio::select! {
            biased;
            alarm = self.alarm.next() => {
                let cause = if matches!(alarm, Some(Ok(_))) { "the inbox overflowed" } else { "the inbox has closed" };
                return Err(self.broker.unavailable(cause));
            }
            batch = self.deliveries.next(usize::MAX) => batch?,
        };
        self.unacknowledged += batch.messages.len();
        Mail::of(batch.messages)
    }
}
