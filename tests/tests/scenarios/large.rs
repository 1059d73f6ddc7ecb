//! The largest snapshot and crowd. The full sizes need a release build, so they run only on request.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use nexxus_tests::*;

use crate::resume::crowd_returns;
use crate::tasks;

scenarios!(managed: a_snapshot_at_a_small_limit_completes_under_writes);

async fn a_snapshot_at_a_small_limit_completes_under_writes(kind: Kind) {
    snapshot_at_the_limit(Deployment::builder(kind).set("max-snapshot-objects", 2000), 2000).await;
}

async fn snapshot_at_the_limit(builder: Builder, limit: usize) {
    const BATCH: usize = 50;
    const PERIOD: Duration = Duration::from_millis(50);
    let (app, mut rng) = (builder.start().await.app_with_models(tasks::models()).await, seeded(9));
    let began = Instant::now();
    app.create_all("task", tasks::numbered(limit)).await;
    println!("{limit} objects were created in {:.1?}", began.elapsed());

    // 1,000 writes a second, sent on time whether or not the earlier ones have been answered.
    let (is_done, sent, began) = (Cell::new(false), Cell::new(0), Instant::now());
    let mut ticks = tokio::time::interval(PERIOD);
    let batches = stream::poll_fn(|context| ticks.poll_tick(context).map(|_| (!is_done.get()).then_some(())));
    let writes = batches.for_each_concurrent(100, |()| {
        let increment = |_| tasks::change(&format!("t{:04}", rng.usize(..limit)), patch("incr", "points", 1));
        sent.set(sent.get() + BATCH);
        let written = app.write(Vec::from_iter((0..BATCH).map(increment)));
        async { assert!(written.await.iter().all(|receipt| receipt["status"] == "applied")) }
    });
    let subscriber = async {
        let view = app.connect().await.subscribe(tasks::all()).await;
        is_done.set(true);
        println!("their snapshot took {:.1?}, during which {} writes were sent", began.elapsed(), sent.get());
        view
    };
    let ((), view) = tokio::join!(writes, subscriber);
    assert_eq!(view.agrees().await.len(), limit);

    app.put("task", "one-more", json!({})).await;
    let (socket, began) = (app.connect().await, Instant::now());
    let error = match socket.try_subscribe(tasks::all()).await {
        Ok(refused) => refused.expect("error").await["data"].take(),
        Err(error) => error,
    };
    println!("one object more was refused in {:.1?}: {error}", began.elapsed());
    assert_eq!((&error["code"], &error["limit"]), (&json!("limit_exceeded"), &json!("max-snapshot-objects")));
    assert_eq!(socket.subscribe(json!({"model": "task", "limit": 10})).await.agrees().await.len(), 10);
}

async fn at_full_size(kind: Kind) {
    snapshot_at_the_limit(Deployment::builder(kind), 100_000).await;
    let reads = crowd_returns(kind, 5000).await;
    println!("5000 clients resumed with {reads} reads");
    assert!(reads <= 20.0);
}

#[tokio::test]
#[ignore = "takes minutes"]
async fn full_size_embedded() {
    at_full_size(Kind::Embedded).await;
}

#[tokio::test]
#[ignore = "takes minutes"]
async fn full_size_elasticsearch() {
    at_full_size(Kind::Elasticsearch).await;
}
