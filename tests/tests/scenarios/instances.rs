//! Several instances of each role, which come and go.

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use nexxus_tests::*;

use crate::convergence::{all_agree, churn};
use crate::tasks::{self, matching};

scenarios!(
    on [elasticsearch, postgres]: any_node_serves_any_client,
    work_moves_when_a_worker_joins_leaves_or_dies,
    connections_leave_nothing_behind,
);

const PARTITIONS: f64 = 4.0;

async fn any_node_serves_any_client(kind: Kind) {
    let deployment = Deployment::builder(kind).roles(&Role::SINGLE.repeat(2)).start().await;
    let app = deployment.app_with_models(tasks::models()).await;
    let (apis, gateways) = (deployment.nodes(Role::Api), deployment.nodes(Role::WebSocket));
    let device = app.device().await;
    let views = join_all(
        gateways.iter().map(async |node| app.via(node).connect().await.subscribe(tasks::all()).await),
    )
    .await;

    app.put("task", "a", json!({})).await;
    let mut last = Value::Null;
    for number in 0..40 {
        let request = device.via(&apis[number % 2]).request("PATCH", "/model/task/a");
        last = request.json(patch("append", "tags", number.to_string())).await.expect(202);
    }
    assert_eq!(device.via(&apis[0]).outcome(&last).await["version"], 41);
    let keyed = apis.iter().map(async |node| {
        let request = device.via(node).request("PATCH", "/model/task/a").header("idempotency-key", "k");
        device.outcome(&request.json(patch("incr", "points", 1)).await.ok()).await
    });
    assert!(join_all(keyed).await.iter().all(|receipt| receipt["version"] == 42));
    all_agree(&views).await;
    assert_eq!(views[0].objects()["a"]["tags"], Value::from_iter((0..40).map(|number| number.to_string())));

    let socket = device.via(&gateways[1]).connect().await;
    device.via(&apis[1]).request("POST", "/subscription").json(tasks::all()).await.ok();
    socket.expect("subscribed").await;

    gateways[0].terminate().await;
    assert_eq!(views[0].socket.closed().await, 1012);
    apis[0].terminate().await;
    app.put("task", "b", json!({})).await;
    let moved = app.connect().await.resume(&views[0]).await;
    assert_eq!(moved.snapshot().await[0]["reset"], false);
    assert_eq!((moved.agrees().await.len(), views[1].agrees().await.len()), (2, 2));
}

async fn work_moves_when_a_worker_joins_leaves_or_dies(kind: Kind) {
    let deployment = Deployment::builder(kind).start().await;
    let (app, mut rng) = (deployment.app_with_models(tasks::models()).await, seeded(6));
    let socket = app.connect().await;
    let queries = [tasks::all(), matching(json!({"status": "todo"})), tasks::random_window(&mut rng)];
    let views = join_all(queries.map(|query| socket.subscribe(query))).await;
    app.put("task", "count", json!({})).await;
    let roles = [Role::Writer, Role::TransportManager];

    let is_shared_evenly = async || {
        let (admin, mut is_even) = (deployment.admin(), true);
        for nodes in roles.map(|role| deployment.nodes(role)) {
            for node in &nodes {
                is_even &=
                    node.metric(&admin, "nexxus_partitions_held").await == PARTITIONS / nodes.len() as f64;
            }
        }
        is_even
    };
    let upheaval = async {
        for is_polite in [true, false] {
            join_all(roles.map(|role| deployment.add(role))).await;
            until("the partitions to be shared", &is_shared_evenly).await;
            for oldest in roles.map(|role| deployment.node(role)) {
                if is_polite { oldest.terminate().await } else { oldest.kill().await }
            }
            until("the partitions to be taken over", &is_shared_evenly).await;
        }
    };
    let increments = while_writing(&app, &mut rng, upheaval).await;
    assert_eq!(app.get("task", "count").await.unwrap()["points"], increments);
    all_agree(&views).await;
}

/// Keeps up random writes and increments of the task `count` until `events` are over. Gives the increments.
async fn while_writing(app: &App, rng: &mut fastrand::Rng, events: impl Future<Output = ()>) -> usize {
    let is_over = std::cell::Cell::new(false);
    let writes = async {
        let mut increments = 0;
        while !is_over.get() {
            let pace = tokio::time::sleep(std::time::Duration::from_millis(200));
            tokio::join!(churn(app, rng), app.patch("task", "count", patch("incr", "points", 1)), pace);
            increments += 1;
        }
        increments
    };
    let events = async {
        events.await;
        is_over.set(true);
    };
    tokio::join!(writes, events).0
}

async fn connections_leave_nothing_behind(kind: Kind) {
    let deployment = Deployment::builder(kind).start().await;
    let app = deployment.app_with_models(tasks::models()).await;
    let (device, gateway) = (app.device().await, deployment.node(Role::WebSocket));
    let redis = redis::Client::open(deployment.setting("redis-url")).unwrap();
    let redis = redis.get_multiplexed_async_connection().await.unwrap();
    let keys = async |kind: &str| -> usize {
        let pattern = format!("*{}*{kind}*", deployment.setting("namespace"));
        redis::cmd("KEYS").arg(pattern).query_async::<Vec<String>>(&mut redis.clone()).await.unwrap().len()
    };
    let is_clean = async || keys("topic:*:routes").await + keys("device").await == 0;
    let open_files = || std::fs::read_dir(format!("/proc/{}/fd", gateway.id())).unwrap().count();
    let subscribe =
        async |points: usize| device.connect().await.subscribe(matching(json!({"points": points}))).await;

    let idle_files = open_files();
    let cycle = async |number: usize| {
        let view = subscribe(number).await;
        if number.is_multiple_of(2) { view.socket.close().await } else { view.socket.cut() }
    };
    stream::iter(0..300).for_each_concurrent(10, cycle).await;
    for gauge in ["nexxus_connections", "nexxus_subscriptions"] {
        until(gauge, async || deployment.metric(Role::WebSocket, gauge).await == 0.0).await;
    }
    until("Redis to forget the connections", &is_clean).await;
    // The pool of database connections may have grown.
    until("the sockets to be closed", async || open_files() < idle_files + 50).await;

    let _orphans = join_all((0..10).map(&subscribe)).await;
    assert!(!is_clean().await);
    gateway.kill().await;
    until("Redis to forget the dead node", &is_clean).await;
}
