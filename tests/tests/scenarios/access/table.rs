//! Each kind of rule, crossed with each kind of caller and each route.

use futures_util::future::join_all;
use nexxus_tests::*;

use super::{ending, new_key, set_claims};

scenarios!(every_rule_holds_for_every_caller_on_every_route);

/// A rule, with who passes it on an object that `owner` made and shared with `other`, and who on one of their own.
/// Keys pass every rule. Only `other` has claims.
fn rules() -> [(&'static str, Value, &'static str, &'static str); 7] {
    let everyone = "nobody device owner other";
    [
        ("public", json!("public"), everyone, everyone),
        ("authenticated", json!("authenticated"), "owner other", "owner other"),
        ("owner", json!("owner"), "owner", "owner other"),
        ("none", json!("none"), "", ""),
        ("shared", json!({"watchers": {"$auth": "id"}}), "other", "other"),
        ("claim", json!({"$auth.claims.role": "editor"}), "other", "other"),
        ("negated", json!({"$not": {"$auth.claims.role": "banned"}}), "other", "other"),
    ]
}

/// One caller before one model, with objects that no other cell uses.
struct Cell<'a> {
    app: &'a App,
    name: &'a str,
    caller: &'a Client,
    model: String,
    /// The fields of every object, with the `userId` that only a key can set.
    fields: &'a Value,
    passes: bool,
    passes_on_own: bool,
}

async fn every_rule_holds_for_every_caller_on_every_route(kind: Kind) {
    let fields = json!({
        "text": {"type": "string"},
        "watchers": {"type": "array", "items": {"type": "string"}, "filterable": true},
    });
    let mut models = json!({});
    for (name, rule, ..) in rules() {
        let access = |read: &Value, write: &Value| json!({"read": read, "create": write, "update": write, "delete": write});
        models[format!("read_{name}")] = json!({"fields": fields, "access": access(&rule, &json!("public"))});
        models[format!("write_{name}")] =
            json!({"fields": fields, "access": access(&json!("public"), &rule)});
    }
    let (app, elsewhere) = (App::new(kind, json!({"models": models})).await, App::new(kind, json!({})).await);
    let (owner, other) = (app.user("owner").await, app.user("other").await);
    set_claims(&app, &other, json!({"role": "editor"})).await;
    let fields = json!({"userId": owner.user_id(), "watchers": [other.user_id()]});
    let callers = [
        ("nobody", app.stranger()),
        ("device", app.device().await),
        ("owner", owner),
        ("other", other),
        ("key", new_key(&app).await.in_app(&app.id)),
        ("admin", app.clone()),
    ];
    let outsiders =
        [elsewhere.user("owner").await.in_app(&app.id), new_key(&elsewhere).await.in_app(&app.id)];

    for (rule, _, passing, passing_on_own) in rules() {
        let row = callers.iter().map(async |(name, caller)| {
            let is_in = |names: &str| names.split(' ').chain(["key", "admin"]).any(|listed| listed == *name);
            let cell = |verb: &str| Cell {
                app: &app,
                name,
                caller,
                model: format!("{verb}_{rule}"),
                fields: &fields,
                passes: is_in(passing),
                passes_on_own: is_in(passing_on_own),
            };
            let (reading, writing) = (cell("read"), cell("write"));
            tokio::join!(
                reading.reads(),
                reading.pushes(),
                reading.receipts(),
                reading.writes_need_read(),
                writing.writes()
            );
        });
        join_all(row).await;
        for outsider in &outsiders {
            is_shut_out(outsider, &format!("read_{rule}")).await;
        }
    }
}

