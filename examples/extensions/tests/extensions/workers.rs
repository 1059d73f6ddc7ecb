//! What the loop does with workers that fail, before the writer, after it and before the transport manager.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nexxus::core::{Action, Change, Fields, Write};
use nexxus::worker::{ChangeWorker, EventWorker, Flow, Verdict, WorkerOptions, WriteWorker};
use nexxus::{BoxError, Builder, async_trait, tokio};
use nexxus_extensions::Throttle;
use nexxus_tests::{Kind, Subscription, Value, json, patch, scenarios, text, until};

use crate::site::Site;

scenarios!(managed: a_failing_side_effect_holds_up_no_other);
scenarios!(on [embedded, postgres]: a_write_that_a_worker_fails_on_is_kept);

/// Fails on the objects whose ids say how, until it is cured, and notes the others.
#[derive(Clone, Default)]
struct Moody {
    is_cured: Arc<AtomicBool>,
    seen: Arc<Mutex<Vec<(String, u64)>>>,
}

impl Moody {
    fn cured() -> Self {
        Self { is_cured: Arc::new(true.into()), ..Self::default() }
    }

    async fn handle(&self, id: &str, version: u64) -> Result<(), BoxError> {
        match if self.is_cured.load(Relaxed) { "" } else { id } {
            "error" => return Err("no".into()),
            "panic" => panic!("oh no"),
            "hang" => std::future::pending().await,
            _ => self.seen.lock().unwrap().push((id.to_owned(), version)),
        }
        Ok(())
    }

    async fn sees(&self, id: &str, count: u64) {
        let versions = || {
            let seen = self.seen.lock().unwrap();
            seen.iter().filter(|(seen, _)| seen == id).map(|(_, version)| *version).collect::<Vec<_>>()
        };
        until(&format!("{count} changes of `{id}`"), async || versions().len() as u64 >= count).await;
        assert_eq!(versions(), Vec::from_iter(1..=count));
    }
}

#[async_trait]
impl ChangeWorker for Moody {
    async fn react(&self, change: &Change) -> Result<(), BoxError> {
        self.handle(&change.id, change.version).await
    }
}

#[async_trait]
impl WriteWorker for Moody {
    async fn check(&self, write: &Write) -> Result<Verdict, BoxError> {
        self.handle(&write.id, 0).await.map(|()| Verdict::Accept)
    }
}

#[async_trait]
impl EventWorker for Moody {
    async fn screen(&self, event: &Change) -> Result<Flow, BoxError> {
        self.handle(&event.id, 0).await.map(|()| Flow::Pass)
    }
}

const MOODS: [(&str, &str); 3] =
    [("error", "no"), ("panic", "it panicked: oh no"), ("hang", "no answer within 50ms")];

fn impatient(name: &str) -> WorkerOptions {
    WorkerOptions::new(name).timeout(Duration::from_millis(50)).attempts(2).first_pause(Duration::ZERO)
}

fn patient(name: &str) -> WorkerOptions {
    WorkerOptions::new(name).timeout(Duration::from_secs(3600))
}

fn put(id: &str, title: impl ToString) -> Value {
    json!({"action": "put", "model": "task", "id": id, "data": {"title": title.to_string()}})
}

async fn holds(subscription: &Subscription, ids: &[&str]) {
    subscription.until(&ids.join(", "), |objects| objects.keys().eq(ids)).await;
}

async fn assert_each_mood_is_a_letter(site: &Site, queue: &str, worker: &str) {
    let letters = site.dead_letters(3).await;
    assert!(letters.len() == 3 && letters.iter().all(|letter| letter.starts_with(queue)), "{letters:?}");
    for (_, cause) in MOODS {
        let ending = format!("the worker `{worker}` failed: {cause}");
        assert!(letters.iter().any(|letter| letter.ends_with(&ending)), "{letters:?}");
    }
}

