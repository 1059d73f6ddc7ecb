//! How tokens are renewed, how they expire, and how sessions end.

use futures_util::future::join_all;
use nexxus_tests::*;

use super::{login, notes, notes_with, refresh, refreshed, turned_away};
use crate::access::new_key;

scenarios!(
    tabs_refresh_together_and_a_later_reuse_ends_the_session,
    an_expired_token_closes_its_socket_unless_it_was_renewed,
    an_ended_session_is_cut_off_and_the_others_go_on,
    a_socket_cannot_change_its_user,
    a_forged_token_is_refused,
);
scenarios!(on [elasticsearch]: an_outage_neither_ends_a_session_nor_keeps_an_ended_one);
scenarios!(on [embedded]: the_signing_secret_is_rotated_without_signing_anyone_out);

async fn tabs_refresh_together_and_a_later_reuse_ends_the_session(kind: Kind) {
    let app = App::new(kind, notes()).await;
    let (first, elsewhere) = (app.user("ana").await, login(&app, "ana").await);
    let tabs = join_all([(); 3].map(|()| refreshed(&first))).await;
    for tab in &tabs {
        assert_ne!(tab.session["refreshToken"], first.session["refreshToken"]);
        assert_eq!(tab.session["refreshToken"], tabs[0].session["refreshToken"]);
        assert_eq!(tab.request("GET", "/device").await.expect(200), first.session["device"]);
    }
    let latest = refreshed(&tabs[0]).await;
    let socket = latest.connect().await;

    let (device, _) = text(&latest.session["refreshToken"]).split_at("nxr__".len() + app.id.len() + 26);
    let guess = json!({"refreshToken": format!("{device}_guess_guess")});
    app.stranger().request("POST", "/user/refresh").json(guess).await.refused(401, "unauthorized");
    latest.request("GET", "/device").await.expect(200);

    until("the grace to end", async || refresh(&first).await.status == 401).await;
    refresh(&latest).await.refused(401, "unauthorized");
    assert_eq!(socket.closed().await, 4001);
    refreshed(&elsewhere).await;
}

async fn an_expired_token_closes_its_socket_unless_it_was_renewed(kind: Kind) {
    let app = App::new(kind, notes()).await;
    let (attentive, idle) = (app.user("ana").await, login(&app, "ana").await);
    let query = json!({"model": "note"});
    let (kept, lost) = (
        attentive.connect().await.subscribe(query.clone()).await,
        idle.connect().await.subscribe(query).await,
    );
    // Short tokens are made only now, so that a slow start cannot use them up.
    app.define(notes_with(json!({"tokenTtlSeconds": 6}))).await.expect(200);
    let show = async |socket: &Socket, caller: &Client| {
        assert_eq!(socket.call("auth", json!({"token": caller.token()})).await["event"], "authenticated");
    };
    show(&kept.socket, &refreshed(&attentive).await).await;
    show(&kept.socket, &attentive).await;
    let stale = refreshed(&idle).await;
    show(&lost.socket, &stale).await;
    app.define(notes()).await.expect(200);

    assert_eq!(lost.socket.closed().await, 4002);
    until("the token to expire here too", async || stale.request("GET", "/device").await.status == 401).await;
    stale.request("GET", "/model/note").await.refused(401, "token_expired");
    assert_eq!(turned_away(&stale).await, 4002);
    attentive.put("note", "meanwhile", json!({})).await;
    assert_eq!(kept.expect("model_created").await["data"]["id"], "meanwhile");
    assert!(lost.objects().is_empty());

    let back = refreshed(&stale).await.connect().await;
    assert_eq!(back.resume(&lost).await.agrees().await, ["meanwhile"]);
}

async fn an_ended_session_is_cut_off_and_the_others_go_on(kind: Kind) {
    let app = App::new(kind, notes()).await;
    let ways = [
        "logout",
        "device",
        "password",
        "admin-device",
        "key",
        "account",
        "disabled",
        "admin-password",
        "admin-delete",
    ];
    join_all(ways.into_iter().map(async |way| {
        let other = app.user(way).await;
        let ended = if way == "key" { new_key(&app).await.in_app(&app.id) } else { login(&app, way).await };
        let query = json!({"model": "note", "userId": other.user_id()});
        let (socket, (stream, _)) =
            (ended.connect().await, Socket::listen(&ended, std::slice::from_ref(&query)).await);
        let others = other.connect().await.subscribe(query).await;
        ended.request("GET", "/model/note").await.expect(200);

        let (request, ends_all) = ending(&app, way, &ended, &other);
        request.await.ok();
        assert_eq!((socket.closed().await, stream.closed().await), (4001, 4001), "{way}");
        until(way, async || ended.request("GET", "/model/note").await.status == 401).await;
        assert_eq!(turned_away(&ended).await, 4001, "{way}");
        if way != "key" {
            refresh(&ended).await.refused(401, "unauthorized");
        }
        if ends_all {
            assert_eq!(others.socket.closed().await, 4001, "{way}");
        } else {
            let note = refreshed(&other).await.create("note", json!({})).await;
            assert_eq!(others.expect("model_created").await["data"], note, "{way}");
        }
    }))
    .await;
}

