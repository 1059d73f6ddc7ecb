//! Webhooks, posted to a receiver on loopback that checks them with the Standard Webhooks library.

use std::collections::HashSet;

use nexxus_tests::*;

scenarios!(managed: hooks_get_a_subscriptions_frames_whatever_the_others_do, posts_outlive_a_killed_writer);
scenarios!(on [embedded]: private_addresses_need_the_setting, a_new_secret_applies_to_what_waits);

const SECRET: &str = "whsec_bmV4eHVzIHNjZW5hcmlvcyBzaWduIHdpdGggdGhpcw==";

struct Receiver {
    process: Process,
    url: String,
}

impl Receiver {
    async fn start() -> Self {
        let mut command = Process::command("node");
        command.arg(repository().join("tests/node/receiver.mjs")).arg(SECRET);
        let process = Process::start("the receiver", command);
        Self { url: process.prints("receiving on ").await, process }
    }

    fn hook(&self, path: &str) -> Value {
        json!({"url": format!("{}{path}", self.url), "model": "task", "secret": SECRET})
    }

    fn posts(&self) -> Vec<Value> {
        self.process.stdout().lines().filter_map(|line| line.parse().ok()).collect()
    }

    /// Waits for `count` posts to `path` that got `status`.
    async fn answered(&self, path: &str, status: Value, count: usize) -> Vec<Value> {
        eventually(&format!("{count} posts to {path} with {status}"), async || {
            let mut posts = self.posts();
            posts.retain(|post| post["path"] == path && post["status"] == status);
            (posts.len() >= count).then_some(posts)
        })
        .await
    }

    async fn frames(&self, path: &str, count: usize) -> Vec<Value> {
        field(&self.answered(path, json!(204), count).await, "frame")
    }

    async fn open(&self, app: &App) {
        app.stranger().at(&self.url).request("POST", "/open").await.expect(200);
    }
}

fn field(values: &[Value], name: &str) -> Vec<Value> {
    values.iter().map(|value| value[name].clone()).collect()
}

fn tasks_with(webhooks: Value) -> Value {
    let fields = json!({"title": {"type": "string"}, "points": {"type": "integer", "filterable": true}});
    json!({"models": {"task": {"fields": fields}, "note": {"fields": {}}}, "webhooks": webhooks})
}

fn allowing_private(kind: Kind) -> Builder {
    Deployment::builder(kind).set("webhooks-allow-private", true)
}

async fn dead_letters(app: &App, holds: impl Fn(&[Value]) -> bool) -> Vec<Value> {
    eventually("dead letters", async || {
        let letters = list(&app.request("GET", "/admin/dead-letters").await.ok()["items"]).to_vec();
        holds(&letters).then_some(letters)
    })
    .await
}

fn sweep_queues(deployment: &Deployment) {
    let logs = deployment.logs();
    deployment.sweep_queues(logs.split_whitespace().filter_map(|word| word.strip_prefix("queue=")));
}

async fn hooks_get_a_subscriptions_frames_whatever_the_others_do(kind: Kind) {
    let deployment = allowing_private(kind).set("webhooks-attempts", 2).start().await;
    let (receiver, large) = (Receiver::start().await, json!({"points": {"gte": 5}}));
    let mut hooks =
        ["/held", "/down", "/redirect", "/flaky", "/all", "/large"].map(|path| receiver.hook(path));
    hooks[5]["filter"] = large.clone();
    hooks[2]["filter"] = json!({"points": 1});
    hooks[3]["filter"] = json!({"points": 1});
    let app = deployment.app(tasks_with(json!(hooks))).await;
    let socket = app.connect().await;
    let all = socket.subscribe(json!({"model": "task"})).await;
    let some = socket.subscribe(json!({"model": "task", "filter": large})).await;

    app.create("note", json!({})).await;
    app.create("task", json!({"id": "a", "title": "Café \"☕\"\n", "points": 1})).await;
    for points in [5, 6, 2, 7] {
        app.patch("task", "a", patch("replace", "points", points)).await;
    }
    app.delete("task", "a").await;

    let mut pushed = [Vec::new(), Vec::new()];
    for (frames, (subscription, count)) in pushed.iter_mut().zip([(&all, 6), (&some, 5)]) {
        for _ in 0..count {
            frames.push(subscription.next().await);
        }
    }
    assert_eq!(receiver.frames("/all", 6).await, pushed[0]);
    assert_eq!(receiver.frames("/large", 5).await, pushed[1]);
    let events = ["model_entered", "model_updated", "model_left", "model_entered", "model_deleted"];
    assert_eq!(field(&pushed[1], "event"), events);

    // A retry has the same id, and the next change waits for it.
    assert_eq!(field(&receiver.frames("/flaky", 2).await, "event"), ["model_created", "model_left"]);
    let flaky: Vec<_> = receiver.posts().into_iter().filter(|post| post["path"] == "/flaky").collect();
    assert_eq!(field(&flaky, "status"), [500, 204, 500, 204]);
    assert!(flaky[0]["id"] == flaky[1]["id"] && flaky[1]["id"] != flaky[2]["id"], "{flaky:?}");

    let is_redirect = |letter: &Value| text(&letter["cause"]).contains("answered 307");
    let letters = dead_letters(&app, |letters| letters.iter().any(is_redirect)).await;
    assert!(text(&letters[0]["queue"]).starts_with(&format!("webhook.{}.", app.id)));
    assert!(receiver.posts().iter().all(|post| post["path"] != "/redirected"));

    // The first three changes get both attempts, and the others one. Each is then retried in its order.
    receiver.answered("/down", json!(503), 9).await;
    receiver.open(&app).await;
    app.create("task", json!({"id": "after"})).await;
    receiver.frames("/down", 1).await;
    // A batch makes its letters at its end, so some may be yet to come.
    let frames = eventually("the retried posts", async || {
        let left = dead_letters(&app, |_| true).await;
        let late = left.iter().filter(|letter| text(&letter["cause"]).contains("answered 503"));
        let body = json!({"ids": late.map(|letter| &letter["id"]).collect::<Vec<_>>()});
        app.request("POST", "/admin/dead-letters/retry").json(body).await.ok();
        Some(receiver.frames("/down", 1).await).filter(|frames| frames.len() == 7)
    });
    assert_eq!(frames.await[1..], pushed[0]);
    assert!(deployment.metric(Role::Writer, "nexxus_worker_given_up_total").await >= 6.0);
    sweep_queues(&deployment);
}

