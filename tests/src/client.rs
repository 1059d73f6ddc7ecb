//! One caller of the REST API.

use std::cell::LazyCell;

use crate::{Deployment, Node, Request, Role, Socket, Value, eventually, json, list, text};

const BATCH_MAX: usize = 1000;
const PAGE_MAX: usize = 1000;

thread_local! {
    /// A pooled connection belongs to the runtime that made it, and each test has a thread and a runtime.
    static HTTP: LazyCell<reqwest::Client> = LazyCell::new(|| {
        let builder = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        let builder = builder.pool_idle_timeout(std::time::Duration::from_secs(2));
        // Reading the system's certificates is slow, and only an external deployment can need them.
        let builder = builder.tls_built_in_root_certs(std::env::var_os("NEXXUS_TEST_URL").is_some());
        builder.build().expect("an HTTP client")
    });
}

/// A caller: a token or key, an app, or neither. It follows its deployment across restarts.
#[derive(Clone)]
pub struct Client {
    /// The session that signing in gave; `null` for other callers.
    pub session: Value,
    deployment: Deployment,
    token: Option<String>,
    app_id: Option<String>,
    url: Option<String>,
}

impl Client {
    /// A caller with no token and no app.
    pub fn new(deployment: Deployment) -> Self {
        Self { session: Value::Null, deployment, token: None, app_id: None, url: None }
    }

    /// The same caller with another token or key.
    pub fn with_token(&self, token: &str) -> Self {
        Self { token: Some(token.to_owned()), ..self.clone() }
    }

    /// The same caller, naming this app.
    pub fn in_app(&self, id: &str) -> Self {
        Self { app_id: Some(id.to_owned()), ..self.clone() }
    }

    /// The same caller, talking only to this node.
    pub fn via(&self, node: &Node) -> Self {
        self.at(&node.url)
    }

    /// The same caller, talking only to this address, such as a proxy's.
    pub fn at(&self, url: &str) -> Self {
        Self { url: Some(url.trim_end_matches('/').to_owned()), ..self.clone() }
    }

    /// The same caller, talking to whichever node plays the role.
    pub(crate) fn anywhere(&self) -> Self {
        Self { url: None, ..self.clone() }
    }

    /// What it talks to.
    pub fn deployment(&self) -> &Deployment {
        &self.deployment
    }

    /// Its token or key.
    pub fn token(&self) -> &str {
        self.token.as_deref().expect("this caller has a token")
    }

    /// The id of its user.
    pub fn user_id(&self) -> &str {
        text(&self.session["user"]["id"])
    }

    fn base(&self, role: Role) -> String {
        self.url.clone().unwrap_or_else(|| self.deployment.url(role))
    }

    /// The `http://` URL of `/ws` or `/sse`, with this caller's credentials and a `subscribe` for each query.
    pub fn stream_url(&self, path: &str, queries: &[Value]) -> String {
        let credentials = [("token", &self.token), ("app", &self.app_id)];
        let parameters = (credentials.into_iter().filter_map(|(name, value)| Some((name, value.clone()?))))
            .chain(queries.iter().map(|query| ("subscribe", query.to_string())));
        let url = url::Url::parse_with_params(&(self.base(Role::WebSocket) + path), parameters);
        url.expect("a valid URL").into()
    }

    /// Any request, with this caller's credentials. A `path` that is a whole URL is taken as it is.
    pub fn request(&self, method: &str, path: &str) -> Request {
        let url = if path.starts_with('/') { self.base(Role::Api) + path } else { path.to_owned() };
        let mut request = HTTP.with(|http| http.request(method.parse().expect("a method"), url));
        if let Some(token) = &self.token {
            request = request.bearer_auth(token);
        }
        if let Some(id) = &self.app_id {
            request = request.header("nxx-app-id", id);
        }
        Request(request)
    }

