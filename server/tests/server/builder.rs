//! A node started from Rust, with parts of the user's own.

use std::sync::{Arc, Mutex};

use nexxus::{BoxError, Builder, Node, Program, SettingsProvider, async_trait};
use serde_json::{Map, Value, json};
use tracing_subscriber::layer::{Context, Layer};

use crate::support::{Site, TASKS, assert_has, push_a_task};

struct Fixed(Result<Value, &'static str>);

#[async_trait]
impl SettingsProvider for Fixed {
    fn name(&self) -> &str {
        "fixed"
    }

    async fn settings(&self) -> Result<Map<String, Value>, BoxError> {
        Ok(serde_json::from_value(self.0.clone()?)?)
    }
}

#[derive(Clone, Default)]
struct Targets(Arc<Mutex<Vec<&'static str>>>);

impl<S: tracing::Subscriber> Layer<S> for Targets {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        self.0.lock().unwrap().push(event.metadata().target());
    }
}

async fn start(builder: Builder, site: &Site, flags: &[&str]) -> Result<Node, BoxError> {
    let data = site.path("data");
    let fixed = ["--port", "0", "--app", TASKS, "--data", data.to_str().unwrap()];
    builder.start(Program::Serve, fixed.iter().chain(flags)).await
}

/// One test, since the first node of a process decides its logging.
#[tokio::test]
async fn a_node_uses_the_parts_that_it_is_given() {
    let site = Site::new().await;
    site.write("a.toml", "admin-key = 'from-file'\nmax-object-bytes = 1");
    let database = nexxus::database::open_sqlite(&site.path("own.sqlite")).await.unwrap();
    let queue = nexxus::queue::open_local(&site.path("own-queue.sqlite")).await.unwrap();
    let store = nexxus::store::open_local(&site.path("own-store.sqlite")).await.unwrap();
    let targets = Targets::default();
    let builder = Builder::new()
        .database(database.clone())
        .queue(queue)
        .store(store)
        .settings_provider(Fixed(Ok(json!({"admin-key": "from-first", "max-object-bytes": 2}))))
        .settings_provider(Fixed(Ok(json!({"admin-key": "from-second", "jwt-secret": "s".repeat(32)}))))
        .log_layer(targets.clone());
    let config = site.path("a.toml");
    let flags = ["--config", config.to_str().unwrap(), "--max-object-bytes", "999", "--partitions", "2"];
    let node = start(builder, &site, &flags).await.unwrap();

    assert_eq!(node.admin_key(), "from-first");
    let tasks = push_a_task(&site.stranger(node.url()).with_token(node.admin_key())).await;
    assert!(targets.0.lock().unwrap().contains(&"nexxus::node"));
    assert!(!site.path("data").exists());
    assert_eq!(tokio::join!(node.stop(), tasks.socket.closed()).1, 1012);

    let refused = start(Builder::new().log_layer(targets), &site, &[]).await;
    assert_has(&refused.err().unwrap().to_string(), "logging already");

    let node = start(Builder::new().database(database), &site, &[]).await.unwrap();
    assert_eq!(site.stranger(node.url()).query(json!({"model": "task"})).await[0]["title"], "Buy milk");
    node.stop().await;
}

#[tokio::test]
async fn a_failing_or_wrong_provider_stops_the_start() {
    let cases = [
        (Err("the vault is sealed"), "the settings provider `fixed` failed: the vault is sealed"),
        (Ok(json!({"prot": 1})), "`prot` in the settings provider `fixed` is not a setting"),
    ];
    for (settings, message) in cases {
        let refused = start(Builder::new().settings_provider(Fixed(settings)), &Site::new().await, &[]).await;
        assert_has(&refused.err().unwrap().to_string(), message);
    }
}
