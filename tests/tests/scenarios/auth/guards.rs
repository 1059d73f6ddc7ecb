//! Rate limits, origins, and what the logs and the data folder must never hold.

use futures_util::future::join_all;
use nexxus_tests::*;

use super::{credentials, notes, notes_with, refresh, refreshed, turned_away};
use crate::access::new_key;

scenarios!(only_listed_origins_may_call, an_app_shows_its_clients_no_secret);
scenarios!(on [elasticsearch, postgres]: api_nodes_share_limits_and_ended_sessions);
scenarios!(on [embedded]: only_a_trusted_proxy_names_the_caller, one_address_cannot_flood_a_node);
scenarios!(on [embedded, elasticsearch]: no_secret_reaches_a_log);

#[track_caller]
fn is_slowed(reply: Reply, setting: &str) {
    let seconds = reply.header("retry-after").and_then(|seconds| seconds.parse::<u32>().ok());
    assert_eq!(reply.refused(429, "rate_limited")["limit"], setting);
    assert!(seconds.is_some_and(|seconds| (1..=60).contains(&seconds)));
}

async fn api_nodes_share_limits_and_ended_sessions(kind: Kind) {
    let builder = Deployment::builder(kind).set("max-failed-sign-ins", 4).set("max-registrations", 3);
    let deployment = builder.set("trusted-proxy", "127.0.0.1").roles(&[Role::Api, Role::Api]).start().await;
    let (app, nodes) = (deployment.app(notes()).await, deployment.nodes(Role::Api));
    let post = |turn: usize, path: &str, body: Value| {
        app.stranger().via(&nodes[turn % 2]).request("POST", path).json(body)
    };
    let (ana, _) = (app.user("ana").await, app.user("ben").await);
    post(1, "/device/register", json!({})).await.expect(201);
    is_slowed(post(0, "/device/register", json!({})).await, "max-registrations");
    is_slowed(post(1, "/user/register", credentials("cyd")).await, "max-registrations");

    for name in ["ana", "nobody"] {
        for turn in 0..4 {
            post(turn, "/user/login", json!({"username": name, "password": "a wrong guess"}))
                .await
                .expect(401);
        }
        is_slowed(post(0, "/user/login", credentials(name)).await, "max-failed-sign-ins");
    }
    post(0, "/user/login", credentials("ana")).header("X-Forwarded-For", "192.0.2.1").await.expect(200);
    for turn in 0..6 {
        post(turn, "/user/login", credentials("ben")).await.expect(200);
    }

    let on_second = ana.via(&nodes[1]);
    on_second.request("GET", "/model/note").await.expect(200);
    ana.via(&nodes[0]).request("POST", "/user/logout").await.expect(204);
    until("the other node to learn of it", async || {
        on_second.request("GET", "/model/note").await.status == 401
    })
    .await;
}

async fn only_a_trusted_proxy_names_the_caller(kind: Kind) {
    for (proxy, statuses) in [("192.0.2.200", [201, 429, 429, 429]), ("127.0.0.0/8", [201, 201, 429, 429])] {
        let builder = Deployment::builder(kind).set("max-registrations", 1).set("trusted-proxy", proxy);
        let app = builder.start().await.app(notes()).await;
        let forwarded = ["192.0.2.1", "192.0.2.2", "192.0.2.1", "192.0.2.3, 192.0.2.2"];
        for (list, status) in forwarded.into_iter().zip(statuses) {
            let register = app.stranger().request("POST", "/device/register").json(json!({}));
            register.header("X-Forwarded-For", list).await.expect(status);
        }
    }
}

async fn one_address_cannot_flood_a_node(kind: Kind) {
    let builder =
        Deployment::builder(kind).set("max-requests-per-second", 2).set("trusted-proxy", "127.0.0.1");
    let app = builder.start().await.app(notes()).await;
    let ask = |address: &str| app.request("GET", "/app").header("X-Forwarded-For", address).into_future();
    let burst = async || {
        join_all([(); 10].map(|()| ask("192.0.2.1"))).await.into_iter().find(|reply| reply.status != 200)
    };
    is_slowed(eventually("a refusal", burst).await, "max-requests-per-second");
    ask("192.0.2.2").await.expect(200);
    until("the next second", async || ask("192.0.2.1").await.status == 200).await;
}