async fn posts_outlive_a_killed_writer(kind: Kind) {
    let (deployment, receiver) = tokio::join!(allowing_private(kind).start(), Receiver::start());
    let app = deployment.app(tasks_with(json!([receiver.hook("/held")]))).await;
    let write = |at: u64| json!({"action": "put", "model": "task", "id": format!("t{}", at % 4), "data": {"points": at}});
    app.write((0..20).map(write)).await;
    receiver.answered("/held", Value::Null, 1).await;
    // These are only accepted, so the kill finds them at any step.
    let later: Vec<_> = (20..40).map(write).collect();
    app.request("POST", "/write").json(json!({"writes": later})).await.ok();

    let writer = deployment.node(Role::Writer);
    writer.kill().await;
    receiver.open(&app).await;
    deployment.add(writer.role).await;

    let first_arrivals = eventually("every change", async || {
        let (mut ids, mut posts) = (HashSet::new(), receiver.answered("/held", json!(204), 40).await);
        posts.retain(|post| ids.insert(post["id"].to_string()));
        (posts.len() >= 40).then(|| field(&posts, "frame"))
    });
    let frames = first_arrivals.await;
    for id in ["t0", "t1", "t2", "t3"] {
        let abouts =
            frames.iter().map(|frame| &frame[if frame["data"].is_array() { "metadata" } else { "data" }]);
        let versions: Vec<_> =
            abouts.filter(|about| about["id"] == id).map(|about| about["version"].clone()).collect();
        assert_eq!(versions, Vec::from_iter(1..=10), "{id}");
    }
    sweep_queues(&deployment);
}

async fn private_addresses_need_the_setting(kind: Kind) {
    let receiver = Receiver::start().await;
    // A proxy that was obeyed would be sent the post, unresolved.
    let proxy = format!("http_proxy={}", receiver.url);
    let with_proxy = ["env", "-u", "no_proxy", "-u", "NO_PROXY", "-u", "HTTP_PROXY", &proxy];
    let deployment = Deployment::builder(kind).wrapped_in(&with_proxy).start().await;
    let hooks = ["127.0.0.1", "localhost", "2130706433"].map(|host| {
        let url = format!("{}/hush", receiver.url.replace("127.0.0.1", host));
        json!({"url": url, "model": "task", "secret": SECRET})
    });
    let app = deployment.app(tasks_with(json!(hooks))).await;
    let task = app.create("task", json!({})).await;

    for letter in dead_letters(&app, |letters| letters.len() == 3).await {
        assert!(text(&letter["cause"]).contains("NEXXUS_WEBHOOKS_ALLOW_PRIVATE=true"), "{letter}");
    }
    assert_eq!(receiver.posts(), [Value::Null; 0]);
    assert!(!deployment.logs().contains("hush"));

    deployment.set("webhooks-allow-private", true);
    deployment.restart().await;
    app.request("POST", "/admin/dead-letters/retry").json(json!({})).await.ok();
    assert_eq!(field(&receiver.frames("/hush", 3).await, "data"), vec![task; 3]);
}

async fn a_new_secret_applies_to_what_waits(kind: Kind) {
    let (deployment, receiver) = tokio::join!(allowing_private(kind).start(), Receiver::start());
    let mut hooks = [receiver.hook("/kept"), receiver.hook("/removed")];
    hooks.iter_mut().for_each(|hook| hook["secret"] = json!("another"));
    let app = deployment.app(tasks_with(json!(hooks))).await;
    let task = app.create("task", json!({})).await;
    receiver.answered("/kept", json!(401), 1).await;
    receiver.answered("/removed", json!(401), 1).await;

    // Without the prefix, a secret is the key itself.
    hooks[0]["secret"] = json!("nexxus scenarios sign with this");
    app.define(tasks_with(json!([hooks[0]]))).await.ok();
    assert_eq!(receiver.frames("/kept", 1).await[0]["data"], task);
    until("the removed hook's queue to end", async || deployment.logs().contains("a webhook is gone")).await;

    hooks[1]["secret"] = json!(SECRET);
    app.define(tasks_with(json!(hooks))).await.ok();
    let later = app.create("task", json!({})).await;
    assert_eq!(field(&receiver.frames("/removed", 1).await, "data"), [later]);
    dead_letters(&app, <[Value]>::is_empty).await;
}
