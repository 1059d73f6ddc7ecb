//! Each limit admits what is at it, and refuses what is past it by the name of its setting.

use futures_util::future::join_all;
use nexxus_tests::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::refusals::Witness;
use crate::tasks::{self, matching};

scenarios!(limits_on_writes, limits_on_filters_and_pages, limits_on_a_connection);
scenarios!(on [embedded]: every_limit_is_a_setting, unfinished_bodies_are_bounded_in_sum);
scenarios!(on [embedded]: a_body_that_comes_after_its_refusal_leaves_the_connection_usable);

const MIB: usize = 1 << 20;

#[track_caller]
fn assert_past(reply: Reply, setting: &str) {
    let (status, code) =
        if setting.ends_with("-bytes") { (413, "too_large") } else { (400, "limit_exceeded") };
    assert_eq!(reply.refused(status, code)["limit"], setting);
}

fn nested(levels: usize, wrap: fn(Value) -> Value, core: Value) -> Value {
    (0..levels).fold(core, |inner, _| wrap(inner))
}

/// Fields that nest `levels` deep, their own level included.
fn deep_fields(levels: usize) -> Value {
    json!({"extra": nested(levels - 1, |inner| json!([inner]), json!(1))})
}

fn deep_filter(levels: usize) -> Value {
    nested(levels - 1, |inner| json!({"$not": inner}), json!({"points": 1}))
}

fn wide_filter(conditions: usize) -> Value {
    json!({"$or": Vec::from_iter((0..conditions).map(|points| json!({"points": {"lt": points}})))})
}

fn long_filter(values: usize) -> Value {
    json!({"points": {"in": Vec::from_iter(0..values)}})
}

async fn limits_on_writes(kind: Kind) {
    let app = tasks::app(kind).await;
    app.put("task", "x", json!({"title": "x".repeat(MIB - 1000)})).await;
    let witness = Witness::of(&app).await;
    let put = || app.request("PUT", "/model/task/x").wait();
    assert_past(put().json(json!({"title": "x".repeat(MIB)})).await, "max-object-bytes");
    let growth = patch("append", "title", "x".repeat(1000));
    assert_past(app.request("PATCH", "/model/task/x").json(growth).wait().await, "max-object-bytes");
    assert_past(put().raw(" ".repeat(8 * MIB - 1) + "{}").await, "max-body-bytes");
    assert_past(put().json(deep_fields(65)).await, "max-json-depth");
    assert_past(put().raw("[".repeat(MIB)).await, "max-json-depth");
    let batch = json!({"writes": vec![tasks::delete("x"); 1001]});
    assert_past(app.request("POST", "/write").json(batch).await, "max-batch-writes");
    witness.saw_nothing(&app).await;

    put().raw(" ".repeat(8 * MIB - 2) + "{}").await.ok();
    let view = app.connect().await.subscribe(json!({"model": "task", "modelId": "deep"})).await;
    app.put("task", "deep", deep_fields(64)).await;
    assert_eq!(app.write([tasks::put("deep", deep_fields(64))]).await[0]["version"], 2);
    assert_eq!(view.agrees().await, ["deep"]);
    app.create_all("task", tasks::numbered(1000)).await;
}

async fn limits_on_filters_and_pages(kind: Kind) {
    let app = tasks::app(kind).await;
    app.create_all("task", tasks::numbered(3)).await;
    let socket = app.connect().await;
    let filters = [
        (deep_filter as fn(usize) -> Value, 16, "max-filter-depth", 2),
        (wide_filter, 256, "max-filter-conditions", 3),
        (long_filter, 10_000, "max-filter-values", 3),
    ];
    for (filter, most, setting, matches) in filters {
        assert_eq!(socket.subscribe(matching(filter(most))).await.agrees().await.len(), matches, "{setting}");
        assert_past(app.request("POST", "/query").json(matching(filter(most + 1))).await, setting);
        assert_eq!(socket.try_subscribe(matching(filter(most + 1))).await.err().unwrap()["limit"], setting);
    }
    let first = |limit| json!({"model": "task", "limit": limit});
    assert_eq!(socket.subscribe(first(1000)).await.agrees().await.len(), 3);
    assert_past(app.request("POST", "/query").json(first(1001)).await, "max-page-size");
    assert_eq!(socket.try_subscribe(first(1001)).await.err().unwrap()["limit"], "max-window-size");
}

