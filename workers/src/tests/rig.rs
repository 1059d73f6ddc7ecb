//! A pipeline in one process, on SQLite, whose writer and transport manager a test starts itself.

use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use nexxus_backend::auth::{Caller, Secrets};
use nexxus_backend::{Backend, Config, Role};
use nexxus_core::app::Definition;
use nexxus_core::{App, Identity, Limits, Receipt, Write, WriteRequest};
use nexxus_database::Database;
use nexxus_message_queue::MessageQueue;
use nexxus_redis_store::Store;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::hub::{Chunk, Connection, Outgoing};
use crate::{Hub, run_transport_manager, run_writer};

const DEADLINE: Duration = Duration::from_secs(60);

pub async fn in_time<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, future).await.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

pub async fn node(
    database: Arc<dyn Database>,
    queue: Arc<dyn MessageQueue>,
    store: Arc<dyn Store>,
    roles: &[Role],
) -> Arc<Backend> {
    let (limits, auth, roles) = (Limits::default(), Secrets::default(), roles.to_vec());
    // With side effects to follow, the queue keeps every write until it is acknowledged, as a broker does.
    let config = Config {
        database,
        queue,
        store,
        roles,
        limits,
        partitions: Some(1),
        has_side_effect_workers: true,
        auth,
    };
    Backend::start(config).await.unwrap()
}

pub struct Rig {
    pub backend: Arc<Backend>,
    pub app: Arc<App>,
    hub: Arc<Hub>,
    author: Arc<Identity>,
    _folder: tempfile::TempDir,
}

impl Rig {
    pub async fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let database = nexxus_database::open_sqlite(&folder.path().join("database")).await.unwrap();
        let queue = nexxus_message_queue::open_local(&folder.path().join("queue")).await.unwrap();
        let store = nexxus_redis_store::open_local(&folder.path().join("store")).await.unwrap();
        let backend = node(database, queue, store, &[Role::Api, Role::Transport]).await;
        let fields = json!({ "n": { "type": "integer", "filterable": true }, "note": { "type": "string" } });
        let definition = json!({ "id": "rig", "models": { "counter": { "fields": fields } } });
        let (app, _) = backend.put_app(Definition::from_value(definition).unwrap()).await.unwrap();
        let hub = Hub::start(backend.clone(), Arc::default());
        Self { backend, app, hub, author: Arc::new(Identity::key("admin")), _folder: folder }
    }

    pub fn start_writer(&self) {
        self.backend.spawn(run_writer(self.backend.clone(), Arc::default(), CancellationToken::new()));
    }

    pub fn start_manager(&self) {
        self.backend.spawn(run_transport_manager(
            self.backend.clone(),
            Arc::default(),
            CancellationToken::new(),
        ));
    }

    /// Queues entries of `POST /write` on the model `counter`.
    pub async fn submit(&self, writes: Value, wait: bool) -> Vec<Receipt> {
        let requests = writes.as_array().unwrap().iter().cloned().map(request).collect();
        self.backend.submit(&self.app, &self.author, requests, wait).await.unwrap()
    }

    /// A write that was never queued, for a test to put on a queue itself.
    pub fn write(&self, entry: Value) -> Write {
        let (model, limits) = (self.app.model("counter").unwrap(), &self.backend.limits);
        let (id, action) = request(entry).check(model, &self.author, limits).unwrap();
        Write::new(nexxus_backend::random::id(), model, id.unwrap(), action, self.author.clone())
    }

    /// The status or the error code of each write, as its receipt has it now.
    pub async fn outcomes(&self, receipts: &[Receipt]) -> Vec<Value> {
        let mut outcomes = Vec::new();
        for write_id in receipts.iter().filter_map(|receipt| receipt.write_id.as_ref()) {
            let receipt = self.backend.receipt(&self.app, &self.author, write_id).await.unwrap();
            outcomes.push(receipt.error.map_or(json!(receipt.version), |error| json!(error.code)));
        }
        outcomes
    }

    pub async fn subscribe(&self, request: Value) -> Subscriber {
        let caller = Caller { app: self.app.clone(), identity: self.author.clone(), expires_at_millis: None };
        let connection = self.hub.connect(caller, "test").await;
        connection.subscribe(request, None).await.unwrap();
        let mut subscriber = Subscriber { connection, view: BTreeMap::new(), snapshots: 0 };
        subscriber.read_until(|subscriber| subscriber.snapshots == 1).await;
        subscriber
    }

    /// What `subscriber` holds once all that was queued so far has reached it, as `n` and version by id.
    pub async fn settled_view(&self, subscriber: &mut Subscriber) -> Value {
        let id: String = nexxus_backend::random::id();
        self.submit(json!([{ "action": "create", "id": id, "data": { "n": 0 } }]), true).await;
        subscriber.read_until(|subscriber| subscriber.view.contains_key(&id)).await;
        self.submit(json!([{ "action": "delete", "id": id }]), true).await;
        subscriber.read_until(|subscriber| !subscriber.view.contains_key(&id)).await;
        json!(subscriber.view)
    }
}

fn request(mut entry: Value) -> WriteRequest {
    entry["model"] = json!("counter");
    serde_json::from_value(entry).unwrap()
}

/// Runs the protocol's client algorithm on the field `n`.
pub struct Subscriber {
    pub connection: Connection,
    pub view: BTreeMap<String, (i64, u64)>,
    pub snapshots: usize,
}

impl Subscriber {
    pub async fn read_until(&mut self, is_enough: impl Fn(&Self) -> bool) {
        while !is_enough(self) {
            let mut chunks = VecDeque::new();
            let outgoing = in_time("a frame", poll_fn(|cx| self.connection.poll_take(cx, &mut chunks))).await;
            assert!(!matches!(outgoing, Outgoing::Close(_)), "the connection was closed");
            for frame in chunks.iter().flat_map(Chunk::frames) {
                self.take(frame.event, &serde_json::from_str(frame.json).unwrap());
            }
        }
    }

    fn take(&mut self, event: &str, frame: &Value) {
        let entry = |object: &Value| (object["n"].as_i64().unwrap_or(0), object["version"].as_u64().unwrap());
        let (data, about) =
            (&frame["data"], &frame[if event == "model_updated" { "metadata" } else { "data" }]);
        if event == "snapshot" {
            self.view.retain(|_, _| data["reset"] == false);
            let items = data["items"].as_array().unwrap().iter();
            self.view.extend(items.map(|object| (object["id"].as_str().unwrap().to_owned(), entry(object))));
            self.snapshots += usize::from(data["done"] == true);
        }
        let Some(id) = about["id"].as_str().filter(|_| event.starts_with("model_")) else { return };
        let (version, held) = (entry(about).1, self.view.get(id).map(|(_, version)| *version));
        match event {
            "model_left" | "model_deleted" if held <= Some(version) => _ = self.view.remove(id),
            "model_created" | "model_entered" if held < Some(version) => {
                _ = self.view.insert(id.into(), entry(data))
            }
            "model_updated" if held.is_some_and(|held| held < version) => {
                assert_eq!(held, Some(version - 1), "a version of {id} was skipped");
                self.view.insert(id.into(), (data[0]["value"][0].as_i64().unwrap(), version));
            }
            _ => {}
        }
    }
}
