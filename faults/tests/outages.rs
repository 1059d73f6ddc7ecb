//! The queue and store adapters on services of their own: through failovers, and over TLS with passwords.

use nexxus_core::message::Message;
use nexxus_message_queue::{Consumer, Mail};
use nexxus_tests::{
    Builder, Deployment, Kind, Process, Role, Service, Services, eventually, json, soon, until,
};

/// A write reaches a subscriber, and its receipt can be read.
async fn serves(builder: Builder) {
    let deployment = builder.start().await;
    let app = deployment.app_with_models(json!({"note": {"fields": {"text": {"type": "string"}}}})).await;
    let notes = app.connect().await.subscribe(json!({"model": "note"})).await;
    let receipt = app.request("POST", "/model/note").json(json!({"text": "hello"})).await.expect(202);
    assert_eq!(notes.expect("model_created").await["data"]["text"], "hello");
    assert_eq!(app.outcome(&receipt).await["status"], "applied");
}

#[tokio::test]
async fn tls_needs_a_trusted_certificate_and_the_password() {
    let services =
        Services::start_with_tls(&[Service::RabbitMq, Service::Redis, Service::RedisCluster]).await;
    let exports = services.run("env", &[Service::Redis]).await;
    let authority =
        exports.split_once("NEXXUS_TEST_CA_FILE='").and_then(|(_, rest)| rest.split('\'').next()).unwrap();
    let on = |queue: &str, redis: &str| {
        Deployment::builder(Kind::Embedded)
            .set("queue-url", queue)
            .set("redis-url", redis)
            .set("partitions", 2)
    };
    let trust = ["env", &format!("SSL_CERT_FILE={authority}")];
    let (rabbitmq, redis) = (services.url(Service::RabbitMq).await, services.url(Service::Redis).await);
    let cluster = services.url(Service::RedisCluster).await;
    assert!(rabbitmq.starts_with("amqps://") && redis.starts_with("rediss://"));
    serves(on(&rabbitmq, &redis).wrapped_in(&trust)).await;
    serves(on(&cluster, &cluster).wrapped_in(&trust)).await;

    let wrong = |url: &str| url.replace('@', "-hunter2@");
    let untrusted = (on(&rabbitmq, &redis), ["certificate", "certificate"]);
    let unknown =
        (on(&wrong(&rabbitmq), &wrong(&redis)).wrapped_in(&trust), ["Login was refused", "password"]);
    for (builder, causes) in [untrusted, unknown] {
        let command = builder.roles(&[]).start().await;
        let message = Process::start("nexxus", command.command(Role::Serve)).output().await.failed();
        for (service, cause) in ["RabbitMQ at localhost:", "Redis at localhost:"].into_iter().zip(causes) {
            let line = message.lines().find(|line| line.contains(service));
            assert!(line.is_some_and(|line| line.contains(cause)), "{message}");
        }
        assert!(!message.contains("hunter2") && !message.contains("test-password"), "{message}");
    }
}

async fn take(consumer: &mut dyn Consumer) -> nexxus_message_queue::Result<Message> {
    Ok(soon("a message", consumer.next(1)).await?.messages.remove(0).unwrap())
}

/// Kills one master of the cluster, and waits until its replica has taken over.
async fn crash_a_master(urls: &str) {
    let mut nodes = Vec::new();
    for url in urls.split(',') {
        nodes.push(redis::Client::open(url).unwrap().get_connection().unwrap());
    }
    let is_master = |node: &mut redis::Connection| {
        redis::cmd("INFO").arg("replication").query::<String>(node).unwrap().contains("role:master")
    };
    let at = nodes.iter_mut().position(is_master).unwrap();
    _ = redis::cmd("SHUTDOWN").arg("NOSAVE").exec(&mut nodes.remove(at));
    until("a replica to take over", async || nodes.iter_mut().map(is_master).filter(|is| *is).count() == 3)
        .await;
}

#[tokio::test]
async fn streams_keep_their_order_and_report_a_gap_through_a_failover() {
    let services = Services::start(&[Service::RedisCluster]).await;
    let queue = nexxus_message_queue::connect(&services.url(Service::RedisCluster).await, "n").await.unwrap();
    let probe = |number: u32| Message::Probe(number.to_string());
    let (mut holder, mut inbox) =
        (queue.consume("q").await.unwrap(), queue.inbox(&"ana".into()).await.unwrap());
    for number in 0..3 {
        queue.publish("q", probe(number)).await.unwrap();
    }
    assert_eq!(take(&mut *holder).await.unwrap(), probe(0));
    holder.ack().await.unwrap();
    assert_eq!(take(&mut *holder).await.unwrap(), probe(1));

    services.run("failover", &[]).await;
    assert!(!matches!(soon("a gap", inbox.next()).await, Ok(Mail::Messages(_))));
    assert!(holder.verify().await.is_err());
    drop(holder);
    until("a publish", async || queue.publish("q", probe(3)).await.is_ok()).await;
    let mut holder = queue.consume("q").await.unwrap();
    for number in 1..4 {
        assert_eq!(take(&mut *holder).await.unwrap(), probe(number));
    }
}

#[tokio::test]
async fn views_stay_right_through_a_planned_failover_and_a_crash_of_a_master() {
    let services = Services::start(&[Service::RedisCluster]).await;
    let cluster = services.url(Service::RedisCluster).await;
    let builder = Deployment::builder(Kind::Embedded).set("queue-url", &cluster).set("redis-url", &cluster);
    let deployment = builder.set("partitions", 8).start().await;
    // Several models, so that each master is likely to hold the routes of one.
    let models = ["a", "b", "c", "d", "e", "f"];
    let app =
        deployment.app_with_models(models.iter().map(|&name| (name, json!({"fields": {}}))).collect()).await;
    let (socket, mut views) = (app.connect().await, Vec::new());
    for model in models {
        views.push(socket.subscribe(json!({"model": model})).await);
    }
    let write_and_compare = async |round: usize| {
        for (model, view) in models.iter().zip(&views) {
            let put =
                |at| json!({"action": "put", "model": model, "id": format!("o{round}-{at}"), "data": {}});
            let send = || {
                app.request("POST", "/write").json(json!({"writes": Vec::from_iter((0..20).map(put))})).wait()
            };
            eventually("the writes to be applied", async || {
                let results = send().await.body["results"].take();
                results.as_array()?.iter().all(|receipt| receipt["status"] == "applied").then_some(())
            })
            .await;
            // A put that got no answer may still land, and change the query after it was read.
            let is_right = async || view.objects().into_values().eq(app.query(json!({"model": model})).await);
            until("the view to equal its query", is_right).await;
            assert_eq!(view.objects().len(), 20 * round);
        }
    };
    write_and_compare(1).await;
    tokio::join!(services.run("failover", &[]), write_and_compare(2));
    write_and_compare(3).await;
    crash_a_master(&cluster).await;
    write_and_compare(4).await;
}