    /// Creates an object, and gives it as stored.
    pub async fn create(&self, model: &str, fields: Value) -> Value {
        self.apply(model, self.request("POST", &format!("/model/{model}")).json(fields)).await
    }

    /// Creates or replaces an object, and gives it as stored.
    pub async fn put(&self, model: &str, id: &str, fields: Value) -> Value {
        self.apply(model, self.request("PUT", &format!("/model/{model}/{id}")).json(fields)).await
    }

    /// Patches an object, and gives it as stored.
    pub async fn patch(&self, model: &str, id: &str, patches: Value) -> Value {
        self.apply(model, self.request("PATCH", &format!("/model/{model}/{id}")).json(patches)).await
    }

    /// Deletes an object.
    pub async fn delete(&self, model: &str, id: &str) {
        self.apply(model, self.request("DELETE", &format!("/model/{model}/{id}"))).await;
    }

    /// On a busy machine `wait` can fall back to a queued receipt.
    async fn apply(&self, model: &str, request: Request) -> Value {
        let mut receipt = request.wait().await.ok();
        if receipt["status"] == "applied" {
            return receipt["data"].take();
        }
        let receipt = self.outcome(&receipt).await;
        assert_eq!(receipt["status"], "applied", "{receipt}");
        self.get(model, text(&receipt["id"])).await.unwrap_or_default()
    }

    /// Waits until the write of this receipt is applied or rejected, and gives its receipt then.
    pub async fn outcome(&self, receipt: &Value) -> Value {
        if receipt["status"] != "queued" {
            return receipt.clone();
        }
        let path = format!("/write/{}", text(&receipt["writeId"]));
        let probe =
            async || Some(self.request("GET", &path).await.ok()).filter(|now| now["status"] != "queued");
        eventually("the outcome of a write", probe).await
    }

    /// Sends any number of entries to `POST /write`, and gives their final receipts.
    pub async fn write(&self, writes: impl IntoIterator<Item = Value>) -> Vec<Value> {
        let (writes, mut receipts) = (Vec::from_iter(writes), Vec::new());
        for batch in writes.chunks(BATCH_MAX) {
            let answer =
                self.request("POST", "/write").json(json!({"writes": batch})).wait().await.expect(200);
            assert_eq!(list(&answer["results"]).len(), batch.len());
            for receipt in list(&answer["results"]) {
                receipts.push(self.outcome(receipt).await);
            }
        }
        receipts
    }

    /// Creates many objects, all of which must be accepted.
    pub async fn create_all(&self, model: &str, objects: impl IntoIterator<Item = Value>) {
        let writes =
            objects.into_iter().map(|data| json!({"action": "create", "model": model, "data": data}));
        for receipt in self.write(writes).await {
            assert_eq!(receipt["status"], "applied", "{receipt}");
        }
    }

    /// The object, or `None` after a 404.
    pub async fn get(&self, model: &str, id: &str) -> Option<Value> {
        let reply = self.request("GET", &format!("/model/{model}/{id}")).await;
        (reply.status != 404).then(|| reply.ok())
    }

    /// What a subscriber to `query` must hold: all pages, or the first if it has a `limit`.
    pub async fn query(&self, mut query: Value) -> Vec<Value> {
        let (is_window, mut items) = (query.get("limit").is_some(), Vec::new());
        if !is_window {
            query["limit"] = json!(PAGE_MAX);
        }
        loop {
            let mut page = self.request("POST", "/query").json(query.clone()).await.expect(200);
            items.append(page["items"].as_array_mut().expect("a page has items"));
            match page.get("cursor") {
                Some(cursor) if !is_window => query["cursor"] = cursor.clone(),
                _ => return items,
            }
        }
    }

    /// Opens a WebSocket and waits for `connected`.
    pub async fn connect(&self) -> Socket {
        let socket = Socket::open(self, &self.stream_url("/ws", &[])).await;
        socket.expect("connected").await;
        socket
    }
}
