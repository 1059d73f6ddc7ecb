//! A message or an object that cannot be handled holds up no other.

use nexxus_tests::*;

use crate::tasks;

scenarios!(on [elasticsearch, postgres]: a_bad_message_is_set_aside_listed_retried_and_purged);
scenarios!(on [postgres]: an_object_that_the_database_refuses_is_never_announced);
scenarios!(on [elasticsearch]: an_object_is_not_announced_until_the_database_takes_it);

const UNREADABLE: &[u8] = b"\xffnot a message";
/// Well formed, but not of a kind that a writer takes.
const MISPLACED: &[u8] = br#"1{"probe": "hello"}"#;

/// Puts `body` on the first writer queue, as a program that is not Nexxus would.
async fn publish(deployment: &Deployment, body: &[u8]) -> anyhow::Result<()> {
    let (url, namespace) = (deployment.setting("queue-url"), deployment.setting("namespace"));
    if url.starts_with("amqp") {
        let connection = lapin::Connection::connect(&url, Default::default()).await?;
        let (channel, queue) = (connection.create_channel().await?, format!("{namespace}.writer.0"));
        channel.confirm_select(Default::default()).await?;
        channel
            .basic_publish("".into(), queue.into(), Default::default(), body, Default::default())
            .await?
            .await?;
        return Ok(connection.close(200, "".into()).await?);
    }
    let mut redis = redis::Client::open(url)?.get_multiplexed_async_connection().await?;
    let stream = format!("{namespace}:1:queue:{{writer.0}}");
    Ok(redis::cmd("XADD").arg(stream).arg("*").arg("m").arg(body).exec_async(&mut redis).await?)
}

async fn a_bad_message_is_set_aside_listed_retried_and_purged(kind: Kind) {
    let deployment = Deployment::builder(kind).set("partitions", 1).start().await;
    let (app, admin) = (deployment.app_with_models(tasks::models()).await, deployment.admin());
    let view = app.connect().await.subscribe(tasks::all()).await;
    app.put("task", "before", json!({})).await;
    for body in [UNREADABLE, MISPLACED] {
        publish(&deployment, body).await.unwrap();
    }
    app.put("task", "behind", json!({})).await;
    assert_eq!(view.agrees().await, ["before", "behind"]);

    let letters =
        async || list(&admin.request("GET", "/admin/dead-letters").await.expect(200)["items"]).to_vec();
    let listed = letters().await;
    assert_eq!(listed.len(), 2);
    let [unreadable, misplaced] = [UNREADABLE, MISPLACED].map(|body| {
        let is_it = |letter: &&Value| (letter["bytes"] == UNREADABLE.len()) == (body == UNREADABLE);
        let letter = listed.iter().find(is_it).expect("each is listed");
        assert!(letter["queue"] == "writer.0" && !text(&letter["cause"]).is_empty(), "{letter}");
        text(&letter["id"])
    });
    let printed = deployment.cli(&["dead-letters", "list"]).await.ok();
    assert_eq!(
        Vec::from_iter(printed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap())),
        listed
    );
    assert_eq!(deployment.metric(Role::Api, "nexxus_dead_letters").await, 2.0);
    app.device().await.request("GET", "/admin/dead-letters").await.refused(403, "forbidden");

    assert!(
        deployment.cli(&["dead-letters", "retry", unreadable]).await.failed().contains("still unreadable")
    );
    deployment.cli(&["dead-letters", "retry", misplaced]).await.ok();
    until("the retried message to reach the writer and be set aside anew", async || {
        let now = letters().await;
        now.len() == 2 && ids(&now).contains(&unreadable) && !ids(&now).contains(&misplaced)
    })
    .await;

    deployment.cli(&["dead-letters", "purge", unreadable]).await.ok();
    assert_eq!(letters().await.len(), 1);
    deployment.cli(&["dead-letters", "purge", "--yes"]).await.ok();
    assert!(letters().await.is_empty());
}

async fn an_object_that_the_database_refuses_is_never_announced(kind: Kind) {
    let deployment = Deployment::builder(kind).set("partitions", 1).start().await;
    let app = deployment.app(json!({"id": "a", "authEnabled": false, "models": tasks::models()})).await;
    let (database, connection) =
        tokio_postgres::connect(&deployment.setting("database-url"), tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    let forbid = "SELECT format('ALTER TABLE %I ADD CHECK (id <> ''b'')', tablename) FROM pg_tables WHERE starts_with(tablename, $1)";
    let statement =
        database.query_one(forbid, &[&format!("{}_a_task", deployment.setting("namespace"))]).await.unwrap();
    database.batch_execute(statement.get(0)).await.unwrap();
    let view = app.connect().await.subscribe(tasks::all()).await;

    let receipts = app.write(["a", "b", "c"].map(|id| tasks::put(id, json!({})))).await;
    assert_eq!(
        Vec::from_iter(receipts.iter().map(|receipt| &receipt["status"])),
        ["applied", "rejected", "applied"]
    );
    assert!(text(&receipts[1]["error"]["message"]).contains("database refused"), "{}", receipts[1]);
    app.put("task", "d", json!({})).await;
    assert_eq!(view.agrees().await, ["a", "c", "d"]);
    assert_eq!(view.drain().len(), 3);
}

async fn an_object_is_not_announced_until_the_database_takes_it(kind: Kind) {
    let deployment = Deployment::builder(kind).set("partitions", 1).start().await;
    let mut models = tasks::models();
    models["note"] = json!({"fields": {}});
    let app = deployment.app(json!({"id": "a", "authEnabled": false, "models": models})).await;
    let socket = app.connect().await;
    let (blocked, other) =
        (socket.subscribe(tasks::all()).await, socket.subscribe(json!({"model": "note"})).await);
    let (url, namespace) = (deployment.setting("database-url"), deployment.setting("namespace"));
    let block_writes = async |is_blocked: bool| {
        let request =
            Client::new(deployment.clone()).request("PUT", &format!("{url}/{namespace}-a_task*/_settings"));
        request.json(json!({"index.blocks.write": is_blocked})).await.ok();
    };

    block_writes(true).await;
    let writes = json!([tasks::put("a", json!({})), {"action": "create", "model": "note", "data": {}}]);
    let queued = app.request("POST", "/write").json(json!({"writes": writes})).await.expect(200);
    until("the writer to be refused", async || deployment.node(Role::Writer).log().contains("block")).await;
    assert!(blocked.objects().is_empty() && app.get("task", "a").await.is_none());

    block_writes(false).await;
    for receipt in list(&queued["results"]) {
        assert_eq!(app.outcome(receipt).await["version"], 1);
    }
    assert_eq!((blocked.agrees().await.len(), other.agrees().await.len()), (1, 1));
}
