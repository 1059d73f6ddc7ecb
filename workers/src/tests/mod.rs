//! The pipeline under faults that need to strike at an exact moment.

mod rig;
mod tripwire;

use std::sync::Arc;

use nexxus_backend::{Role, clock};
use nexxus_core::message::{Announcement, Fence, Message, Notice};
use nexxus_core::{Change, Stamp};
use nexxus_database::Key;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use self::rig::{Rig, in_time, node};
use self::tripwire::{Tripwire, Wired};
use crate::run_writer;

fn incr(id: &str) -> Value {
    json!({ "action": "patch", "id": id, "patches": { "op": "incr", "path": ["n"], "value": [1] } })
}

fn create(id: &str) -> Value {
    json!({ "action": "create", "id": id, "data": { "n": 0 } })
}

fn keyed(mut write: Value, key: &str) -> Value {
    write["key"] = json!(key);
    write
}

/// Stops a writer at `step` of one batch, or at the batch's end, and has another take over. Gives the steps passed.
async fn interrupt_the_writer(step: &str, wakes_late: bool) -> Vec<String> {
    let rig = Rig::start().await;
    rig.start_manager();
    let mut subscriber = rig.subscribe(json!({ "model": "counter" })).await;
    let delete = |id| json!({ "action": "delete", "id": id });
    let batch = json!([
        incr("late"),
        create("a"),
        incr("a"),
        keyed(incr("a"), "once"),
        keyed(incr("a"), "once"),
        create("a"),
        create("gone"),
        incr("gone"),
        delete("gone"),
        create("ghost"),
    ]);
    let mut receipts = rig.submit(batch, false).await;

    let (wire, shared) = (Tripwire::at(step), &rig.backend);
    let database = Arc::new(Wired(shared.database.clone(), wire.clone()));
    let queue = Arc::new(Wired(shared.queue.clone(), wire.clone()));
    let first = node(database, queue, Arc::new(Wired(shared.store.clone(), wire.clone())), &[]).await;
    let writer = first.spawn(run_writer(first.clone(), Arc::default(), CancellationToken::new()));
    let (mut is_tripped, mut acks) = (wire.is_tripped.subscribe(), wire.acks.subscribe());
    tokio::select! {
        _ = is_tripped.wait_for(|is_tripped| *is_tripped) => {}
        _ = in_time("an acknowledgement", acks.wait_for(|acks| *acks > 0)) => {}
    }
    let passed = wire.passed.lock().clone();
    if !wakes_late {
        writer.abort();
    }
    wire.evict().await;

    rig.start_writer();
    let later = json!([create("late"), keyed(incr("a"), "once"), incr("a"), delete("ghost")]);
    receipts.extend(rig.submit(later, true).await);
    if wakes_late {
        wire.wake();
        in_time("the old turn to end", wire.turns_over.subscribe().wait_for(|turns| *turns > 0))
            .await
            .unwrap();
    }

    assert_eq!(rig.settled_view(&mut subscriber).await, json!({ "a": [3, 4], "late": [0, 1] }), "{step}");
    let mut newcomer = rig.subscribe(json!({ "model": "counter" })).await;
    assert_eq!(json!(newcomer.view), rig.settled_view(&mut newcomer).await, "{step}");
    assert_eq!(newcomer.view, subscriber.view, "{step}");
    let outcomes = json!(["not_found", 1, 2, 3, 3, "already_exists", 1, 2, 3, 1, 1, 3, 4, 2]);
    assert_eq!(json!(rig.outcomes(&receipts).await), outcomes, "{step}");
    first.stop().await;
    rig.backend.stop().await;
    passed
}

async fn interrupt_at_every_step(wakes_late: bool) {
    let steps = interrupt_the_writer("no step", false).await;
    for call in
        ["load counter", "swap counter", "swap _idempotency_keys", "publish", "keep receipts", "acknowledge"]
    {
        assert!(
            steps.contains(&format!("before {call} #1")) && steps.contains(&format!("after {call} #1")),
            "{steps:?}"
        );
    }
    for step in steps {
        interrupt_the_writer(&step, wakes_late).await;
    }
}

#[tokio::test]
async fn a_writer_may_crash_at_any_step_between_receive_and_acknowledge() {
    interrupt_at_every_step(false).await;
}

#[tokio::test]
async fn a_writer_may_be_paused_at_any_step_and_wake_after_its_successor_has_moved_on() {
    interrupt_at_every_step(true).await;
}