impl Cell<'_> {
    /// Stores an object of `owner`, and gives its id.
    async fn object(&self, purpose: &str) -> String {
        let id = format!("{}-{purpose}", self.name);
        self.app.put(&self.model, &id, self.fields.clone()).await;
        id
    }

    fn request(&self, method: &str, id: &str) -> Request {
        self.caller.request(method, &format!("/model/{}/{id}", self.model))
    }

    #[track_caller]
    fn check<T: PartialEq + std::fmt::Debug>(&self, route: &str, got: T, expected: T) {
        assert_eq!(got, expected, "{route} by {} on {}", self.name, self.model);
    }

    async fn reads(&self) {
        let id = self.object("read").await;
        let visible = Vec::from_iter(self.passes.then_some(id.as_str()));
        self.check("get", self.request("GET", &id).await.status, if self.passes { 200 } else { 404 });
        let query = json!({"model": self.model, "filter": {"id": id}, "count": true});
        let listing = self.caller.request("GET", &format!("/model/{}", self.model)).param("modelId", &id);
        for request in [self.caller.request("POST", "/query").json(query), listing.param("count", true)] {
            let page = request.await.expect(200);
            self.check("query", ids(list(&page["items"])), visible.clone());
            self.check("count", &page["total"], &json!(visible.len()));
        }
    }

    async fn pushes(&self) {
        let id = self.object("pushed").await;
        let query = json!({"model": self.model, "modelId": id});
        if self.name == "nobody" {
            self.caller
                .request("GET", &self.caller.stream_url("/sse", &[query]))
                .await
                .refused(401, "unauthorized");
            return;
        }
        let on_socket = self.caller.connect().await.subscribe(query.clone()).await;
        let on_stream = Socket::listen(self.caller, std::slice::from_ref(&query)).await.1.remove(0);
        let witness = self.app.connect().await.subscribe(query).await;
        for subscription in [&on_socket, &on_stream] {
            self.check("snapshot", subscription.objects().contains_key(&id), self.passes);
        }
        self.app.patch(&self.model, &id, patch("replace", "text", "changed")).await;
        self.app.delete(&self.model, &id).await;
        witness.skip_to("model_deleted").await;
        on_socket.socket.call("ping", Value::Null).await;
        for subscription in [&on_socket, &on_stream] {
            if self.passes {
                subscription.expect("model_updated").await;
                subscription.expect("model_deleted").await;
            }
            self.check("push", subscription.drain(), Vec::new());
        }
    }

    async fn receipts(&self) {
        let create = self.caller.request("POST", &format!("/model/{}", self.model)).json(self.fields.clone());
        let waited = self.caller.outcome(&create.wait().await.ok()).await;
        let path = format!("/write/{}", text(&waited["writeId"]));
        let fetched = self.caller.outcome(&self.caller.request("GET", &path).await.expect(200)).await;
        for receipt in [waited, fetched] {
            self.check(
                "receipt",
                (text(&receipt["status"]), receipt["data"].is_object()),
                ("applied", self.passes_on_own),
            );
        }
        self.app.device().await.request("GET", &path).await.refused(404, "not_found");
    }

    async fn writes_need_read(&self) {
        self.changes("not_found", "already_exists").await;
    }

    async fn writes(&self) {
        let id = format!("{}-new", self.name);
        let create = self.caller.request("POST", &format!("/model/{}", self.model));
        let mut fields = self.fields.clone();
        fields["id"] = json!(id);
        let expected = if self.passes_on_own { "applied" } else { "forbidden" };
        self.check("create", &*ending(self.caller, create.json(fields)).await, expected);
        self.check("create", self.app.get(&self.model, &id).await.is_some(), self.passes_on_own);
        self.changes("forbidden", "forbidden").await;
    }

    /// Tries each change of an existing object, on its own route and in a batch. A refused one leaves no trace.
    async fn changes(&self, refusal: &str, put_refusal: &str) {
        let edit = patch("replace", "text", "changed");
        let cases = [
            ("PATCH", "patches", &edit, refusal),
            ("PUT", "data", self.fields, put_refusal),
            ("DELETE", "data", &Value::Null, refusal),
        ];
        let tried = cases.into_iter().map(async |(method, key, body, refusal)| {
            let expected = if self.passes { "applied" } else { refusal };
            let (single, batched) =
                (self.object(method).await, self.object(&format!("{method}-batched")).await);
            self.check(
                method,
                &*ending(self.caller, self.request(method, &single).json(body.clone())).await,
                expected,
            );
            let write =
                json!({"action": method.to_lowercase(), "model": self.model, "id": batched, key: body});
            let receipt = self.caller.write([write]).await.remove(0);
            self.check(
                "batch",
                receipt["error"]["code"].as_str().unwrap_or(text(&receipt["status"])),
                expected,
            );
            for id in [single, batched] {
                let is_untouched =
                    self.app.get(&self.model, &id).await.is_some_and(|object| object["version"] == 1);
                self.check(method, is_untouched, !self.passes);
            }
        });
        join_all(tried).await;
    }
}

/// A caller from another app gets nothing, whatever the rule.
async fn is_shut_out(outsider: &Client, model: &str) {
    let (objects, object) = (format!("/model/{model}"), format!("/model/{model}/admin-read"));
    let stream = outsider.stream_url("/sse", &[json!({"model": model})]);
    let routes = [
        ("GET", &*object),
        ("PUT", &object),
        ("PATCH", &object),
        ("DELETE", &object),
        ("GET", &objects),
        ("POST", &objects),
        ("POST", "/query"),
        ("POST", "/write"),
        ("GET", "/write/any"),
        ("POST", "/subscription"),
        ("GET", &stream),
    ];
    for (method, path) in routes {
        outsider.request(method, path).json(json!({})).await.refused(403, "forbidden");
    }
    assert_eq!(Socket::open(outsider, &outsider.stream_url("/ws", &[])).await.closed().await, 4001);
}