/// The request that ends a session in this way, and whether it ends the user's other one too.
fn ending(app: &App, way: &str, ended: &Client, other: &Client) -> (Request, bool) {
    let admin = |method: &str, path: &str| app.request(method, &format!("/admin/app/{}/{path}", app.id));
    let (user, device) =
        (format!("user/{}", other.user_id()), ended.session["device"]["id"].as_str().unwrap_or_default());
    let new_password = json!({"currentPassword": App::PASSWORD, "newPassword": "a new password"});
    match way {
        "logout" => (ended.request("POST", "/user/logout"), false),
        "device" => (other.request("DELETE", &format!("/device/{device}")), false),
        "password" => (other.request("POST", "/user/password").json(new_password), false),
        "admin-device" => (admin("DELETE", &format!("device/{device}")), false),
        "key" => (admin("DELETE", &format!("key/{}", text(&ended.session["id"]))), false),
        "account" => (other.request("DELETE", "/user/me"), true),
        "disabled" => (admin("PATCH", &user).json(json!({"disabled": true})), true),
        "admin-password" => (admin("PATCH", &user).json(json!({"password": "a new password"})), true),
        _ => (admin("DELETE", &user), true),
    }
}

async fn an_outage_neither_ends_a_session_nor_keeps_an_ended_one(kind: Kind) {
    let deployment = Deployment::builder(kind).roles(&[]).start().await;
    let broker = Proxy::to(&deployment.setting("queue-url")).await;
    let database = Proxy::to(&deployment.setting("database-url")).await;
    deployment.set("database-url", &database.url);
    deployment.add(Role::WebSocket).await;
    deployment.set("queue-url", &broker.url);
    deployment.add(Role::Api).await;
    let app = deployment.app(notes()).await;
    let (ana, ben) = (app.user("ana").await, app.user("ben").await);
    let (anas, bens) = (ana.connect().await, ben.connect().await);

    // The API node cannot announce the logout, so the other node must find it by itself.
    broker.cut();
    ana.request("POST", "/user/logout").await.expect(204);
    assert_eq!(anas.closed().await, 4001);

    database.cut();
    let refusal = async || Some(ben.request("GET", "/app").await).filter(|reply| reply.status != 200);
    eventually("the node to stop vouching for the session", refusal).await.refused(503, "unavailable");
    refresh(&ben).await.refused(503, "unavailable");
    database.restore();
    until("the session to go on", async || refresh(&ben).await.status == 200).await;
    assert_ne!(bens.close_code(), Some(4001));
}

async fn a_socket_cannot_change_its_user(kind: Kind) {
    let app = App::new(kind, notes()).await;
    let (ana, ben) = (app.user("ana").await, app.user("ben").await);
    let anas = ana.connect().await.subscribe(json!({"model": "note"})).await;
    assert_eq!(anas.socket.call("auth", json!({"token": ben.token()})).await["event"], "error");
    ben.put("note", "bens", json!({})).await;
    ana.put("note", "anas", json!({})).await;
    assert_eq!(anas.agrees().await, ["anas"]);

    ana.request("POST", "/user/logout").await.expect(204);
    assert_eq!(anas.socket.closed().await, 4001);
    assert_eq!(ben.connect().await.subscribe(json!({"model": "note"})).await.agrees().await, ["bens"]);
}

async fn a_forged_token_is_refused(kind: Kind) {
    /// `{"alg":"none","typ":"JWT"}` and `{"alg":"HS512","typ":"JWT"}`.
    const OTHER_HEADERS: [&str; 2] =
        ["eyJhbGciOiJub25lIiwidHlwIjoiSldUIn0", "eyJhbGciOiJIUzUxMiIsInR5cCI6IkpXVCJ9"];
    let app = App::new(kind, notes()).await;
    let (ana, ben) = (app.user("ana").await, app.user("ben").await);
    let parts = |caller: &Client| -> [String; 3] {
        Vec::from_iter(caller.token().split('.').map(str::to_owned)).try_into().unwrap()
    };
    let ([header, payload, signature], [_, _, bens_signature]) = (parts(&ana), parts(&ben));
    let forgeries = [
        format!("{header}.{payload}.{bens_signature}"),
        format!("{header}.{payload}."),
        format!("{}.{payload}.", OTHER_HEADERS[0]),
        format!("{}.{payload}.{signature}", OTHER_HEADERS[1]),
        text(&ana.session["refreshToken"]).to_owned(),
        "a".repeat(10_000),
    ];
    for token in forgeries {
        let forger = app.stranger().with_token(&token);
        forger.request("GET", "/model/note").await.refused(401, "unauthorized");
        assert_eq!(turned_away(&forger).await, 4001);
    }
    let basic = app.stranger().request("GET", "/model/note").header("Authorization", "Basic YW5hOmFuYQ==");
    basic.await.refused(401, "unauthorized");
}

async fn the_signing_secret_is_rotated_without_signing_anyone_out(kind: Kind) {
    let deployment = Deployment::builder(kind).start().await;
    let old = deployment.app(notes()).await.user("ana").await;

    deployment.set("jwt-previous-secrets", deployment.setting("jwt-secret"));
    deployment.set("jwt-secret", unique_name().repeat(3));
    deployment.restart().await;
    old.request("GET", "/user/me").await.expect(200);
    old.connect().await;
    let new = refreshed(&old).await;

    deployment.set("jwt-previous-secrets", unique_name().repeat(3));
    deployment.restart().await;
    old.request("GET", "/user/me").await.refused(401, "unauthorized");
    new.request("GET", "/user/me").await.expect(200);
    refreshed(&new).await;
}
