//! Opening a WebSocket, and what may be said on it.

use nexxus_tests::*;

use crate::tasks;

scenarios!(
    a_token_comes_in_the_url_or_the_first_message,
    a_bad_message_gets_an_error_and_the_connection_stays
);
scenarios!(on [embedded]: a_connection_that_never_signs_in_is_closed, a_dead_link_is_dropped_and_a_quiet_one_is_kept);
scenarios!(on [postgres]: the_websocket_program_listens_at_its_root_too);

async fn a_token_comes_in_the_url_or_the_first_message(kind: Kind) {
    let app = tasks::app(kind).await;
    let device = app.device().await;
    let by_url = &device.connect().await.frames()[0]["data"];
    assert_eq!(by_url["deviceId"], device.session["device"]["id"]);

    let nobody = Client::new(app.deployment().clone());
    let socket = Socket::open(&device, &nobody.stream_url("/ws", &[])).await;
    assert_eq!(socket.call("auth", json!({"token": device.token()})).await["event"], "authenticated");
    let by_message = &socket.expect("connected").await["data"];
    assert_eq!(by_message["deviceId"], by_url["deviceId"]);
    assert_ne!(text(&by_message["connectionId"]), by_url["connectionId"]);
    socket.subscribe(tasks::all()).await;

    let wrong = Socket::open(&nobody, &nobody.with_token("wrong").stream_url("/ws", &[])).await;
    assert_eq!(wrong.closed().await, 4001);
    let hasty = Socket::open(&nobody, &nobody.stream_url("/ws", &[])).await;
    hasty.send(json!({"event": "subscribe", "data": tasks::all()}));
    assert_eq!(hasty.closed().await, 4001);
}

async fn a_bad_message_gets_an_error_and_the_connection_stays(kind: Kind) {
    let app = tasks::app(kind).await;
    let socket = app.connect().await;
    let view = socket.subscribe(tasks::all()).await;
    for message in [
        "hello",
        "",
        "null",
        "[]",
        r#"["ping"]"#,
        "{}",
        r#"{"event": "dance"}"#,
        r#"{"event": "ping", "colour": "red"}"#,
        r#"{"event": "subscribe"}"#,
        r#"{"event": "subscribe", "data": {"model": "task", "have": [1]}}"#,
        r#"{"event": "unsubscribe", "data": {}}"#,
        r#"{"event": "auth", "data": {"token": 1}}"#,
    ] {
        println!("sending {message}");
        socket.send(message);
        let error = &socket.expect("error").await["data"];
        assert!(
            text(&error["code"]).starts_with("invalid_") && error["message"].is_string(),
            "{message}: {error}"
        );
    }
    socket.send_binary(&[0xff, 0]);
    socket.expect("error").await;
    assert_eq!(socket.call("dance", json!({})).await["event"], "error");

    for reference in [json!(7), json!("seven")] {
        socket.send(json!({"event": "ping", "ref": reference}));
        assert_eq!(socket.expect("pong").await["ref"], reference);
    }
    app.put("task", "a", json!({})).await;
    view.expect("model_created").await;
}

async fn a_connection_that_never_signs_in_is_closed(kind: Kind) {
    let nobody = Client::new(Deployment::shared(kind).await);
    assert_eq!(Socket::open(&nobody, &nobody.stream_url("/ws", &[])).await.closed().await, 4001);
}

async fn a_dead_link_is_dropped_and_a_quiet_one_is_kept(kind: Kind) {
    let deployment = Deployment::builder(kind).start().await;
    let app = deployment.app_with_models(tasks::models()).await;
    let quiet = app.connect().await.subscribe(tasks::all()).await;
    let link = Proxy::to(&deployment.url(Role::WebSocket)).await;
    let _unreachable = app.at(&link.url).connect().await.subscribe(tasks::all()).await;
    let connections = async || deployment.metric(Role::WebSocket, "nexxus_connections").await;
    assert_eq!(connections().await, 2.0);

    link.stall();
    until("the server to drop the dead link", async || connections().await < 2.0).await;
    app.put("task", "a", json!({})).await;
    quiet.expect("model_created").await;
}

async fn the_websocket_program_listens_at_its_root_too(kind: Kind) {
    let app = tasks::app(kind).await;
    Socket::open(&app, &app.stream_url("/", &[])).await.expect("connected").await;
}
