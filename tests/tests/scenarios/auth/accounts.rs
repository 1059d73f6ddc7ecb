//! Making, changing and deleting users, devices and keys.

use futures_util::future::join_all;
use nexxus_tests::*;

use super::{credentials, login, notes, notes_with};
use crate::access::new_key;

scenarios!(
    a_user_looks_after_their_own_account,
    a_bad_registration_is_refused_by_name,
    one_of_many_racing_registrations_gets_the_name,
    a_user_sees_and_ends_only_their_own_devices,
    an_admin_adds_users_when_registration_is_closed,
    an_app_without_sign_in_is_public_and_has_no_users,
    a_key_is_shown_once,
);

async fn a_user_looks_after_their_own_account(kind: Kind) {
    let user_fields = json!({"city": {"type": "string"}, "age": {"type": "integer"}});
    let app = App::new(kind, notes_with(json!({"userFields": user_fields}))).await;
    let registration =
        json!({"username": "Åsa", "password": App::PASSWORD, "details": {"city": "Oslo", "age": 30}});
    let asa = app.sign_in("/user/register", registration).await;
    assert_eq!(asa.request("GET", "/user/me").await.expect(200), asa.session["user"]);
    assert_eq!(login(&app, "åSA").await.user_id(), asa.user_id());
    let try_login = |body: Value| app.stranger().request("POST", "/user/login").json(body);
    let wrong = try_login(json!({"username": "Åsa", "password": "not the password"}))
        .await
        .refused(401, "unauthorized");
    assert_eq!(try_login(credentials("nobody")).await.refused(401, "unauthorized"), wrong);

    let change = |body: Value| asa.request("PATCH", "/user/me").json(body);
    let changed = change(json!({"details": {"city": "Cork", "age": null}})).await.expect(200);
    assert_eq!(changed["details"], json!({"city": "Cork"}));
    assert_eq!(change(json!({"details": {"age": "old"}})).await.expect(400)["error"]["field"], "details.age");
    let promotion = json!({"details": {}, "claims": {"role": "admin"}});
    assert_eq!(change(promotion).await.refused(400, "invalid_request")["field"], "claims");
    assert_eq!(asa.request("GET", "/user/me").await.expect(200), changed);

    let change_password = |current: &str| {
        asa.request("POST", "/user/password")
            .json(json!({"currentPassword": current, "newPassword": "a new password"}))
    };
    change_password("a guess").await.refused(403, "forbidden");
    change_password(App::PASSWORD).await.expect(204);
    try_login(credentials("Åsa")).await.refused(401, "unauthorized");
    try_login(json!({"username": "Åsa", "password": "a new password"})).await.expect(200);

    asa.put("note", "kept", json!({})).await;
    asa.request("DELETE", "/user/me").await.expect(204);
    let namesake = app.user("Åsa").await;
    assert_eq!(namesake.get("note", "kept").await, None);
    assert_eq!(app.get("note", "kept").await.unwrap()["userId"], asa.user_id());
}

async fn a_bad_registration_is_refused_by_name(kind: Kind) {
    let app = App::new(kind, notes()).await;
    let cases = [
        ("username", json!(""), "username"),
        ("username", json!(" ana"), "username"),
        ("username", json!("a\u{0}b"), "username"),
        ("username", json!("a".repeat(257)), "username"),
        ("username", json!("Outside:ana"), "username"),
        ("username", json!({"$ne": ""}), "username"),
        ("password", json!("short"), "password"),
        ("password", json!("a".repeat(1025)), "password"),
        ("device", json!({"name": ""}), "device.name"),
        ("claims", json!({"role": "admin"}), "claims"),
    ];
    for (key, value, field) in cases {
        let mut body = credentials("ana");
        body[key] = value;
        let reply = app.stranger().request("POST", "/user/register").json(body).await;
        assert_eq!(reply.refused(400, "invalid_request")["field"], field);
    }
    for body in ["", "hello", r#"["ana", "correct horse", null, null]"#] {
        app.stranger().request("POST", "/user/register").raw(body).await.refused(400, "invalid_request");
    }
    let unnamed =
        Client::new(app.deployment().clone()).request("POST", "/user/register").json(credentials("ana"));
    assert_eq!(unnamed.await.refused(400, "invalid_request")["field"], "nxx-app-id");
    assert_eq!(
        app.request("GET", &format!("/admin/app/{}/user", app.id)).await.expect(200),
        json!({"items": []})
    );

    for name in ["a'b\"c", "{a}*\\", "../x", "😀"] {
        app.user(name).await;
        assert_eq!(login(&app, name).await.session["user"]["username"], name);
    }
}

async fn one_of_many_racing_registrations_gets_the_name(kind: Kind) {
    let app = App::new(kind, notes()).await;
    let racers = (0..12).map(|number| {
        json!({"username": if number % 2 == 0 { "ana" } else { "ANA" }, "password": format!("password {number}")})
    });
    let race = racers
        .map(async |body| (app.stranger().request("POST", "/user/register").json(body.clone()).await, body));
    let (mut won, lost): (Vec<_>, Vec<_>) =
        join_all(race).await.into_iter().partition(|(reply, _)| reply.status == 201);
    assert_eq!(won.len(), 1);
    for (reply, _) in lost {
        assert_eq!(reply.refused(409, "already_exists")["field"], "username");
    }
    let (session, body) = won.remove(0);
    assert_eq!(app.sign_in("/user/login", body).await.session["user"], session.body["user"]);
    let users = app.request("GET", &format!("/admin/app/{}/user", app.id)).await.expect(200);
    assert_eq!(users["items"], json!([session.body["user"]]));
}

