//! Slow readers: each costs a bounded amount, and delays nobody else.

use std::time::{Duration, Instant};

use nexxus_tests::*;

use crate::tasks;

scenarios!(managed: a_stalled_client_delays_nobody, a_snapshot_larger_than_the_send_queue_is_paced);
scenarios!(on [embedded]: a_client_that_is_behind_on_one_object_gets_it_merged_or_is_closed);

const UNSENT_BYTES: usize = 1 << 20;

async fn start(kind: Kind) -> App {
    let deployment = Deployment::builder(kind).set("max-unsent-bytes", UNSENT_BYTES).start().await;
    deployment.app_with_models(tasks::models()).await
}

fn heavy(mark: usize) -> Value {
    json!({"title": format!("{mark:x<16000}")})
}

/// A client that reads again has caught up, or finds that it was closed and can resume.
async fn recovers(app: &App, stalled: Subscription, healthy: &Subscription) {
    stalled.socket.set_reading(true);
    let expected = healthy.objects();
    let is_settled = async || stalled.socket.close_code().is_some() || stalled.objects() == expected;
    until("the stalled client to catch up or be closed", is_settled).await;
    if stalled.socket.close_code().is_some() {
        let resumed = app.connect().await.resume(&stalled).await;
        resumed.until("it to catch up", |objects| *objects == expected).await;
    }
}

async fn a_stalled_client_delays_nobody(kind: Kind) {
    let app = start(kind).await;
    let stalled = app.connect().await.subscribe(tasks::all()).await;
    let mut healthy = vec![app.connect().await.subscribe(tasks::all()).await];
    let metric = async |name| app.deployment().metric(Role::WebSocket, name).await;
    stalled.socket.set_reading(false);
    let (began, mut rows) = (Instant::now(), 0);
    while metric("nexxus_slow_clients_total").await == 0.0
        && metric("nexxus_connections").await > healthy.len() as f64
    {
        assert!(rows < 2000, "32 MB were kept for a client that does not read");
        app.create_all("task", (0..25).map(heavy)).await;
        rows += 25;
        if rows == 50 {
            healthy.push(app.connect().await.subscribe(tasks::all()).await);
        }
        for view in &healthy {
            view.until("a healthy client to keep up", |objects| objects.len() == rows).await;
        }
    }
    stalled.socket.set_reading(true);
    let code = stalled.socket.closed().await;
    // The close frame is behind all that the client has not read, and the server does not wait for ever.
    assert!(
        code == 4008 || (code == 1006 && began.elapsed() > Duration::from_secs(25)),
        "closed with {code}"
    );
    assert_eq!(healthy[1].agrees().await.len(), rows);
    recovers(&app, stalled, &healthy[0]).await;
}

async fn a_client_that_is_behind_on_one_object_gets_it_merged_or_is_closed(kind: Kind) {
    const WRITES: usize = 1000;
    let app = start(kind).await;
    let stalled = app.connect().await.subscribe(tasks::all()).await;
    let (healthy, socket) = (app.connect().await.subscribe(tasks::all()).await, stalled.socket.clone());
    socket.set_reading(false);
    for first in (0..WRITES).step_by(25) {
        app.write((first..first + 25).map(|mark| tasks::put("a", heavy(mark)))).await;
        healthy
            .until("a healthy client to keep up", |objects| {
                objects.get("a").is_some_and(|task| task["version"] == first + 25)
            })
            .await;
    }
    recovers(&app, stalled, &healthy).await;
    assert!(socket.frames().len() < WRITES, "all was kept for a client that did not read");
}

async fn a_snapshot_larger_than_the_send_queue_is_paced(kind: Kind) {
    let app = start(kind).await;
    for _ in 0..8 {
        app.create_all("task", (0..100).map(heavy)).await;
    }
    let link = Proxy::to(&app.deployment().url(Role::WebSocket)).await;
    link.throttle();
    let view = app.at(&link.url).connect().await.try_subscribe(tasks::all()).await.unwrap();
    let writes = async {
        for points in 0..10 {
            app.put("task", "busy", json!({"points": points})).await;
        }
    };
    let (pages, ()) = tokio::join!(view.snapshot(), writes);
    assert!(pages.len() > 1);
    assert_eq!(view.agrees().await.len(), 801);
    assert!(view.drain().iter().all(|frame| frame["event"] != "snapshot"), "the snapshot was sent again");
}
