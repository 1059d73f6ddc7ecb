//! Starting, stopping and starting again.

use nexxus_tests::*;

use crate::events::write_on_acknowledgement;
use crate::resume::ids_in;
use crate::tasks;

scenarios!(managed: every_program_reports_its_health, a_restart_closes_with_1012_and_keeps_everything);
scenarios!(on [elasticsearch, postgres]: a_missing_service_is_named_without_its_password);
scenarios!(
    on [embedded]: a_crash_loses_no_accepted_write,
    a_second_process_is_refused_the_data_folder,
    a_full_disk_refuses_writes_and_loses_nothing,
);

async fn every_program_reports_its_health(kind: Kind) {
    let deployment = Deployment::shared(kind).await;
    let (admin, nobody) = (deployment.admin(), Client::new(deployment.clone()));
    for role in Role::SINGLE {
        let node = deployment.node(role);
        nobody.via(&node).request("GET", "/healthz").await.expect(200);
        until("readiness", async || nobody.via(&node).request("GET", "/readyz").await.body["ready"] == true)
            .await;
        assert_eq!(node.metric(&admin, "nexxus_build_info").await, 1.0);
    }
    for role in [Role::Api, Role::WebSocket] {
        nobody.via(&deployment.node(role)).request("GET", "/metrics").await.refused(401, "unauthorized");
    }
    let described = nobody.request("GET", "/openapi.json").await.expect(200);
    for path in
        ["/model/{type}", "/model/{type}/{id}", "/write", "/write/{writeId}", "/query", "/subscription"]
    {
        assert!(described["paths"][path].is_object(), "{path} is not described");
    }
}

async fn a_restart_closes_with_1012_and_keeps_everything(kind: Kind) {
    let deployment = Deployment::builder(kind).start().await;
    let app = deployment.app_with_models(tasks::models()).await;
    let device = app.device().await;
    app.write([tasks::put("kept", json!({})), tasks::put("gone", json!({})), tasks::delete("gone")]).await;
    let keyed = || {
        device
            .request("PATCH", "/model/task/kept")
            .header("idempotency-key", "k")
            .json(patch("incr", "points", 1))
    };
    let first = device.outcome(&keyed().await.ok()).await;
    let earlier = device.connect().await.subscribe(tasks::all()).await;
    let (stream, _) = Socket::listen(&device, &[tasks::all()]).await;
    app.request("PUT", "/model/task/last").json(json!({})).await.expect(202);

    deployment.restart().await;
    assert_eq!((earlier.socket.closed().await, stream.closed().await), (1012, 1012));
    write_on_acknowledgement(&app, 10).await;

    assert_eq!(device.outcome(&keyed().await.ok()).await["writeId"], first["writeId"]);
    assert_eq!(app.put("task", "gone", json!({})).await["version"], 3);
    assert_eq!(app.patch("task", "last", patch("incr", "points", 1)).await["version"], 2);
    let view = device.connect().await.resume(&earlier).await;
    assert_eq!(ids_in(&view.snapshot().await, "items"), ["gone", "last"]);
    assert_eq!(view.agrees().await, ["gone", "kept", "last"]);
    assert_eq!(view.objects()["kept"]["points"], 1);
}

async fn a_missing_service_is_named_without_its_password(kind: Kind) {
    // Bound and not listening: the port refuses connections, and nothing else can take it.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = closed.local_addr().unwrap().to_string();
    let cases = match kind {
        Kind::Elasticsearch => {
            vec![("database-url", "http", "Elasticsearch"), ("queue-url", "amqp", "RabbitMQ")]
        }
        _ => vec![
            ("database-url", "postgres", "PostgreSQL"),
            ("queue-url", "redis", "Redis"),
            ("redis-url", "redis", "Redis"),
        ],
    };
    let check = async |(setting, scheme, name)| {
        let builder =
            Deployment::builder(kind).roles(&[]).set(setting, format!("{scheme}://user:hunter2@{address}"));
        let deployment = builder.start().await;
        let writer = Process::start("nexxus-writer", deployment.command(Role::Writer));
        let message = writer.output().await.failed();
        assert!(message.contains(name) && message.contains(&address), "{message}");
        assert!(!writer.log().contains("hunter2"), "{message}");
    };
    futures_util::future::join_all(cases.into_iter().map(check)).await;
}

async fn a_crash_loses_no_accepted_write(kind: Kind) {
    let deployment = Deployment::builder(kind).start().await;
    let app = deployment.app_with_models(tasks::models()).await;
    app.put("task", "a", json!({})).await;
    for round in 1..=3 {
        let writes = vec![tasks::change("a", patch("incr", "points", 1)); 100];
        app.request("POST", "/write").json(json!({"writes": writes})).await.expect(200);
        deployment.node(Role::Serve).kill().await;
        deployment.add(Role::Serve).await;
        assert_eq!(app.patch("task", "a", patch("incr", "points", 0)).await["points"], round * 100);
    }
}

async fn a_second_process_is_refused_the_data_folder(kind: Kind) {
    let deployment = Deployment::builder(kind).start().await;
    let app = deployment.app_with_models(tasks::models()).await;
    let message = Process::start("the second", deployment.command(Role::Serve)).output().await.failed();
    assert!(message.contains("nexxus-data") && message.contains("in use"), "{message}");
    let announced = std::fs::read_to_string(deployment.folder().join("nexxus-data/url")).unwrap();
    assert_eq!(announced.trim(), deployment.url(Role::Api));
    app.put("task", "a", json!({})).await;
}

async fn a_full_disk_refuses_writes_and_loses_nothing(kind: Kind) {
    // The server gets a small file system of its own, part of which is taken by a file that can be deleted.
    let mount = r#"mkdir disk && mount -t tmpfs -o size=12m tmpfs disk && cd disk && head -c 8M /dev/zero >ballast && exec "$@""#;
    let wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"];
    let deployment = Deployment::builder(kind).wrapped_in(&wrapper).start().await;
    let app = deployment.app_with_models(tasks::models()).await;
    let view = app.connect().await.subscribe(tasks::all()).await;

    let mut accepted = Vec::new();
    let refusal = loop {
        assert!(accepted.len() < 200, "the disk never filled");
        let id = format!("t{:04}", accepted.len());
        let reply = app
            .request("PUT", &format!("/model/task/{id}"))
            .json(json!({"title": "x".repeat(100_000)}))
            .await;
        if reply.status != 202 {
            break reply;
        }
        accepted.push(id);
    };
    assert!(refusal.header("retry-after").is_some(), "{refusal}");
    assert!(refusal.refused(503, "unavailable")["message"].to_string().contains("disk may be full"));
    assert!(deployment.logs().contains("disk is full"));
    assert!(app.get("task", "t0000").await.is_some(), "reads go on");

    std::fs::remove_file(format!("/proc/{}/cwd/ballast", deployment.node(Role::Serve).id())).unwrap();
    until("writes to be taken again", async || {
        app.request("PUT", "/model/task/z").json(json!({})).wait().await.status < 202
    })
    .await;
    // The outcome of the refused write is unknown, so it may be there too.
    assert_eq!(view.agrees().await[..accepted.len()], accepted);
}
