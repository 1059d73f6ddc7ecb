//! The routes as a whole: all are described, and none under `/admin` is open.

use std::collections::BTreeSet;

use nexxus_tests::*;

use super::notes;
use crate::access::new_key;

scenarios!(
    every_admin_route_needs_the_admin_key,
    an_admin_sees_the_nodes_and_who_is_connected,
    a_wrong_route_or_method_gets_json
);
scenarios!(on [embedded]: the_manual_and_openapi_list_the_same_routes, a_large_body_gets_its_refusal);

/// Each method and path of `/openapi.json`.
async fn described(client: &Client) -> BTreeSet<(String, String)> {
    let document = client.request("GET", "/openapi.json").await.expect(200);
    let paths = document["paths"].as_object().unwrap().iter();
    paths
        .flat_map(|(path, item)| {
            item.as_object().unwrap().keys().map(|method| (method.to_uppercase(), path.clone()))
        })
        .collect()
}

async fn every_admin_route_needs_the_admin_key(kind: Kind) {
    let app = App::new(kind, notes()).await;
    let (ana, key) = (app.user("ana").await, new_key(&app).await);
    let routes =
        Vec::from_iter(described(&app).await.into_iter().filter(|(_, path)| path.starts_with("/admin/")));
    assert!(routes.len() > 15, "{routes:?}");
    let callers =
        [(app.stranger(), 401), (app.with_token("a guess"), 401), (ana.clone(), 403), (key.clone(), 403)];
    for (method, path) in routes {
        let path = path.replace("{id}", &app.id).replace("{userId}", ana.user_id());
        let path = path
            .replace("{keyId}", text(&key.session["id"]))
            .replace("{deviceId}", text(&ana.session["device"]["id"]));
        for (caller, status) in &callers {
            caller.request(&method, &path).json(json!({})).await.expect(*status);
        }
    }
    ana.request("GET", "/user/me").await.expect(200);
    key.request("GET", "/model/note").await.expect(200);
}

async fn an_admin_sees_the_nodes_and_who_is_connected(kind: Kind) {
    let (app, other) = (App::new(kind, notes()).await, App::new(kind, notes()).await);
    let (ana, query) = (app.user("ana").await, json!({"model": "note"}));
    let notes = ana.connect().await.subscribe(query.clone()).await;
    let _others = (Socket::listen(&app.device().await, &[query]).await, other.connect().await);

    let status = eventually("every role to be listed", async || {
        let status = app.request("GET", "/admin/status").await.expect(200);
        let roles: BTreeSet<_> =
            list(&status["instances"]).iter().flat_map(|node| list(&node["roles"])).map(text).collect();
        roles.into_iter().eq(["api", "transport", "transport-manager", "writer"]).then(|| status.clone())
    })
    .await;
    assert!(status["deadLetters"].is_u64() && status["queues"][1]["depth"].is_u64(), "{status}");

    let page = || app.request("GET", &format!("/admin/app/{}/connection", app.id)).param("limit", 1);
    let first = page().await.expect(200);
    let last = page().param("cursor", text(&first["cursor"])).await.expect(200);
    let (socket, stream) = (&first["items"][0], &last["items"][0]);
    assert_eq!((text(&socket["userId"]), text(&socket["transport"])), (ana.user_id(), "websocket"));
    assert_eq!(socket["subscriptions"][0]["channel"], notes.channel);
    assert_eq!((text(&stream["transport"]), last.get("cursor")), ("sse", None));
}

async fn a_wrong_route_or_method_gets_json(kind: Kind) {
    let app = App::new(kind, notes()).await;
    app.request("GET", "/no/such/route").await.refused(404, "not_found");
    app.request("GET", "/model/note/%FF").await.refused(400, "invalid_request");
    let reply = app.request("PUT", "/query").await;
    assert_eq!(reply.header("allow"), Some("POST"));
    reply.refused(405, "invalid_request");
    for (name, value) in [("wiat", "true"), ("wait", "perhaps")] {
        let reply = app.request("POST", "/model/note").param(name, value).json(json!({})).await;
        assert_eq!(reply.refused(400, "invalid_request")["field"], name);
    }
    let keyed_batch =
        app.request("POST", "/write").header("Idempotency-Key", "one").json(json!({"writes": []}));
    keyed_batch.await.refused(400, "invalid_request");
}

async fn the_manual_and_openapi_list_the_same_routes(kind: Kind) {
    let admin = Deployment::shared(kind).await.admin();
    let page = std::fs::read_to_string(repository().join("docs/protocol.md")).unwrap();
    let quoted = page.split('`').filter_map(|quoted| quoted.split_once(" /"));
    let routes = quoted.filter(|(method, _)| ["GET", "POST", "PUT", "PATCH", "DELETE"].contains(method));
    let documented =
        routes.map(|(method, path)| (method.to_owned(), format!("/{}", path.split('?').next().unwrap())));
    let described = described(&admin).await;
    assert_eq!(BTreeSet::from_iter(documented), described);

    let nobody = Client::new(admin.deployment().clone());
    let unrouted = nobody.request("GET", "/no/such/route").await.body;
    for (method, path) in described {
        let reply = nobody.request(&method, &path.replace(['{', '}'], "")).await;
        assert!(reply.status != 405 && reply.body != unrouted, "{reply}");
    }
}

/// A caller that is still sending when it is refused must get the refusal, and not a reset connection.
async fn a_large_body_gets_its_refusal(kind: Kind) {
    let app = App::new(kind, notes()).await;
    let body = vec![b' '; 24 << 20];
    let reply = app.request("POST", "/model/note").raw(body.clone()).await;
    assert_eq!(reply.refused(413, "too_large")["limit"], "max-body-bytes");
    app.with_token("a guess").request("POST", "/model/note").raw(body).await.refused(401, "unauthorized");
}
