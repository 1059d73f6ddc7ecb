//! The cases for work queues.
#![allow(missing_docs)]

use std::sync::Arc;

use futures_util::future::join_all;
use nexxus_core::message::Message;
use nexxus_core::{Identity, Write};

use super::{QUEUES, QUIET, briefly, heavy_probe, number, probe, up_to};
use crate::{Batch, Consumer, Error, MessageQueue};

const QUEUE: &str = QUEUES[0];

async fn publish(queue: &dyn MessageQueue, numbers: std::ops::Range<usize>) {
    for number in numbers {
        queue.publish(QUEUE, probe(number)).await.unwrap();
    }
}

fn numbers(batch: Batch) -> Vec<usize> {
    assert!(!batch.messages.is_empty(), "a batch is never empty");
    batch.messages.iter().map(|message| number(message.as_ref().unwrap())).collect()
}

async fn take(consumer: &mut dyn Consumer, count: usize) -> Vec<usize> {
    let mut taken = Vec::new();
    while taken.len() < count {
        taken.extend(numbers(consumer.next(count - taken.len()).await.unwrap()));
    }
    taken
}

async fn assert_quiet(consumer: &mut dyn Consumer) {
    let batch = tokio::time::timeout(QUIET, consumer.next(10)).await;
    assert!(batch.is_err(), "expected nothing, got {batch:?}");
}

/// A delete, which need not survive a crash by itself, with an id of `id_bytes` or more.
fn write(number: usize, id_bytes: usize) -> Write {
    let write = serde_json::json!({
        "writeId": format!("w{number}"), "app": "app", "model": "task", "id": format!("{number:0id_bytes$}"),
        "action": "delete", "author": Arc::new(Identity::key("admin")), "acceptedAtMicros": 0,
        "stamp": {"producer": u64::MAX, "sequence": number}, "incarnation": 1, "appRevision": 1,
    });
    serde_json::from_value(write).unwrap()
}

fn writes(batch: Batch) -> impl Iterator<Item = Write> {
    batch.messages.into_iter().flat_map(|message| match message {
        Ok(Message::Writes(writes)) => writes,
        other => panic!("expected writes, got {other:?}"),
    })
}

pub async fn messages_come_in_order_and_queues_are_apart(queue: &dyn MessageQueue) {
    queue.ping().await.unwrap();
    assert_eq!(queue.depth(QUEUE).await.unwrap(), 0);
    publish(queue, 0..20).await;
    let text = Message::Probe("\0 \"{é}\" \u{1f600}\r\n".to_owned());
    queue.publish(QUEUES[1], text.clone()).await.unwrap();
    assert_eq!(queue.depth(QUEUE).await.unwrap(), 20);

    let mut consumer = queue.consume(QUEUE).await.unwrap();
    assert_eq!(take(&mut *consumer, 20).await, up_to(20));
    consumer.verify().await.unwrap();
    consumer.ack().await.unwrap();
    assert_quiet(&mut *consumer).await;
    assert_eq!(queue.depth(QUEUE).await.unwrap(), 0);
    let batch = queue.consume(QUEUES[1]).await.unwrap().next(10).await.unwrap();
    assert_eq!((batch.messages, batch.may_return), (vec![Ok(text)], true));
}

pub async fn a_batch_stops_at_its_item_limit(queue: &dyn MessageQueue) {
    publish(queue, 0..30).await;
    let (mut consumer, mut batches) = (queue.consume(QUEUE).await.unwrap(), Vec::<Vec<usize>>::new());
    while batches.concat().len() < 30 {
        batches.push(numbers(consumer.next(3).await.unwrap()));
        // Lets a broker's deliveries gather.
        tokio::time::sleep(QUIET / 8).await;
    }
    assert_eq!(batches.iter().map(Vec::len).max(), Some(3), "{batches:?}");
    assert_eq!(batches.concat(), up_to(30));
}

pub async fn unacknowledged_messages_come_back_first(queue: &dyn MessageQueue) {
    publish(queue, 0..10).await;
    let mut first = queue.consume(QUEUE).await.unwrap();
    assert_eq!(take(&mut *first, 3).await, [0, 1, 2]);
    first.ack().await.unwrap();
    assert_eq!(take(&mut *first, 3).await, [3, 4, 5]);
    drop(first);
    publish(queue, 10..12).await;
    assert_eq!(take(&mut *queue.consume(QUEUE).await.unwrap(), 9).await, Vec::from_iter(3..12));
}