async fn limits_on_a_connection(kind: Kind) {
    let app = tasks::app(kind).await;
    let socket = app.connect().await;
    let query = |points| json!({"model": "task", "filter": {"points": points}, "snapshot": false});
    let views = join_all((0..1000).map(|points| socket.subscribe(query(points)))).await;
    assert_eq!(socket.try_subscribe(query(1000)).await.err().unwrap()["limit"], "max-subscriptions");
    socket.subscribe(query(999)).await;
    views[0].unsubscribe().await;
    let newest = socket.subscribe(query(1000)).await;
    app.put("task", "a", json!({"points": 1000})).await;
    newest.expect("model_created").await;

    socket.send("[".repeat(65));
    assert_eq!(socket.expect("error").await["data"]["limit"], "max-json-depth");
    let ping = r#"{"event": "ping"}"#;
    socket.send(" ".repeat(MIB - ping.len()) + ping);
    socket.expect("pong").await;
    socket.send(" ".repeat(MIB + 1 - ping.len()) + ping);
    assert_eq!(socket.closed().await, 1009);
}

async fn every_limit_is_a_setting(kind: Kind) {
    let settings = [
        ("max-object-bytes", 500),
        ("max-body-bytes", 2000),
        ("max-batch-writes", 2),
        ("max-json-depth", 10),
        ("max-filter-depth", 3),
        ("max-filter-conditions", 4),
        ("max-filter-values", 5),
        ("max-page-size", 6),
        ("max-window-size", 7),
        ("max-subscriptions", 1),
        ("max-message-bytes", 300),
    ];
    let builder = settings
        .into_iter()
        .fold(Deployment::builder(kind), |builder, (name, value)| builder.set(name, value));
    let app = builder.start().await.app_with_models(tasks::models()).await;
    for (path, body, setting) in [
        ("/model/task", json!({"title": "x".repeat(500)}), "max-object-bytes"),
        ("/model/task", json!({"title": "x".repeat(2000)}), "max-body-bytes"),
        ("/model/task", deep_fields(11), "max-json-depth"),
        ("/write", json!({"writes": vec![tasks::delete("x"); 3]}), "max-batch-writes"),
        ("/query", matching(deep_filter(4)), "max-filter-depth"),
        ("/query", matching(wide_filter(5)), "max-filter-conditions"),
        ("/query", matching(long_filter(6)), "max-filter-values"),
        ("/query", json!({"model": "task", "limit": 7}), "max-page-size"),
    ] {
        assert_past(app.request("POST", path).json(body).await, setting);
    }
    let socket = app.connect().await;
    let first = |limit| json!({"model": "task", "limit": limit});
    assert_eq!(socket.try_subscribe(first(8)).await.err().unwrap()["limit"], "max-window-size");
    socket.subscribe(first(7)).await;
    assert_eq!(socket.try_subscribe(first(6)).await.err().unwrap()["limit"], "max-subscriptions");
    socket.send(" ".repeat(301));
    assert_eq!(socket.closed().await, 1009);
}

async fn unfinished_bodies_are_bounded_in_sum(kind: Kind) {
    let deployment = Deployment::builder(kind).set("max-body-bytes", MIB).start().await;
    let app = deployment.app_with_models(tasks::models()).await;
    let large = || app.request("PUT", "/model/task/x").raw(" ".repeat(MIB - 2) + "{}");
    let head =
        format!("POST /write HTTP/1.1\r\nhost: a\r\nnxx-app-id: {}\r\ncontent-length: {MIB}\r\n\r\n", app.id);
    let all_but_a_byte = head + &" ".repeat(MIB - 1);
    let mut stalled = Vec::new();
    let refusal = loop {
        assert!(stalled.len() < 64, "no body was refused");
        let mut socket = TcpStream::connect(deployment.url(Role::Api).replace("http://", "")).await.unwrap();
        socket.write_all(all_but_a_byte.as_bytes()).await.unwrap();
        stalled.push(socket);
        let reply = large().await;
        if reply.status != 202 {
            break reply;
        }
    };
    assert!(stalled.len() >= 32 && refusal.header("retry-after").is_some(), "{} {refusal}", stalled.len());
    refusal.refused(503, "unavailable");
    app.put("task", "small", json!({})).await;

    drop(stalled);
    until("a large body to be taken again", async || large().await.status == 202).await;
}

async fn a_body_that_comes_after_its_refusal_leaves_the_connection_usable(kind: Kind) {
    let address = Deployment::shared(kind).await.url(Role::Api).replace("http://", "");
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_all(b"POST /write HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n\r\n").await.unwrap();
    let mut status = [0; 12];
    soon("the refusal", socket.read_exact(&mut status)).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 401");

    socket.write_all(b"{}GET /healthz HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n").await.unwrap();
    let mut rest = String::new();
    soon("the next answer", socket.read_to_string(&mut rest)).await.unwrap();
    assert!(rest.contains("HTTP/1.1 200"), "{rest}");
}