async fn only_listed_origins_may_call(kind: Kind) {
    let (listed, other) = ("https://app.example.com", "https://elsewhere.example.com");
    let app = App::new(kind, notes_with(json!({"allowedOrigins": [listed]}))).await;
    let ana = app.user("ana").await;
    let browser = Client::new(app.deployment().clone());

    let preflight = browser.request("OPTIONS", "/model/note/a").header("Origin", listed);
    let preflight = preflight.header("Access-Control-Request-Method", "PATCH");
    let granted = preflight.header("Access-Control-Request-Headers", "authorization,if-match").await;
    assert_eq!(
        (granted.status, granted.header("access-control-allow-headers")),
        (204, Some("authorization,if-match"))
    );
    let missing = ana.request("GET", "/model/note/a").header("Origin", listed).await;
    assert_eq!((missing.status, missing.header("access-control-allow-origin")), (404, Some(listed)));

    let requests = [
        ana.request("POST", "/model/note").json(json!({})),
        app.stranger().request("POST", "/user/login").json(credentials("ana")),
        browser.request("GET", &ana.stream_url("/sse", &[])),
        refresh(&ana),
    ];
    for request in requests {
        request.header("Origin", other).await.refused(403, "forbidden");
    }
    let refused = ana.request("GET", "/user/me").header("Origin", other).await;
    assert_eq!(refused.header("access-control-allow-origin"), None);
    assert!(
        app.request("GET", "/model/note").header("Origin", other).await.expect(200)["items"] == json!([])
    );
}

fn with_secrets(secret: &str) -> Value {
    let provider = json!({"issuer": "http://127.0.0.1:9", "clientId": "nexxus", "clientSecret": secret});
    let mut definition = notes_with(json!({
        "oauth": {"redirectUris": [], "providers": {"work": provider}},
        "webhooks": [{"url": format!("http://127.0.0.1:9/{secret}"), "model": "unused", "secret": secret}],
    }));
    definition["models"]["unused"] = json!({"transient": true, "fields": {"code": {"type": "string", "filterable": true}}, "access": {"create": {"code": secret}}});
    definition
}

async fn an_app_shows_its_clients_no_secret(kind: Kind) {
    let secret = unique_name();
    let app = App::new(kind, with_secrets(&secret)).await;
    let shown = app.stranger().request("GET", "/app").await;
    assert!(!shown.text.contains(&secret), "{shown}");
    let shown = shown.expect(200);
    assert_eq!(
        (&shown["models"]["note"], &shown["oauth"]),
        (&notes()["models"]["note"], &json!({"providers": {"work": {}}}))
    );
    let to_key = app.request("GET", "/app").await.expect(200);
    assert_eq!((to_key["models"]["unused"]["access"].is_object(), to_key.get("webhooks")), (true, None));
}

async fn no_secret_reaches_a_log(kind: Kind) {
    let deployment = Deployment::builder(kind).set("log-level", "trace").start().await;
    let (in_definition, mistyped) = (unique_name(), unique_name());
    let app = deployment.app(with_secrets(&in_definition)).await;
    let (first, key) = (app.user("ana").await, new_key(&app).await.in_app(&app.id));
    let ana = refreshed(&first).await;
    for caller in [&ana, &key, &app] {
        let notes = caller.connect().await.subscribe(json!({"model": "note"})).await;
        Socket::listen(caller, &[json!({"model": "note"})]).await;
        notes.socket.call("auth", json!({"token": caller.token()})).await;
        caller.create("note", json!({})).await;
        notes.agrees().await;
    }
    let wrong = json!({"username": mistyped, "password": mistyped});
    app.stranger().request("POST", "/user/login").json(wrong).await.expect(401);
    app.stranger()
        .request("POST", "/user/login")
        .raw(format!("{{\"password\": \"{mistyped}"))
        .await
        .expect(400);
    assert_eq!(turned_away(&ana.with_token(&mistyped)).await, 4001);
    ana.request("POST", "/user/logout").await.expect(204);
    refresh(&ana).await.expect(401);
    let backup = app.request("GET", "/admin/backup").await.text;
    join_all(
        Role::SINGLE.iter().flat_map(|role| deployment.nodes(*role)).map(async |node| node.kill().await),
    )
    .await;

    let last_part = |secret: &str| secret.rsplit(['.', '_']).next().unwrap().to_owned();
    let refresh_tokens = [&first, &ana].map(|caller| last_part(text(&caller.session["refreshToken"])));
    let never_stored =
        [App::PASSWORD, first.token(), ana.token(), &last_part(key.token()), &mistyped].map(str::to_owned);
    let settings = ["admin-key", "jwt-secret"].map(|name| deployment.setting(name));
    let logs = deployment.logs();
    assert!(logs.contains("writeId") && backup.contains("$argon2id$"), "the run logged or stored too little");
    for secret in refresh_tokens.iter().chain(&never_stored).chain(&settings) {
        assert!(!logs.contains(secret), "{secret} is in a log");
        assert!(!backup.contains(secret), "{secret} is stored");
    }
    assert!(!logs.contains(&in_definition) && !logs.contains("$argon2id$"));
}