#[tokio::test]
async fn a_patch_that_was_told_404_stays_refused_when_it_comes_back_after_the_create() {
    let rig = Rig::start().await;
    rig.start_manager();
    rig.start_writer();
    let mut subscriber = rig.subscribe(json!({ "model": "counter" })).await;
    let (mut early, mut creation) = (rig.write(incr("x")), rig.write(create("x")));
    (early.stamp, creation.stamp) = (Stamp { producer: 1, sequence: 1 }, Stamp { producer: 2, sequence: 1 });
    for mut write in [early.clone(), creation, early] {
        write.has_follow_up = true;
        rig.backend.queue.publish("writer.0", Message::Writes(vec![write])).await.unwrap();
        rig.settled_view(&mut subscriber).await;
    }
    assert_eq!(json!(subscriber.view), json!({ "x": [0, 1] }));
}

#[tokio::test]
async fn a_tombstone_loses_its_data_and_a_rejection_stores_nothing() {
    let rig = Rig::start().await;
    rig.start_writer();
    let secret = json!({ "action": "create", "id": "x", "data": { "note": "secret" } });
    rig.submit(json!([secret, { "action": "delete", "id": "x" }, incr("nobody")]), true).await;
    rig.submit(json!([create("barrier")]), true).await;

    let key =
        |id: &str| Key { collection: rig.app.model("counter").unwrap().collection().clone(), id: id.into() };
    let stored = rig.backend.database.load(&[key("x"), key("nobody")]).await.unwrap();
    let tombstone = &stored[0].as_ref().unwrap().record;
    assert_eq!((tombstone.version, &tombstone.object, &stored[1]), (2, &None, &None));
    assert!(!tombstone.journal.as_ref().unwrap().contains("secret"));
}

#[tokio::test]
async fn many_writes_to_a_large_object_take_several_rounds_and_stay_in_order() {
    let rig = Rig::start().await;
    rig.start_manager();
    rig.start_writer();
    let mut subscriber = rig.subscribe(json!({ "model": "counter" })).await;
    let large = json!({ "action": "create", "id": "x", "data": { "n": 0, "note": "x".repeat(300_000) } });
    let writes = [large].into_iter().chain((0..20).map(|_| incr("x"))).collect();
    let versions: Vec<_> =
        rig.submit(writes, true).await.iter().filter_map(|receipt| receipt.version).collect();
    assert_eq!(versions, Vec::from_iter(1..=21));
    assert_eq!(rig.settled_view(&mut subscriber).await, json!({ "x": [20, 21] }));
    assert_eq!(subscriber.snapshots, 1);
}

/// The creation of an object that the database does not have, as if its deletion had overtaken it.
fn ghost(rig: &Rig) -> Arc<Change> {
    let model = rig.app.model("counter").unwrap();
    Arc::new(
        rig.write(create("ghost")).apply(model, None, 0, &clock::now_date(), &rig.backend.limits).unwrap(),
    )
}

#[tokio::test]
async fn a_late_change_from_an_earlier_writer_or_manager_brings_a_snapshot_and_no_ghost() {
    let rig = Rig::start().await;
    rig.start_manager();
    rig.start_writer();
    let mut subscriber = rig.subscribe(json!({ "model": "counter" })).await;
    rig.settled_view(&mut subscriber).await;
    let (queue, earlier) = (&rig.backend.queue, Fence { partition: 0, epoch: 0 });

    let announcements = Message::Announcements(earlier, vec![Announcement::Change(ghost(&rig))]);
    queue.publish(&nexxus_backend::queues::of(Role::TransportManager, 0), announcements).await.unwrap();
    subscriber.read_until(|subscriber| subscriber.snapshots == 2).await;
    let notices = Message::Notices(earlier, vec![Notice::Change(ghost(&rig), Vec::new())]);
    queue.send(&rig.backend.node, notices).await.unwrap();
    subscriber.read_until(|subscriber| subscriber.snapshots == 3).await;
    assert_eq!(rig.settled_view(&mut subscriber).await, json!({}));
}

#[tokio::test]
async fn a_notice_for_an_earlier_subscription_to_the_same_query_leaves_no_ghost() {
    let rig = Rig::start().await;
    rig.start_manager();
    rig.start_writer();
    let (topic, store) = (&rig.app.model("counter").unwrap().collection().topic, &rig.backend.store);
    let first = rig.subscribe(json!({ "model": "counter" })).await;
    let registered = store.routes_since(topic, None).await.unwrap().changes;
    let [nexxus_redis_store::RouteChange::Added(_, key, _)] = registered[..] else {
        panic!("{registered:?}")
    };
    drop(first);

    let mut second = rig.subscribe(json!({ "model": "counter" })).await;
    let slow = Notice::Change(ghost(&rig), vec![(key, nexxus_core::Effect::Created)]);
    let fence = Fence { partition: 0, epoch: 1 };
    rig.backend.queue.send(&rig.backend.node, Message::Notices(fence, vec![slow])).await.unwrap();
    assert_eq!(rig.settled_view(&mut second).await, json!({}));
}