async fn a_user_sees_and_ends_only_their_own_devices(kind: Kind) {
    let app = App::new(kind, notes()).await;
    let (ana, ben, anonymous) = (app.user("ana").await, app.user("ben").await, app.device().await);
    let tablet = app
        .sign_in("/device/register", json!({"name": "Tablet", "refreshToken": ana.session["refreshToken"]}))
        .await;
    assert_eq!((tablet.user_id(), anonymous.session.get("user")), (ana.user_id(), None));
    let renamed = ana.request("PATCH", "/device").json(json!({"name": "Phone"})).await.expect(200);
    assert_eq!(renamed, json!({"id": ana.session["device"]["id"], "name": "Phone"}));
    assert_eq!(ana.request("GET", "/device").await.expect(200), renamed);

    let devices =
        async |caller: &Client| caller.request("GET", "/device/list").await.expect(200)["items"].take();
    assert_eq!(devices(&ana).await, json!([renamed, tablet.session["device"]]));
    assert_eq!(devices(&anonymous).await, json!([anonymous.session["device"]]));
    anonymous.request("GET", "/user/me").await.refused(403, "forbidden");
    let path = format!("/device/{}", text(&tablet.session["device"]["id"]));
    for stranger in [&ben, &anonymous] {
        stranger.request("DELETE", &path).await.refused(404, "not_found");
    }
    ana.request("DELETE", &path).await.expect(204);
    assert_eq!(devices(&ana).await, json!([renamed]));
    let seen_by_admin =
        app.request("GET", &format!("/admin/app/{}/user/{}/device", app.id, ana.user_id())).await;
    assert_eq!(seen_by_admin.expect(200)["items"], json!([renamed]));
}

async fn an_admin_adds_users_when_registration_is_closed(kind: Kind) {
    let app = App::new(kind, notes_with(json!({"registration": "closed"}))).await;
    app.stranger().request("POST", "/user/register").json(credentials("ana")).await.refused(403, "forbidden");
    let (path, mut users) = (format!("/admin/app/{}/user", app.id), Vec::new());
    for name in ["ana", "ben", "cyd"] {
        let new = json!({"username": name, "password": App::PASSWORD, "claims": {"seat": name}});
        users.push(app.request("POST", &path).json(new).await.expect(201));
    }
    app.request("POST", &path).json(credentials("Ana")).await.refused(409, "already_exists");
    assert_eq!(login(&app, "ben").await.session["user"]["claims"], json!({"seat": "ben"}));

    let first = app.request("GET", &path).param("limit", 2).await.expect(200);
    assert_eq!(first["items"], json!(users[..2]));
    let last = app.request("GET", &path).param("cursor", text(&first["cursor"])).await;
    assert!(!last.text.contains("argon2"));
    assert_eq!(last.expect(200), json!({"items": users[2..]}));
    assert_eq!(
        app.request("GET", &path).param("username", "BEN").await.expect(200)["items"],
        json!([users[1]])
    );
    app.request("GET", &path).param("limit", 1001).await.refused(400, "limit_exceeded");

    let ana = format!("{path}/{}", text(&users[0]["id"]));
    for (disabled, status) in [(true, 401), (false, 200)] {
        app.request("PATCH", &ana).json(json!({"disabled": disabled})).await.expect(200);
        app.stranger().request("POST", "/user/login").json(credentials("ana")).await.expect(status);
    }
    app.request("DELETE", &ana).await.expect(204);
    app.request("GET", &ana).await.refused(404, "not_found");
}

async fn an_app_without_sign_in_is_public_and_has_no_users(kind: Kind) {
    let app = App::new(kind, notes_with(json!({"authEnabled": false}))).await;
    let notes = app.device().await.connect().await.subscribe(json!({"model": "note"})).await;
    let note = app.stranger().create("note", json!({"text": "Hello"})).await;
    assert_eq!((&notes.expect("model_created").await["data"], note.get("userId")), (&note, None));
    for path in ["/user/register", "/user/login"] {
        app.stranger().request("POST", path).json(credentials("ana")).await.refused(403, "forbidden");
    }
}

async fn a_key_is_shown_once(kind: Kind) {
    let app = App::new(kind, notes()).await;
    let key = new_key(&app).await;
    let listed = app.request("GET", &format!("/admin/app/{}/key", app.id)).await.expect(200);
    let shown = json!({"id": key.session["id"], "name": "server", "createdAt": key.session["createdAt"]});
    assert_eq!(listed["items"], json!([shown]));
    key.request("GET", "/model/note").await.expect(200);
    key.with_token(&format!("{}0", key.token()))
        .request("GET", "/model/note")
        .await
        .refused(401, "unauthorized");
    key.request("GET", "/user/me").await.refused(403, "forbidden");
}
