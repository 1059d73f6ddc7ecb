//! Input that breaks a type rule gets an error that names the cause, and has no effect.

use nexxus_tests::*;

use crate::tasks;

scenarios!(
    an_object_that_breaks_its_schema_is_refused_by_field,
    a_patch_that_does_not_fit_is_refused_by_field,
    a_malformed_request_is_refused,
    a_wrong_query_is_refused_on_every_route,
    errors_carry_cors_headers,
);

/// Watches the task `x` while refusals are aimed at it.
pub struct Witness {
    view: Subscription,
    stored: Vec<Value>,
}

impl Witness {
    pub async fn of(app: &App) -> Self {
        Self {
            view: app.connect().await.subscribe(tasks::all()).await,
            stored: app.query(tasks::all()).await,
        }
    }

    /// One object's changes come in order, so if a good write to `x` is the first to arrive, nothing came before it.
    pub async fn saw_nothing(self, app: &App) {
        assert_eq!(app.query(tasks::all()).await, self.stored);
        let before =
            self.stored.iter().find(|task| task["id"] == "x").and_then(|task| task["version"].as_u64());
        let after = app.put("task", "x", json!({"title": "good"})).await;
        assert_eq!(after["version"], before.unwrap_or(0) + 1);
        self.view.next().await;
        assert_eq!(self.view.objects()["x"], after);
    }
}

async fn strict_app(kind: Kind) -> App {
    let mut models = tasks::models();
    models["task"]["fields"]["title"]["required"] = json!(true);
    App::with_models(kind, models).await
}

async fn an_object_that_breaks_its_schema_is_refused_by_field(kind: Kind) {
    let app = strict_app(kind).await;
    let witness = Witness::of(&app).await;
    for (key, value, field) in [
        ("title", Value::Null, "title"),
        ("title", json!(5), "title"),
        ("colour", json!("red"), "colour"),
        ("status", json!("maybe"), "status"),
        ("points", json!("3"), "points"),
        ("points", json!(0.5), "points"),
        ("weight", json!("heavy"), "weight"),
        ("urgent", json!(1), "urgent"),
        ("due", json!("03/04/2026"), "due"),
        ("due", json!("2030-02-30"), "due"),
        ("due", json!("2030-01-01T00:00:00"), "due"),
        ("due", json!(1e18), "due"),
        ("tags", json!("a"), "tags"),
        ("tags", json!(["a", 1]), "tags"),
        ("tags", json!(["a\0"]), "tags"),
        ("place", json!([]), "place"),
        ("place", json!({"city": true}), "place.city"),
        ("place", json!({"street": "a"}), "place.street"),
        ("room", json!("a\0b"), "room"),
        ("room", json!("é".repeat(1024) + "x"), "room"),
    ] {
        let mut fields = json!({"id": "x", "title": "a"});
        fields[key] = value;
        for (method, path) in [("POST", "/model/task"), ("PUT", "/model/task/x")] {
            let error = app.request(method, path).json(fields.clone()).await.refused(400, "invalid_object");
            assert!(error["field"] == field && text(&error["message"]).contains(field), "{fields}: {error}");
        }
        assert_eq!(app.write([tasks::put("x", fields)]).await[0]["error"]["field"], field);
    }
    witness.saw_nothing(&app).await;

    let longest = "é".repeat(1024);
    app.put("task", "y", json!({"title": "\0".repeat(4096), "room": longest})).await;
    assert_eq!(ids(&app.query(tasks::matching(json!({"room": longest}))).await), ["y"]);
}

async fn a_patch_that_does_not_fit_is_refused_by_field(kind: Kind) {
    let app = strict_app(kind).await;
    app.put("task", "x", json!({"title": "a", "room": "r".repeat(2048), "weight": 1e308, "extra": 1})).await;
    let witness = Witness::of(&app).await;
    let system = ["id", "type", "appId", "userId", "version", "createdAt", "updatedAt"];
    let cases = [
        (patch("move", "title", "a"), "op"),
        (json!({"op": "replace", "path": "title", "value": ["a"]}), "path"),
        (json!({"op": "replace", "path": [], "value": []}), "path"),
        (json!({"op": "replace", "path": ["title", "room"], "value": ["a"]}), "value"),
        (patch("remove", "room", "a"), "value"),
        (json!({"op": "remove", "path": ["title"]}), "title"),
        (patch("replace", "colour", "red"), "colour"),
        (patch("replace", "place..city", "a"), "place..city"),
        (patch("replace", "status", "maybe"), "status"),
        (patch("incr", "title", 1), "title"),
        (patch("incr", "points", 0.5), "points"),
        (patch("append", "tags", 1), "tags"),
        (patch("pull", "title", "a"), "title"),
        // Only the writer, which has the object, can refuse these.
        (patch("append", "room", "r"), "room"),
        (patch("append", "status", "!"), "status"),
        (patch("incr", "weight", 1e308), "weight"),
        (patch("replace", "extra.inner", 1), "extra.inner"),
    ];
    for (patch, field) in cases.into_iter().chain(system.map(|name| (patch("replace", name, 1), name))) {
        let error = app
            .request("PATCH", "/model/task/x")
            .json(patch.clone())
            .wait()
            .await
            .refused(400, "invalid_patch");
        assert_eq!(error["field"], field, "{patch}");
    }
    witness.saw_nothing(&app).await;
}

