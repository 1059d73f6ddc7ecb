//! A node inside the test, over the services of one kind of deployment.

use nexxus::{Builder, Node, Program};
use nexxus_tests::{Client, Deployment, Kind, Value, eventually, json, list, text};

pub const APP: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/app.json");

pub struct Site {
    pub node: Node,
    /// Holds the admin key.
    pub admin: Client,
    kind: Kind,
}

impl Site {
    pub async fn start(kind: Kind, builder: Builder) -> Self {
        Self::start_in(Deployment::builder(kind).roles(&[]).start().await, kind, builder).await
    }

    pub async fn restart(self, builder: Builder) -> Self {
        self.node.stop().await;
        Self::start_in(self.admin.deployment().clone(), self.kind, builder).await
    }

    async fn start_in(deployment: Deployment, kind: Kind, builder: Builder) -> Self {
        let folder = deployment.folder();
        let mut settings = json!({"port": 0, "app": APP, "data": folder.join("data"), "log-level": "off"});
        let services = ["database-url", "queue-url", "redis-url", "namespace", "partitions"];
        for key in services.iter().filter(|_| kind != Kind::Embedded).chain(&["admin-key", "jwt-secret"]) {
            settings[key] = deployment.setting(key).into();
        }
        let config = folder.join("settings.json");
        std::fs::write(&config, settings.to_string()).unwrap();
        let node = builder.start(Program::Serve, ["--config", config.to_str().unwrap()]).await.unwrap();
        Self { admin: deployment.admin().at(node.url()).in_app("team"), node, kind }
    }

    /// Waits for `count` dead letters at least, and gives the queue and the cause of each.
    pub async fn dead_letters(&self, count: usize) -> Vec<String> {
        eventually(&format!("{count} dead letters"), async || {
            let page = self.admin.request("GET", "/admin/dead-letters").await.ok();
            let describe = |letter: &Value| format!("{}: {}", text(&letter["queue"]), text(&letter["cause"]));
            Some(list(&page["items"]).iter().map(describe).collect::<Vec<_>>())
                .filter(|all| all.len() >= count)
        })
        .await
    }

    pub async fn retry_dead_letters(&self) {
        let handled = self.admin.request("POST", "/admin/dead-letters/retry").json(json!({})).await.ok();
        assert_eq!(handled["failed"], json!([]));
    }
}
