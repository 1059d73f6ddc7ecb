//! The cases for presence, members, receipts and counters.
#![allow(missing_docs)]

use futures_util::future::join_all;
use nexxus_core::{Code, Receipt, StoredReceipt};

use super::{LONG, SHORT, until};
use crate::{Member, Presence, Store};

fn presence(app: &str, device: &str, connection: &str) -> Presence {
    Presence { app: app.into(), device: device.into(), connection: connection.into(), node: "node".into() }
}

async fn connections(store: &dyn Store, like: &Presence) -> Vec<Presence> {
    let mut found = store.presence(&like.app, &like.device).await.unwrap();
    found.sort_by(|a, b| a.connection.cmp(&b.connection));
    found
}

pub async fn presence_is_kept_for_each_connection(store: &dyn Store) {
    let tabs = [presence("app", "{phone} 1", "a"), presence("app", "{phone} 1", "b")];
    let mut crowd: Vec<_> = (0..1_200).map(|number| presence("app", &format!("d{number}"), "c")).collect();
    crowd.push(presence("other", "{phone} 1", "c"));
    for presences in [&tabs[..], &crowd, &tabs, &[]] {
        store.add_presence(presences, LONG).await.unwrap();
    }
    assert_eq!(connections(store, &tabs[0]).await, tabs);
    for one in crowd.iter().step_by(100) {
        assert_eq!(connections(store, one).await, std::slice::from_ref(one));
    }

    store.remove_presence(&[&tabs[..1], &crowd].concat()).await.unwrap();
    assert_eq!(connections(store, &tabs[0]).await, tabs[1..]);
    for one in crowd.iter().step_by(100) {
        assert_eq!(connections(store, one).await, []);
    }
}

pub async fn presence_expires_unless_renewed(store: &dyn Store) {
    let tabs = [presence("app", "phone", "a"), presence("app", "phone", "b")];
    store.add_presence(&tabs, SHORT).await.unwrap();
    store.add_presence(&tabs[..1], LONG).await.unwrap();
    store.add_presence(&tabs[1..], SHORT).await.unwrap();
    until(async || connections(store, &tabs[0]).await == tabs[..1]).await;
}

pub async fn members_are_listed_until_they_leave_or_expire(store: &dyn Store) {
    let member = |node: &str, info: &str| Member { node: node.into(), info: info.to_owned() };
    let beat = async |member: &Member, ttl| store.heartbeat(&member.node, &member.info, ttl).await.unwrap();
    let all = [member("ana", "{\"a\": []}\n 9007199254740993 é"), member("ben", ""), member("cy", "1 2")];
    assert_eq!(beat(&member("cy", "old"), LONG).await, [member("cy", "old")]);
    beat(&all[2], LONG).await;
    beat(&all[0], LONG).await;
    assert_eq!(beat(&all[1], SHORT).await, all);

    store.leave(&all[2].node).await.unwrap();
    until(async || beat(&all[0], LONG).await == all[..1]).await;
}

fn stored(receipt: Receipt) -> StoredReceipt {
    StoredReceipt::new("app".into(), "task".into(), Some("user:\"é\"".to_owned()), &receipt)
}

fn queued(write_id: &str) -> StoredReceipt {
    stored(Receipt::queued(write_id.into(), "object".into()))
}

fn applied(write_id: &str) -> StoredReceipt {
    stored(Receipt::applied(write_id.into(), "object".into(), (1 << 53) + 1, false))
}

pub async fn a_queued_receipt_never_replaces_another(store: &dyn Store) {
    let error = Code::LimitExceeded.error("too\nlarge").at("title").past("max-object-bytes");
    let rejected = stored(Receipt::rejected(Some("c".into()), None, error));
    let steps = [
        (vec![queued("a")], queued("a")),
        (vec![applied("a")], applied("a")),
        (vec![queued("a")], applied("a")),
        (vec![applied("b"), queued("b")], applied("b")),
        (vec![queued("c"), rejected.clone()], rejected),
    ];
    for (receipts, expected) in steps {
        store.put_receipts(receipts, LONG).await.unwrap();
        assert_eq!(store.receipt(expected.write_id()).await.unwrap(), Some(expected));
    }
    store.put_receipts(Vec::new(), LONG).await.unwrap();
    for unknown in ["", "ab", "{a}", "ééééé", "%", "a\0"] {
        assert_eq!(store.receipt(unknown).await.unwrap(), None, "{unknown:?}");
    }
}

pub async fn receipts_are_kept_in_bulk(store: &dyn Store) {
    // As in use, most ids begin alike and some do not.
    let id = |number: u64| match number % 10 {
        0 => format!("{:x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15)),
        _ => format!("01jbulk{:02}{number}", number / 6_000),
    };
    let ids: Vec<String> = (0..9_000).map(id).collect();
    store.put_receipts(ids.iter().map(|id| queued(id)).collect(), LONG).await.unwrap();
    let settle = |ids: &[String]| store.put_receipts(ids.iter().map(|id| applied(id)).collect(), LONG);
    assert!(join_all(ids[..8_000].chunks(1_000).map(settle)).await.iter().all(Result::is_ok));
    for (number, id) in ids.iter().enumerate().step_by(333) {
        let expected = if number < 8_000 { applied(id) } else { queued(id) };
        assert_eq!(store.receipt(id).await.unwrap(), Some(expected));
    }
}

pub async fn an_expired_receipt_does_not_turn_queued_again(store: &dyn Store) {
    store.put_receipts(vec![queued("a")], LONG).await.unwrap();
    assert!(store.receipt("a").await.unwrap().is_some());
    store.put_receipts(vec![applied("a")], SHORT).await.unwrap();
    until(async || {
        let receipt = store.receipt("a").await.unwrap();
        assert_ne!(receipt, Some(queued("a")));
        receipt.is_none()
    })
    .await;
}

pub async fn counters_add_up_and_end(store: &dyn Store) {
    let count = async |key: &str, by, window| store.count(key, by, window).await.unwrap();
    let key = "{any} text\n\0".repeat(500);
    assert_eq!(count(&key, -1, LONG).await.0, 0);
    let mut counts: Vec<u64> =
        join_all((0..20).map(|_| count(&key, 1, LONG))).await.iter().map(|it| it.0).collect();
    counts.sort();
    assert_eq!(counts, Vec::from_iter(1..=20));
    let (total, left) = count(&key, 0, LONG * 2).await;
    assert!(total == 20 && !left.is_zero() && left <= LONG, "{total} {left:?}");
    assert_eq!(count(&key, -25, LONG).await.0, 0);
    assert_eq!(count(&key, 2, LONG).await.0, 2);

    assert_eq!(count("brief", 5, SHORT).await.0, 5);
    until(async || count("brief", 1, LONG).await.0 == 1).await;
}