async fn a_malformed_request_is_refused(kind: Kind) {
    let app = tasks::app(kind).await;
    let witness = Witness::of(&app).await;
    let bodies: [&[u8]; 6] =
        [b"", b"{", b"{} {}", b"{\"title\": \"\xff\"}", br#"{"title": "\ud800"}"#, br#"{"weight": 1e999}"#];
    for body in bodies {
        for (method, path) in
            [("PUT", "/model/task/x"), ("PATCH", "/model/task/x"), ("POST", "/write"), ("POST", "/query")]
        {
            app.request(method, path).raw(body).await.refused(400, "invalid_request");
        }
    }
    for body in [json!([]), json!("text"), Value::Null] {
        app.request("PUT", "/model/task/x").json(body).await.refused(400, "invalid_object");
    }
    let batch = json!({"writes": [tasks::put("x", json!({}))], "atomic": true});
    assert_eq!(
        app.request("POST", "/write").json(batch).await.refused(400, "invalid_request")["field"],
        "atomic"
    );
    app.request("PUT", "/model/task/x?wait=soon").json(json!({})).await.refused(400, "invalid_request");
    app.request("PUT", "/model/nothing/x").json(json!({})).await.refused(404, "not_found");
    app.stranger()
        .in_app("nothing")
        .request("PUT", "/model/task/x")
        .json(json!({}))
        .await
        .refused(404, "not_found");
    app.with_token("wrong")
        .request("PUT", "/model/task/x")
        .json(json!({}))
        .await
        .refused(401, "unauthorized");
    witness.saw_nothing(&app).await;
}

async fn a_wrong_query_is_refused_on_every_route(kind: Kind) {
    let app = tasks::app(kind).await;
    let socket = app.connect().await;
    let filter = |filter, field| ("filter", filter, "invalid_filter", field);
    for (key, value, code, field) in [
        filter(json!({"colour": "red"}), "colour"),
        filter(json!({"title": "a"}), "title"),
        filter(json!({"extra": 1}), "extra"),
        filter(json!({"place.note": "a"}), "place.note"),
        filter(json!({"points": "3"}), "points"),
        filter(json!({"points": {"near": 3}}), "points"),
        filter(json!({"points": {"prefix": 3}}), "points"),
        filter(json!({"points": {"in": 3}}), "points"),
        filter(json!({"urgent": {"gt": false}}), "urgent"),
        filter(json!({"tags": {"gt": "a"}}), "tags"),
        filter(json!({"due": {"lt": "tomorrow"}}), "due"),
        filter(json!({"room": {"$auth": "id"}}), "room"),
        filter(json!({"$or": []}), "$or"),
        ("sort", json!(["title"]), "invalid_query", "title"),
        ("sort", json!(["-tags"]), "invalid_query", "tags"),
        ("limit", json!(0), "invalid_query", "limit"),
        ("limit", json!(-1), "invalid_query", "limit"),
        ("where", json!({}), "invalid_query", "where"),
        ("cursor", json!("nonsense"), "invalid_query", "cursor"),
        ("model", json!("nothing"), "not_found", "model"),
    ] {
        let mut query = tasks::all();
        query[key] = value;
        let status = if code == "not_found" { 404 } else { 400 };
        assert_eq!(
            app.request("POST", "/query").json(query.clone()).await.refused(status, code)["field"],
            field,
            "{query}"
        );
        let error = socket.try_subscribe(query.clone()).await.err().expect("a refusal");
        assert_eq!((text(&error["code"]), text(&error["field"])), (code, field), "{query}");
    }
}

async fn errors_carry_cors_headers(kind: Kind) {
    const ORIGIN: &str = "https://app.example";
    let app =
        App::new(kind, json!({"authEnabled": false, "allowedOrigins": [ORIGIN], "models": tasks::models()}))
            .await;
    let (device, nobody) = (app.device().await, Client::new(app.deployment().clone()));
    for method in ["PATCH", "DELETE"] {
        let preflight = nobody.request("OPTIONS", "/model/task/x").header("origin", ORIGIN);
        let preflight = preflight.header("access-control-request-method", method);
        let reply = preflight.header("access-control-request-headers", "authorization,if-match").await;
        assert_eq!(reply.header("access-control-allow-origin"), Some(ORIGIN));
        assert!(reply.header("access-control-allow-methods").unwrap().contains(method));
        assert!(reply.header("access-control-allow-headers").unwrap().contains("authorization"));
        reply.ok();
    }
    let wrong = nobody.with_token("wrong");
    for (request, status) in [
        (device.request("POST", "/model/task").raw("{"), 400),
        (wrong.request("GET", "/model/task"), 401),
        (nobody.request("GET", &wrong.stream_url("/sse", &[tasks::all()])), 401),
        (device.request("GET", "/model/task/x"), 404),
        (device.request("POST", "/model/task").raw(vec![b' '; 9 << 20]), 413),
    ] {
        let reply = request.header("origin", ORIGIN).await;
        assert_eq!(
            (reply.status, reply.header("access-control-allow-origin")),
            (status, Some(ORIGIN)),
            "{reply}"
        );
        let exposed = reply.header("access-control-expose-headers").unwrap().to_lowercase();
        assert!(exposed.contains("etag") && exposed.contains("retry-after"), "{exposed}");
    }
    let elsewhere = device.request("PUT", "/model/task/x").header("origin", "https://other.example");
    elsewhere.json(json!({})).await.refused(403, "forbidden");
}
