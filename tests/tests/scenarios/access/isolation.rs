//! Apps share nothing, with each other or with an earlier app of the same id.

use nexxus_tests::*;

use super::new_key;
use crate::auth::{credentials, notes};

scenarios!(twin_apps_share_nothing, a_recreated_app_knows_nothing_of_the_old_one);

async fn twin_apps_share_nothing(kind: Kind) {
    let (app, twin) = (App::new(kind, notes()).await, App::new(kind, notes()).await);
    let (ana, twin_ana) = (app.user("ana").await, twin.user("ana").await);
    assert_ne!(ana.user_id(), twin_ana.user_id());
    let twins = twin.connect().await.subscribe(json!({"model": "note"})).await;

    let mut receipts = Vec::new();
    for caller in [&app, &twin] {
        let create = caller.request("POST", "/model/note").header("Idempotency-Key", "same");
        let receipt = create.json(json!({"id": "same", "text": caller.id})).await.expect(202);
        receipts.push(caller.outcome(&receipt).await);
        assert_eq!(caller.get("note", "same").await.unwrap()["text"], caller.id);
    }
    assert_eq!(twins.expect("model_created").await["data"]["text"], twin.id);
    twin.request("GET", &format!("/write/{}", text(&receipts[0]["writeId"]))).await.refused(404, "not_found");

    let across = json!({"model": "note", "appId": app.id});
    twin_ana.request("POST", "/query").json(across.clone()).await.refused(403, "forbidden");
    assert_eq!(twins.socket.try_subscribe(across).await.err().unwrap()["code"], "forbidden");
    let refresh = json!({"refreshToken": ana.session["refreshToken"]});
    twin.stranger().request("POST", "/user/refresh").json(refresh).await.refused(403, "forbidden");
    let key = new_key(&app).await;
    let renamed = key.with_token(&key.token().replace(&app.id, &twin.id));
    renamed.request("GET", "/model/note").await.refused(401, "unauthorized");
    let device = text(&ana.session["device"]["id"]);
    twin_ana.request("DELETE", &format!("/device/{device}")).await.refused(404, "not_found");
    for path in [
        format!("user/{}", ana.user_id()),
        format!("device/{device}"),
        format!("key/{}", text(&key.session["id"])),
    ] {
        twin.request("DELETE", &format!("/admin/app/{}/{path}", twin.id)).await.refused(404, "not_found");
    }

    app.request("DELETE", &format!("/admin/app/{}", app.id)).await.expect(204);
    twin_ana.put("note", "after", json!({})).await;
    assert_eq!(twins.agrees().await, ["after", "same"]);
    assert!(!json!(twins.socket.frames()).to_string().contains(&app.id));
}

async fn a_recreated_app_knows_nothing_of_the_old_one(kind: Kind) {
    let app = App::new(kind, notes()).await;
    let (ana, key) = (app.user("ana").await, new_key(&app).await);
    ana.put("note", "old", json!({})).await;
    key.get("note", "old").await.unwrap();
    let socket = ana.connect().await;

    app.request("DELETE", &format!("/admin/app/{}", app.id)).await.expect(204);
    app.define(notes()).await.expect(201);
    assert_eq!(socket.closed().await, 4001);
    for caller in [&ana, &key] {
        caller.request("GET", "/model/note").await.refused(401, "unauthorized");
    }
    app.stranger().request("POST", "/user/login").json(credentials("ana")).await.refused(401, "unauthorized");
    assert!(app.query(json!({"model": "note"})).await.is_empty());
    assert_ne!(app.user("ana").await.user_id(), ana.user_id());
}