async fn a_failing_side_effect_holds_up_no_other(kind: Kind) {
    let (failing, stuck, healthy) = (Moody::default(), Moody::default(), Moody::cured());
    let builder = Builder::new()
        .after_writer(impatient("failing"), failing.clone())
        .after_writer(patient("stuck"), stuck)
        .after_writer(WorkerOptions::new("healthy").models(["task"]), healthy.clone());
    let site = Site::start(kind, builder).await;
    site.admin.deployment().sweep_queues(["worker.failing", "worker.stuck", "worker.healthy"]);
    site.admin.create("typing", json!({"id": "unwanted"})).await;
    site.admin.write(MOODS.map(|(id, _)| put(id, "A task"))).await;
    site.admin.write((0..50).map(|at| put("busy", at))).await;

    tokio::join!(healthy.sees("busy", 50), healthy.sees("hang", 1), failing.sees("busy", 50));
    healthy.sees("unwanted", 0).await;
    assert_each_mood_is_a_letter(&site, "worker.failing", "failing").await;
    let metrics = site.admin.request("GET", "/metrics").await.text;
    for outcome in ["ok", "error", "panic", "timeout"] {
        assert!(
            metrics
                .contains(&format!(r#"nexxus_worker_calls_total{{worker="failing",outcome="{outcome}"}}"#))
        );
    }
    failing.is_cured.store(true, Relaxed);
    site.retry_dead_letters().await;
    for (id, _) in MOODS {
        failing.sees(id, 1).await;
    }

    let unstuck = Moody::cured();
    let site = site.restart(Builder::new().after_writer("stuck", unstuck.clone())).await;
    unstuck.sees("hang", 1).await;
    site.node.stop().await;
}

#[tokio::test]
async fn what_a_full_queue_cannot_take_is_kept_as_dead_letters() {
    let site =
        Site::start(Kind::Embedded, Builder::new().after_writer(patient("full"), Moody::default())).await;
    // Each change holds the object twice, so these are more than a queue's 128 MiB.
    site.admin.write([put("hang", "x".repeat(1_000_000))]).await;
    for at in 0..70 {
        let change =
            site.admin.request("PATCH", "/model/task/hang").json(patch("replace", "slug", at.to_string()));
        assert_eq!(site.admin.outcome(&change.await.ok()).await["status"], "applied");
    }
    let letters = site.dead_letters(1).await;
    assert!(
        letters.iter().all(|letter| letter == "worker.full: the queue `worker.full` is full"),
        "{letters:?}"
    );

    let cured = Moody::cured();
    let site = site.restart(Builder::new().after_writer(patient("full"), cured.clone())).await;
    until("the queue to have room", async || cured.seen.lock().unwrap().len() > 20).await;
    site.retry_dead_letters().await;
    cured.sees("hang", 71).await;
    site.node.stop().await;
}

/// Enriches a create with what its title holds as JSON.
struct FromTitle;

#[async_trait]
impl WriteWorker for FromTitle {
    async fn check(&self, write: &Write) -> Result<Verdict, BoxError> {
        let Action::Create(draft) = &write.action else { return Ok(Verdict::Accept) };
        Ok(Verdict::Enrich(nexxus::serde_json::from_str::<Fields>(text(&draft.fields["title"]))?))
    }
}

async fn a_write_that_a_worker_fails_on_is_kept(kind: Kind) {
    let moody = Moody::default();
    let builder = Builder::new()
        .before_writer("from-title", FromTitle)
        .before_writer(impatient("moody"), moody.clone());
    let site = Site::start(kind, builder).await;
    let tasks = site.admin.connect().await.subscribe(json!({"model": "task"})).await;
    let writes = json!({"writes": MOODS.map(|(id, _)| put(id, "A task"))});
    let receipts = site.admin.request("POST", "/write").json(writes).await.ok()["results"].clone();
    site.admin.write((0..50).map(|at| put("busy", at))).await;
    assert_eq!(site.admin.get("task", "busy").await.unwrap()["title"], "49");

    assert_each_mood_is_a_letter(&site, "writer.", "moody").await;
    holds(&tasks, &["busy"]).await;
    let receipt = site.admin.request("GET", &format!("/write/{}", text(&receipts[0]["writeId"]))).await;
    assert_eq!(receipt.ok()["status"], "queued");
    moody.is_cured.store(true, Relaxed);
    site.retry_dead_letters().await;
    for at in 0..3 {
        assert_eq!(site.admin.outcome(&receipts[at]).await["version"], 1);
    }

    let deep = (0..70).fold(json!(1), |inner, _| json!([inner]));
    for wrong in [json!({"slug": 1}), json!({"version": 9}), json!({"title": null}), json!({"slug": deep})] {
        let create = site.admin.request("POST", "/model/task").json(json!({"title": wrong.to_string()}));
        create.wait().await.expect(400);
    }
    holds(&tasks, &["busy", "error", "hang", "panic"]).await;
    site.node.stop().await;
}

#[tokio::test]
async fn transient_events_are_screened_and_stored_objects_are_not() {
    let builder = Builder::new()
        .before_transport_manager(impatient("fickle"), Moody::default())
        .before_transport_manager("throttle", Throttle::new(Duration::from_secs(3600)));
    let site = Site::start(Kind::Embedded, builder).await;
    let socket = site.admin.connect().await;
    let tasks = socket.subscribe(json!({"model": "task"})).await;
    let typing = socket.subscribe_transient(json!({"model": "typing"})).await;
    for (id, user) in [("a1", "ana"), ("a2", "ana"), ("b1", "ben")] {
        site.admin.create("typing", json!({"id": id, "userId": user})).await;
    }
    for id in ["a1", "b1"] {
        assert_eq!(typing.expect("model_created").await["data"]["id"], id);
    }
    for (id, _) in MOODS {
        site.admin.create("typing", json!({"id": id})).await;
        typing.expect("gap").await;
    }
    assert_each_mood_is_a_letter(&site, "transport-manager.", "fickle").await;
    site.admin.write(MOODS.map(|(id, _)| put(id, "A task"))).await;
    holds(&tasks, &["error", "hang", "panic"]).await;
    site.node.stop().await;
}
