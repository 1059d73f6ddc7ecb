//! Transient models reach subscribers and are never stored.

use nexxus_tests::*;

scenarios!(a_transient_object_is_pushed_and_not_stored, a_transient_object_obeys_its_rules);

fn typing(access: Value) -> Value {
    json!({"typing": {"transient": true, "fields": {"room": {"type": "string", "filterable": true}}, "access": access}})
}

async fn a_transient_object_is_pushed_and_not_stored(kind: Kind) {
    let app = App::with_models(kind, typing(json!({}))).await;
    let socket = app.connect().await;
    let view = socket.subscribe_transient(json!({"model": "typing", "filter": {"room": "a"}})).await;
    let post = |fields| app.request("POST", "/model/typing").json(fields).wait();
    assert_eq!(post(json!({"id": "x", "room": 1})).await.refused(400, "invalid_object")["field"], "room");
    for room in ["b", "a", "a"] {
        post(json!({"id": "x", "room": room})).await.ok();
    }
    for _ in 0..2 {
        assert_eq!(view.expect("model_created").await["data"]["room"], "a");
    }
    assert_eq!(app.get("typing", "x").await, None);
    assert!(app.query(json!({"model": "typing"})).await.is_empty());

    app.request("PUT", "/model/typing/x").json(json!({})).await.refused(400, "invalid_request");
    app.request("PATCH", "/model/typing/x")
        .json(patch("replace", "room", "b"))
        .await
        .refused(400, "invalid_request");
    app.request("DELETE", "/model/typing/x").await.refused(400, "invalid_request");
    for (key, value) in [("limit", json!(5)), ("have", json!({"x": 1}))] {
        assert_eq!(
            socket.try_subscribe(json!({"model": "typing", key: value})).await.err().unwrap()["field"],
            key
        );
    }
}

async fn a_transient_object_obeys_its_rules(kind: Kind) {
    let app =
        App::new(kind, json!({"models": typing(json!({"read": "owner", "create": "authenticated"}))})).await;
    let (ana, ben, device) = tokio::join!(app.user("ana"), app.user("ben"), app.device());
    let view = ana.connect().await.subscribe_transient(json!({"model": "typing"})).await;
    let post = |client: &Client| client.request("POST", "/model/typing").json(json!({"id": "x"})).wait();
    post(&device).await.refused(403, "forbidden");
    post(&ben).await.ok();
    post(&ana).await.ok();
    assert_eq!(view.expect("model_created").await["data"]["userId"], ana.user_id());
}
