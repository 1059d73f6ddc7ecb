//! Defining apps, and changing one while it has objects and subscribers.

use nexxus_tests::*;

use crate::tasks::{self, matching};

scenarios!(
    an_app_is_put_listed_and_deleted,
    a_wrong_definition_is_refused_by_path,
    a_new_field_reaches_subscribers,
    a_field_made_filterable_finds_old_objects,
    a_change_that_old_objects_would_break_is_refused,
    a_removed_field_leaves_objects_and_ends_its_subscriptions,
    a_model_is_remade_with_writes_still_queued,
);

fn with_field(name: &str, field: Value) -> Value {
    let mut models = tasks::models();
    let fields = models["task"]["fields"].as_object_mut().unwrap();
    fields.insert(name.to_owned(), field);
    fields.retain(|_, field| !field.is_null());
    models
}

async fn an_app_is_put_listed_and_deleted(kind: Kind) {
    let app =
        App::new(kind, json!({"name": "Team tasks", "authEnabled": false, "models": tasks::models()})).await;
    let (admin, path) = (app.deployment().admin(), format!("/admin/app/{}", app.id));
    let stored = admin.request("GET", &path).await.expect(200);
    assert_eq!(
        (&stored["name"], &stored["models"]["task"]["fields"]),
        (&json!("Team tasks"), &tasks::models()["task"]["fields"])
    );
    assert!(
        ids(list(&admin.request("GET", "/admin/app").await.expect(200)["items"])).contains(&app.id.as_str())
    );
    app.stranger().request("GET", &path).await.refused(401, "unauthorized");
    app.device().await.request("DELETE", &path).await.refused(403, "forbidden");

    app.put("task", "a", json!({})).await;
    let view = app.connect().await.subscribe(tasks::all()).await;
    admin.request("DELETE", &path).await.ok();
    until("the subscription to end", async || {
        view.socket.close_code() == Some(4001) || view.drain().iter().any(|frame| frame["event"] == "error")
    })
    .await;
    admin.request("GET", &path).await.refused(404, "not_found");
    app.request("GET", "/model/task").await.refused(404, "not_found");

    app.define(stored).await.expect(201);
    assert!(app.query(tasks::all()).await.is_empty(), "a new app of the same name starts empty");
}

async fn a_wrong_definition_is_refused_by_path(kind: Kind) {
    let app = tasks::app(kind).await;
    let stored = async || app.request("GET", &format!("/admin/app/{}", app.id)).await.expect(200);
    let before = stored().await;
    for (name, field) in [
        ("size", json!({"type": "huge"})),
        ("size", json!({"type": "json", "filterable": true})),
        ("size", json!({"type": "integer", "default": "none"})),
        ("size", json!({"type": "integer", "indexed": true})),
        ("version", json!({"type": "integer"})),
        ("or", json!({"type": "string"})),
        ("first name", json!({"type": "string"})),
        ("_hidden", json!({"type": "string"})),
    ] {
        let error = app.define_models(with_field(name, field)).await.refused(400, "invalid_app");
        assert!(text(&error["field"]).starts_with(&format!("models.task.fields.{name}")), "{error}");
    }
    app.define_models(json!({"9lives": {"fields": {}}})).await.refused(400, "invalid_app");
    app.define_models(json!({"task": {"fields": {}, "access": {"read": {"nothing": 1}}}}))
        .await
        .refused(400, "invalid_app");
    let misnamed = app
        .deployment()
        .admin()
        .request("PUT", "/admin/app/Tasks")
        .json(json!({"id": "Tasks", "models": {}}));
    assert_eq!(misnamed.await.refused(400, "invalid_app")["field"], "id");
    assert_eq!(stored().await, before);
}

async fn a_new_field_reaches_subscribers(kind: Kind) {
    let app = tasks::app(kind).await;
    app.put("task", "old", json!({"points": 2})).await;
    let view = app.connect().await.subscribe(matching(json!({"points": {"gt": 1}}))).await;
    app.define_models(with_field("colour", json!({"type": "string", "default": "red"}))).await.ok();
    assert_eq!(app.get("task", "old").await.unwrap().get("colour"), None, "defaults apply on create and PUT");
    assert_eq!(app.put("task", "new", json!({"points": 3})).await["colour"], "red");
    app.patch("task", "old", patch("replace", "colour", "blue")).await;
    assert_eq!(view.agrees().await, ["new", "old"]);
    assert_eq!(view.objects()["old"]["colour"], "blue");
}

