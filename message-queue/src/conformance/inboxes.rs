//! The cases for inboxes.
#![allow(missing_docs)]

use nexxus_core::NodeId;

use super::{QUIET, briefly, heavy_probe, number, probe, up_to};
use crate::{Inbox, Mail, MessageQueue, Result};

fn nodes() -> [NodeId; 2] {
    ["ana", "ben"].map(NodeId::from)
}

fn numbers(mail: Result<Mail>) -> Vec<usize> {
    match mail {
        Ok(Mail::Messages(messages)) => messages.iter().map(number).collect(),
        other => panic!("expected messages, got {other:?}"),
    }
}

async fn take(inbox: &mut dyn Inbox, count: usize) -> Vec<usize> {
    let mut taken = Vec::new();
    while taken.len() < count {
        taken.extend(numbers(inbox.next().await));
    }
    taken
}

async fn send(queue: &dyn MessageQueue, node: &NodeId, count: usize) {
    for number in 0..count {
        queue.send(node, probe(number)).await.unwrap();
    }
}

pub async fn mail_reaches_only_its_node_in_order(queue: &dyn MessageQueue) {
    let [ana, ben] = nodes();
    let (mut anas, mut bens) = (queue.inbox(&ana).await.unwrap(), queue.inbox(&ben).await.unwrap());
    send(queue, &ana, 400).await;
    assert_eq!(take(&mut *anas, 400).await, up_to(400));
    assert!(tokio::time::timeout(QUIET, bens.next()).await.is_err());
}

pub async fn a_broadcast_reaches_every_inbox_in_order_with_other_mail(queue: &dyn MessageQueue) {
    let [ana, ben] = nodes();
    queue.broadcast(probe(99)).await.unwrap();
    let (mut anas, mut bens) = (queue.inbox(&ana).await.unwrap(), queue.inbox(&ben).await.unwrap());
    for number in [0, 2, 4] {
        queue.send(&ana, probe(number)).await.unwrap();
        queue.broadcast(probe(number + 1)).await.unwrap();
    }
    assert_eq!(take(&mut *anas, 6).await, up_to(6));
    assert_eq!(take(&mut *bens, 3).await, [1, 3, 5]);
}

pub async fn mail_for_a_node_that_is_gone_is_dropped(queue: &dyn MessageQueue) {
    let [ana, _] = nodes();
    queue.send(&ana, probe(7)).await.unwrap();
    let inbox = queue.inbox(&ana).await.unwrap();
    queue.send(&ana, probe(8)).await.unwrap();
    drop(inbox);
    queue.send(&ana, probe(9)).await.unwrap();

    let mut inbox = queue.inbox(&ana).await.unwrap();
    // The end of the old inbox, which may come late, must leave the new one alone.
    tokio::time::sleep(QUIET).await;
    send(queue, &ana, 2).await;
    assert_eq!(take(&mut *inbox, 2).await, [0, 1]);
}

pub async fn a_dropped_wait_for_mail_loses_nothing(queue: &dyn MessageQueue) {
    let [ana, _] = nodes();
    let (mut inbox, mut taken) = (queue.inbox(&ana).await.unwrap(), Vec::new());
    let read = async {
        while taken.len() < 200 {
            taken.extend(briefly(taken.len() % 2, inbox.next()).await.into_iter().flat_map(numbers));
        }
    };
    tokio::join!(send(queue, &ana, 200), read);
    assert_eq!(taken, up_to(200));
}

/// Sends more than a built-in adapter holds, to a node that is not reading.
pub async fn an_inbox_never_loses_mail_silently(queue: &dyn MessageQueue) {
    const LIGHT: usize = 200;
    const ALL: usize = LIGHT + 70;
    let [ana, _] = nodes();
    let mut inbox = queue.inbox(&ana).await.unwrap();
    send(queue, &ana, LIGHT).await;
    for number in LIGHT..ALL {
        queue.send(&ana, heavy_probe(number)).await.unwrap();
    }

    let mut taken = Vec::new();
    while taken.len() < ALL {
        match inbox.next().await {
            Ok(Mail::Gap) => break,
            Err(_) => {
                drop(inbox);
                inbox = queue.inbox(&ana).await.unwrap();
                break;
            }
            mail => taken.extend(numbers(mail)),
        }
        assert_eq!(taken, up_to(taken.len()), "mail was lost before a gap was reported");
    }

    queue.send(&ana, probe(ALL)).await.unwrap();
    let mut after = Vec::new();
    while after.last() != Some(&ALL) {
        after.extend(numbers(inbox.next().await));
    }
    assert_eq!(after, Vec::from_iter(after[0]..=ALL), "mail was lost after the gap");
}