/// The backlog is longer than a broker sends ahead, and there are more hand-overs than some allow deliveries.
pub async fn many_hand_overs_lose_and_reorder_nothing(queue: &dyn MessageQueue) {
    publish(queue, 0..200).await;
    let mut holder = queue.consume(QUEUE).await.unwrap();
    for _ in 0..25 {
        assert_eq!(take(&mut *holder, 5).await, up_to(5));
        holder = queue.consume(QUEUE).await.unwrap();
    }
    for start in [0, 100] {
        assert_eq!(take(&mut *holder, 100).await, Vec::from_iter(start..start + 100));
        holder.ack().await.unwrap();
    }
}

pub async fn only_one_consumer_holds_a_queue(queue: &dyn MessageQueue) {
    let mut holder = queue.consume(QUEUE).await.unwrap();
    publish(queue, 0..1).await;
    assert_eq!(take(&mut *holder, 1).await, [0]);
    holder.ack().await.unwrap();

    let mut standby = queue.consume(QUEUE).await.unwrap();
    publish(queue, 1..5).await;
    assert_quiet(&mut *standby).await;
    assert_eq!(take(&mut *holder, 2).await, [1, 2]);
    holder.verify().await.unwrap();
    drop(holder);
    assert_eq!(take(&mut *standby, 4).await, [1, 2, 3, 4]);
    standby.verify().await.unwrap();
}

pub async fn a_dropped_wait_loses_nothing(queue: &dyn MessageQueue) {
    let (mut consumer, mut taken) = (queue.consume(QUEUE).await.unwrap(), Vec::new());
    let consume = async {
        while taken.len() < 100 {
            let batch = briefly(taken.len() % 2, consumer.next(1)).await;
            taken.extend(batch.into_iter().flat_map(|batch| numbers(batch.unwrap())));
        }
    };
    tokio::join!(publish(queue, 0..100), consume);
    assert_eq!(taken, up_to(100));
}

pub async fn concurrent_publishers_each_keep_their_order(queue: &dyn MessageQueue) {
    join_all((0..8).map(|publisher| publish(queue, publisher * 100..publisher * 100 + 15))).await;
    let mut taken = take(&mut *queue.consume(QUEUE).await.unwrap(), 8 * 15).await;
    taken.sort_by_key(|number| number / 100);
    assert_eq!(taken, Vec::from_iter((0..800).filter(|number| number % 100 < 15)));
}

pub async fn a_long_message_arrives_whole_and_in_order(queue: &dyn MessageQueue) {
    let sent: Vec<Write> = (0..3_000).map(|number| write(number, 1_000)).collect();
    let (mut consumer, mut taken) = (queue.consume(QUEUE).await.unwrap(), Vec::new());
    let consume = async {
        while taken.len() < sent.len() {
            taken.extend(writes(consumer.next(500).await.unwrap()));
            consumer.ack().await.unwrap();
        }
    };
    tokio::join!(queue.publish(QUEUE, Message::Writes(sent.clone())), consume).0.unwrap();
    assert!(taken == sent, "the writes differ");
}

pub async fn a_confirmed_write_is_acknowledged_or_comes_back(queue: &dyn MessageQueue) {
    let crash = async { queue.consume(QUEUE).await.unwrap().next(1).await.unwrap().may_return };
    let (published, may_return) =
        tokio::join!(queue.publish(QUEUE, Message::Writes(vec![write(1, 1)])), crash);
    assert_eq!(published.is_ok(), may_return, "{published:?}");

    let mut consumer = queue.consume(QUEUE).await.unwrap();
    if may_return {
        assert_eq!(Vec::from_iter(writes(consumer.next(1).await.unwrap())), [write(1, 1)]);
    }
    assert_quiet(&mut *consumer).await;
}

pub async fn a_full_queue_refuses_and_keeps_what_it_took(queue: &dyn MessageQueue) {
    let mut accepted = 0;
    let error = loop {
        match queue.publish(QUEUE, heavy_probe(accepted)).await {
            Ok(()) => accepted += 1,
            Err(error) => break error,
        }
        assert!(accepted < 1_100, "a queue holds at most a gigabyte");
    };
    assert!(matches!(error, Error::Full(_)), "{error:?}");
    queue.publish(QUEUES[1], probe(0)).await.unwrap();

    let mut consumer = queue.consume(QUEUE).await.unwrap();
    for number in 0..accepted {
        assert_eq!(take(&mut *consumer, 1).await, [number]);
        consumer.ack().await.unwrap();
    }
    while let Err(error) = queue.publish(QUEUE, probe(0)).await {
        assert!(matches!(error, Error::Full(_)), "{error:?}");
    }
}
