//! Services that go away and come back.

use futures_util::future::{join_all, select_all};
use nexxus_tests::*;

use crate::convergence::{all_agree, churn};
use crate::tasks;

scenarios!(on [elasticsearch, postgres]: readyz_names_the_service_that_is_away);
scenarios!(on [elasticsearch]: subscribers_outlive_restarts_of_redis_and_rabbitmq);
scenarios!(on [elasticsearch]: writes_wait_in_the_queue_while_no_writer_runs);
scenarios!(on [postgres]: subscribers_outlive_a_failover_of_redis_cluster, writes_do_not_pile_up_before_a_stalled_queue);

/// Puts the task, retrying with one key as a client should, until it is applied.
async fn put_persistently(app: &App, id: &str) {
    until("a write to be applied", async || {
        let request = app.request("PUT", &format!("/model/task/{id}")).header("idempotency-key", id);
        let reply = request.json(json!({})).wait().await;
        assert!(reply.status < 300 || reply.status == 503, "{reply}");
        reply.body["status"] == "applied"
    })
    .await;
}

async fn all_are_ready(deployment: &Deployment) {
    for node in Role::SINGLE.into_iter().flat_map(|role| deployment.nodes(role)) {
        let client = deployment.admin().via(&node);
        until("a node to heal", async || client.request("GET", "/readyz").await.status == 200).await;
    }
}

async fn readyz_names_the_service_that_is_away(kind: Kind) {
    let deployment = Deployment::builder(kind).roles(&[]).start().await;
    let mut links = Vec::new();
    for (setting, name) in [("database-url", "database"), ("queue-url", "queue"), ("redis-url", "redis")] {
        let link = Proxy::to(&deployment.setting(setting)).await;
        deployment.set(setting, &link.url);
        links.push((name, link));
    }
    join_all(Role::SINGLE.map(|role| deployment.add(role))).await;
    let app = deployment.app_with_models(tasks::models()).await;
    let view = app.connect().await.subscribe(tasks::all()).await;

    for (name, link) in &links {
        link.cut();
        for role in Role::SINGLE {
            let client = deployment.admin().via(&deployment.node(role));
            until(&format!("{role:?} to miss the {name} alone"), async || {
                let reply = client.request("GET", "/readyz").await;
                let services = reply.body["services"].as_object().expect("a map of services");
                reply.status == 503
                    && services.iter().all(|(service, state)| (state != "ok") == (service == name))
            })
            .await;
            client.request("GET", "/healthz").await.expect(200);
        }
        let during = app.request("PUT", &format!("/model/task/during-{name}")).json(json!({})).await;
        assert!(
            during.status == 202 || (during.status == 503 && during.header("retry-after").is_some()),
            "{during}"
        );
        assert!(*name != "queue" || during.status == 503, "{during}");

        link.restore();
        all_are_ready(&deployment).await;
        put_persistently(&app, &format!("after-{name}")).await;
        if during.status == 202 {
            view.until("the accepted write", |objects| objects.contains_key(&format!("during-{name}"))).await;
        }
        until("the view to equal its query", async || {
            view.objects().into_values().eq(app.query(tasks::all()).await)
        })
        .await;
    }
}

async fn writes_wait_in_the_queue_while_no_writer_runs(kind: Kind) {
    let deployment =
        Deployment::builder(kind).roles(&[Role::Api, Role::TransportManager, Role::WebSocket]).start().await;
    let app = deployment.app_with_models(tasks::models()).await;
    let view = app.connect().await.subscribe(tasks::all()).await;
    let queued = app.request("PUT", "/model/task/a").json(json!({})).wait().await.expect(202);
    assert_eq!(app.request("GET", &format!("/write/{}", text(&queued["writeId"]))).await.expect(200), queued);

    deployment.add(Role::Writer).await;
    assert_eq!(app.outcome(&queued).await["version"], 1);
    assert_eq!(view.agrees().await, ["a"]);
}

async fn writes_do_not_pile_up_before_a_stalled_queue(kind: Kind) {
    let link = Proxy::to(&Service::RedisStreams.url()).await;
    let builder = Deployment::builder(kind).set("queue-url", &link.url).set("max-queued-writes", 1);
    let app = builder.start().await.app_with_models(tasks::models()).await;
    link.stall();
    let put = |id: usize| app.request("PUT", &format!("/model/task/{id}")).json(json!({})).into_future();
    let (reply, refused, _waiting) = select_all((0..4).map(put)).await;
    assert!(reply.header("retry-after").is_some(), "{reply}");
    assert_eq!(reply.refused(503, "unavailable")["limit"], "max-queued-writes");

    link.restore();
    put_persistently(&app, &refused.to_string()).await;
    assert_eq!(app.get("task", &refused.to_string()).await.unwrap()["version"], 1);
}

/// Two gateways, with one subscriber to everything and one to a window on each.
async fn subscribed(builder: Builder) -> (App, Vec<Subscription>) {
    let deployment = builder.roles(&[&Role::SINGLE[..], &[Role::WebSocket]].concat()).start().await;
    let (app, mut views) = (deployment.app_with_models(tasks::models()).await, Vec::new());
    for gateway in deployment.nodes(Role::WebSocket) {
        let socket = app.via(&gateway).connect().await;
        views.push(socket.subscribe(tasks::all()).await);
        views.push(socket.subscribe(json!({"model": "task", "sort": ["-points"], "limit": 5})).await);
    }
    (app, views)
}

async fn subscribers_outlive_restarts_of_redis_and_rabbitmq(kind: Kind) {
    let services = Services::start(&[Service::Redis, Service::RabbitMq]).await;
    let builder = Deployment::builder(kind).set("redis-url", services.url(Service::Redis).await);
    let (app, views) = subscribed(builder.set("queue-url", services.url(Service::RabbitMq).await)).await;
    let mut rng = seeded(7);
    for (command, service) in [("reset", Service::Redis), ("restart", Service::RabbitMq)] {
        churn(&app, &mut rng).await;
        let changes_only = app.connect().await.subscribe(json!({"model": "task", "snapshot": false})).await;
        services.run(command, &[service]).await;
        put_persistently(&app, command).await;
        changes_only.skip_to("gap").await;
        all_are_ready(app.deployment()).await;
        all_agree(&views).await;
    }
    churn(&app, &mut rng).await;
    all_agree(&views).await;
}

async fn subscribers_outlive_a_failover_of_redis_cluster(kind: Kind) {
    let services = Services::start(&[Service::RedisCluster]).await;
    let (app, mut views) =
        subscribed(Deployment::builder(kind).set("redis-url", services.url(Service::RedisCluster).await))
            .await;
    let mut rng = seeded(8);
    churn(&app, &mut rng).await;
    all_agree(&views).await;

    let writes = async {
        for number in 0..20 {
            put_persistently(&app, &format!("during-{number}")).await;
        }
    };
    tokio::join!(services.run("failover", &[]), writes);
    all_are_ready(app.deployment()).await;
    views.push(app.connect().await.subscribe(tasks::matching(json!({"status": "todo"}))).await);
    churn(&app, &mut rng).await;
    all_agree(&views).await;
}
