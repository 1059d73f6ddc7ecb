//! A client that comes back says what it holds, and gets only the difference.

use futures_util::{StreamExt, stream};
use nexxus_tests::*;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::tasks::{self, matching};

scenarios!(only_the_difference_is_sent, another_generation_gets_the_whole_result);
scenarios!(managed: a_crowd_that_returns_shares_its_reads);

/// The ids under `key` in all the pages of a snapshot, sorted.
pub fn ids_in(pages: &[Value], key: &str) -> Vec<String> {
    let entries = pages.iter().flat_map(|page| list(&page[key]));
    let mut ids: Vec<_> = entries.map(|entry| text(entry.get("id").unwrap_or(entry)).to_owned()).collect();
    ids.sort();
    ids
}

async fn only_the_difference_is_sent(kind: Kind) {
    let app = tasks::app(kind).await;
    let names = ["completed", "deleted", "edited", "remade", "untouched"];
    app.create_all("task", names.map(|id| json!({"id": id}))).await;
    let earlier = app.connect().await.subscribe(matching(json!({"status": "todo"}))).await;
    earlier.socket.cut();
    app.write([
        tasks::put("created", json!({})),
        tasks::change("edited", patch("replace", "title", "new")),
        tasks::change("completed", patch("replace", "status", "done")),
        tasks::delete("deleted"),
        tasks::delete("remade"),
        tasks::put("remade", json!({"title": "another"})),
    ])
    .await;

    let view = app.connect().await.resume(&earlier).await;
    let pages = view.snapshot().await;
    assert!(pages.iter().all(|page| page["reset"] == false));
    assert_eq!(ids_in(&pages, "items"), ["created", "edited", "remade"]);
    assert_eq!(ids_in(&pages, "removed"), ["completed", "deleted"]);
    view.agrees().await;

    let again = app.connect().await.resume(&view).await;
    let pages = again.snapshot().await;
    assert!(ids_in(&pages, "items").is_empty() && ids_in(&pages, "removed").is_empty());
    app.patch("task", "untouched", patch("incr", "points", 1)).await;
    again.agrees().await;
}

async fn another_generation_gets_the_whole_result(kind: Kind) {
    let app = tasks::app(kind).await;
    app.put("task", "a", json!({"title": "old"})).await;
    let earlier = app.connect().await.subscribe(tasks::all()).await;
    app.define_models(json!({})).await.ok();
    earlier.expect("error").await;
    app.define_models(tasks::models()).await.ok();
    let remade = app.put("task", "a", json!({"title": "new"})).await;

    let socket = app.connect().await;
    until("the model to be back", async || {
        socket.try_subscribe(json!({"model": "task", "modelId": "b"})).await.is_ok()
    })
    .await;
    let view = socket.resume(&earlier).await;
    assert_eq!(view.snapshot().await[0]["reset"], true);
    assert_ne!(view.generation(), earlier.generation());
    assert_eq!(view.objects()["a"], remade);
}

async fn a_crowd_that_returns_shares_its_reads(kind: Kind) {
    let reads = crowd_returns(kind, 500).await;
    assert!(reads <= 20.0, "{reads} reads");
}

/// Has `size` clients resume one query at once, and gives the number of database reads that this took.
pub async fn crowd_returns(kind: Kind, size: usize) -> f64 {
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })
        .expect("the soft limit can be raised");
    let deployment = Deployment::builder(kind).start().await;
    let app = deployment.app_with_models(tasks::models()).await;
    app.create_all("task", tasks::numbered(20)).await;
    let earlier = app.connect().await.subscribe(tasks::all()).await;
    earlier.unsubscribe().await;
    app.write([tasks::delete("t0000"), tasks::put("new", json!({}))]).await;
    let sockets: Vec<_> = stream::iter(0..size).map(|_| app.connect()).buffer_unordered(50).collect().await;
    let reads = async || deployment.metric(Role::WebSocket, "nexxus_snapshot_reads_total").await;
    let before = reads().await;

    // The node sleeps while they ask, so that "at once" does not depend on how fast this test sends.
    let node = deployment.node(Role::WebSocket);
    node.signal(Signal::STOP);
    let asked: Vec<_> = sockets.iter().map(|socket| socket.resume(&earlier)).collect();
    for _ in 0..size {
        tokio::task::yield_now().await;
    }
    node.signal(Signal::CONT);
    for view in asked {
        let pages = view.await.snapshot().await;
        assert_eq!([ids_in(&pages, "items"), ids_in(&pages, "removed")], [["new"], ["t0000"]]);
    }
    reads().await - before
}