async fn a_field_made_filterable_finds_old_objects(kind: Kind) {
    let app = tasks::app(kind).await;
    app.create_all(
        "task",
        (0..300).map(|number| json!({"id": format!("t{number}"), "title": (number % 3).to_string()})),
    )
    .await;
    app.define_models(with_field("title", json!({"type": "string", "filterable": true}))).await.ok();

    let (query, mut rounds) = (json!({"model": "task", "filter": {"title": "0"}, "count": true}), 0);
    let total = eventually("the old objects to be indexed", async || {
        rounds += 1;
        app.patch("task", "t0", patch("incr", "points", 1)).await;
        let reply = app.request("POST", "/query").json(query.clone()).await;
        assert!(reply.status != 503 || reply.header("retry-after").is_some());
        (reply.status != 503).then(|| reply.expect(200)["total"].take())
    })
    .await;
    assert_eq!(total, 100);

    let socket = app.connect().await;
    let view = eventually("the field to be known", async || {
        socket.try_subscribe(matching(json!({"title": "0"}))).await.ok()
    })
    .await;
    app.patch("task", "t1", patch("replace", "title", "0")).await;
    assert_eq!(view.agrees().await.len(), 101);
    let objects = view.objects();
    assert_eq!((&objects["t0"]["points"], &objects["t3"]["version"]), (&json!(rounds), &json!(1)));
}

async fn a_change_that_old_objects_would_break_is_refused(kind: Kind) {
    let app = tasks::app(kind).await;
    app.put("task", "a", json!({"title": "x".repeat(3000)})).await;
    let changes = [
        ("points", json!({"type": "string", "filterable": true})),
        ("owner", json!({"type": "string", "required": true})),
        ("room", json!({"type": "string", "filterable": true, "required": true})),
        ("title", json!({"type": "string", "filterable": true})),
    ];
    for (name, field) in &changes {
        let error = app.define_models(with_field(name, field.clone())).await.refused(400, "invalid_app");
        assert_eq!(error["field"], format!("models.task.fields.{name}"));
    }
    app.delete("task", "a").await;
    app.define_models(with_field(changes[0].0, changes[0].1.clone())).await.ok();
    app.put("task", "a", json!({"points": "many"})).await;
    assert_eq!(ids(&app.query(matching(json!({"points": {"prefix": "m"}}))).await), ["a"]);
}

async fn a_removed_field_leaves_objects_and_ends_its_subscriptions(kind: Kind) {
    let app = tasks::app(kind).await;
    app.put("task", "a", json!({"room": "hall", "points": 1})).await;
    let socket = app.connect().await;
    let filtered = socket.subscribe(matching(json!({"room": "hall"}))).await;
    let sorted = socket.subscribe(json!({"model": "task", "sort": ["room"], "limit": 5})).await;
    let (other, away) =
        (socket.subscribe(tasks::all()).await, app.connect().await.subscribe(tasks::all()).await);
    away.socket.cut();

    app.define_models(with_field("room", Value::Null)).await.ok();
    for ended in [filtered, sorted] {
        assert!(text(&ended.expect("error").await["data"]["message"]).contains("room"));
    }
    other.agrees().await;
    assert_eq!(other.objects()["a"].get("room"), None);
    app.patch("task", "a", patch("incr", "points", 1)).await;
    other.agrees().await;
    let back = app.connect().await.resume(&away).await;
    assert_eq!(back.snapshot().await[0]["reset"], true);
    back.agrees().await;

    until("the field to be accepted again", async || app.define_models(tasks::models()).await.status == 200)
        .await;
    assert_eq!(app.get("task", "a").await.unwrap().get("room"), None, "old values must not come back");
}

async fn a_model_is_remade_with_writes_still_queued(kind: Kind) {
    let item = |kind| json!({"item": {"fields": {"rank": {"type": kind, "filterable": true}}}});
    let app = App::with_models(kind, item("integer")).await;
    let socket = app.connect().await;
    let old = socket.subscribe(json!({"model": "item", "filter": {"rank": {"gt": 1}}})).await;
    let writes = vec![json!({"action": "create", "model": "item", "data": {"rank": 2}}); 300];
    let queued = app.request("POST", "/write").json(json!({"writes": writes})).await.expect(200);
    app.define_models(json!({})).await.ok();
    app.define_models(item("string")).await.ok();

    old.skip_to("error").await;
    for receipt in list(&queued["results"]).iter().step_by(20) {
        app.outcome(receipt).await;
    }
    let query = json!({"model": "item", "filter": {"rank": {"ne": "z"}}});
    let new =
        eventually("the new model to be known", async || socket.try_subscribe(query.clone()).await.ok())
            .await;
    app.put("item", "new", json!({"rank": "high"})).await;
    assert_eq!(new.agrees().await, ["new"]);
}
