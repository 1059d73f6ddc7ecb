//! Access rules: nobody sees what they may not read, or changes what they may not write.

mod isolation;
mod property;
mod table;
mod worked_rules;

use nexxus_tests::*;

scenarios!(a_write_is_checked_in_the_documented_order, a_changed_rule_reaches_open_connections);

/// Replaces a user's claims.
pub async fn set_claims(app: &App, user: &Client, claims: Value) {
    let path = format!("/admin/app/{}/user/{}", app.id, user.user_id());
    app.request("PATCH", &path).json(json!({"claims": claims})).await.expect(200);
}

/// A caller with a new key of the app. Its `session` is the key as it was shown.
pub async fn new_key(app: &App) -> Client {
    let made =
        app.request("POST", &format!("/admin/app/{}/key", app.id)).json(json!({"name": "server"})).await;
    let made = made.expect(201);
    let mut key = Client::new(app.deployment().clone()).with_token(text(&made["key"]));
    key.session = made;
    key
}

/// The code of the error in which a single write ends, or `applied`.
async fn ending(caller: &Client, request: Request) -> String {
    let reply = request.wait().await;
    let outcome = if reply.status == 202 { caller.outcome(&reply.body).await } else { reply.body };
    outcome["error"]["code"].as_str().unwrap_or_else(|| text(&outcome["status"])).to_owned()
}

async fn a_write_is_checked_in_the_documented_order(kind: Kind) {
    let flag = json!({"type": "boolean", "filterable": true});
    let access = json!({"read": {"shown": true}, "update": {"open": true}, "create": "authenticated"});
    let fields = json!({"shown": flag, "open": flag, "count": {"type": "integer"}});
    let app = App::new(kind, json!({"models": {"box": {"fields": fields, "access": access}}})).await;
    let ana = app.user("ana").await;
    for (id, shown, open) in [("hidden", false, false), ("shut", true, false), ("open", true, true)] {
        app.put("box", id, json!({"shown": shown, "open": open, "count": 9_007_199_254_740_991_u64})).await;
    }
    let overflow = |id: &str, version: &str| {
        ana.request("PATCH", &format!("/model/box/{id}"))
            .header("If-Match", version)
            .json(patch("incr", "count", 1))
    };
    assert_eq!(ending(&ana, overflow("hidden", "\"7\"")).await, "not_found");
    assert_eq!(ending(&ana, overflow("shut", "\"7\"")).await, "forbidden");
    assert_eq!(ending(&ana, overflow("open", "\"7\"")).await, "version_mismatch");
    assert_eq!(ending(&ana, overflow("open", "\"1\"")).await, "invalid_patch");
    for (id, open) in [("open", false), ("shut", true)] {
        let flip = ana.request("PATCH", &format!("/model/box/{id}")).json(patch("replace", "open", open));
        assert_eq!(ending(&ana, flip).await, "forbidden", "the rule must hold before and after");
    }
    assert!(app.query(json!({"model": "box"})).await.iter().all(|object| object["version"] == 1));

    let hidden = ana.request("GET", "/model/box/hidden").await.refused(404, "not_found");
    app.delete("box", "hidden").await;
    assert_eq!(ana.request("GET", "/model/box/hidden").await.refused(404, "not_found"), hidden);

    let disguised = ana.create("box", json!({"shown": true, "userId": "someone-else"})).await;
    assert_eq!(disguised["userId"], ana.user_id());
}

async fn a_changed_rule_reaches_open_connections(kind: Kind) {
    let with_rule = |read: &str| json!({"models": {"note": {"fields": {}, "access": {"read": read}}}});
    let app = App::new(kind, with_rule("authenticated")).await;
    let (ana, ben) = (app.user("ana").await, app.user("ben").await);
    ana.put("note", "anas", json!({})).await;
    ben.put("note", "bens", json!({})).await;
    let query = json!({"model": "note"});
    let on_socket = ben.connect().await.subscribe(query.clone()).await;
    let on_stream = Socket::listen(&ben, &[query]).await.1.remove(0);

    for (rule, seen) in [("owner", &["bens"][..]), ("none", &[]), ("public", &["anas", "bens"])] {
        app.define(with_rule(rule)).await.expect(200);
        for notes in [&on_socket, &on_stream] {
            notes.until(rule, |held| held.keys().eq(seen)).await;
        }
    }
    ana.put("note", "later", json!({})).await;
    assert_eq!(on_socket.agrees().await, ["anas", "bens", "later"]);
}
