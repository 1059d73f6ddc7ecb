//! What is under test: services of the harness's own, and two instances of each role or one `nexxus serve`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nexxus_tests::{Client, DEADLINE, Deployment, Kind, Proxy, Role, Service, Services, Value};

use crate::instance::Instance;

pub const APP: &str = "faults";
const INSTANCES_PER_ROLE: usize = 2;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Stack {
    /// Elasticsearch, RabbitMQ and Redis.
    Elasticsearch,
    /// PostgreSQL, Redis Streams and Redis.
    Postgres,
    /// `nexxus serve` alone.
    Embedded,
}

impl Stack {
    /// Each service, after the setting that names it.
    pub fn services(self) -> Vec<(&'static str, Service)> {
        let (database, queue) = match self {
            Self::Elasticsearch => (Service::Elasticsearch, Service::RabbitMq),
            Self::Postgres => (Service::Postgres, Service::RedisStreams),
            Self::Embedded => return Vec::new(),
        };
        vec![
            ("NEXXUS_DATABASE_URL", database),
            ("NEXXUS_QUEUE_URL", queue),
            ("NEXXUS_REDIS_URL", Service::Redis),
        ]
    }
}

pub struct Cluster {
    pub stack: Stack,
    pub instances: Vec<Arc<Instance>>,
    /// Has the admin key and the app, and no address.
    pub admin: Client,
    pub services: Option<Services>,
}

impl Cluster {
    pub async fn start(stack: Stack, partitions: u32) -> Self {
        let mut builder = Deployment::builder(Kind::Embedded).roles(&[]);
        let (mut services, mut urls, mut roles) = (None, Vec::new(), vec![Role::Serve]);
        if stack != Stack::Embedded {
            let names: Vec<Service> = stack.services().iter().map(|(_, service)| *service).collect();
            let services = services.insert(Services::start(&names).await);
            for (setting, service) in stack.services() {
                urls.push((setting, services.url(service).await));
            }
            builder = builder.set("partitions", partitions);
            roles = Role::SINGLE.iter().flat_map(|&role| [role; INSTANCES_PER_ROLE]).collect();
        }
        let deployment = builder.start().await;
        let mut instances = Vec::new();
        for (at, role) in roles.into_iter().enumerate() {
            let mut links = Vec::new();
            for (setting, url) in &urls {
                links.push((*setting, Proxy::to(url).await));
            }
            let name = format!("{}-{}", role.program(), at % INSTANCES_PER_ROLE + 1);
            instances.push(Instance::start(name, role, deployment.clone(), links));
        }
        Self { stack, instances, admin: deployment.admin().in_app(APP), services }
    }

    pub fn playing(&self, role: Role) -> Vec<Arc<Instance>> {
        self.instances.iter().filter(|one| [role, Role::Serve].contains(&one.role)).cloned().collect()
    }

    /// Waits until every instance says that it is ready.
    pub async fn ready(&self) -> Result<()> {
        for instance in &self.instances {
            let is_ready = async || {
                let client = self.admin.at(&instance.url().context("it is not listening")?);
                let reply = client.request("GET", "/readyz").try_send().await?;
                ensure!(reply.status == 200, "{reply}");
                Ok(())
            };
            patiently(is_ready).await.with_context(|| format!("{} is not ready", instance.name))?;
        }
        let crashes: Vec<String> = self.instances.iter().flat_map(|instance| instance.crashes()).collect();
        ensure!(crashes.is_empty(), "{}", crashes.join("\n"));
        Ok(())
    }

    /// Sends one request to a random API instance. Anything but a success is an error.
    pub async fn request(&self, method: &str, path: &str, body: Option<Value>) -> Result<Value> {
        let url = fastrand::choice(self.playing(Role::Api)).and_then(|api| api.url());
        let mut request = self.admin.at(&url.context("the API is not listening")?).request(method, path);
        if let Some(body) = body {
            request = request.json(body);
        }
        let reply = tokio::time::timeout(REQUEST_TIMEOUT, request.try_send()).await??;
        assert!(
            !(400..500).contains(&reply.status) || reply.status == 404,
            "a sound request was refused: {reply}"
        );
        ensure!(reply.status < 300, "{reply}");
        Ok(reply.body)
    }

    /// Defines the app.
    pub async fn define(&self, models: Value) -> Result<()> {
        let definition = serde_json::json!({"id": APP, "authEnabled": false, "models": models});
        let path = format!("/admin/app/{APP}");
        patiently(async || self.request("PUT", &path, Some(definition.clone())).await).await.map(drop)
    }

    /// All pages of a query, or the first if it has a `limit`.
    pub async fn query(&self, mut query: Value) -> Result<Vec<Value>> {
        let (is_window, mut items) = (query.get("limit").is_some(), Vec::new());
        if !is_window {
            query["limit"] = 1_000.into();
        }
        loop {
            let mut page = self.request("POST", "/query", Some(query.clone())).await?;
            items.append(page["items"].as_array_mut().context("a page has no items")?);
            match page.get("cursor") {
                Some(cursor) if !is_window => query["cursor"] = cursor.clone(),
                _ => return Ok(items),
            }
        }
    }

    pub fn save_logs(&self) -> std::io::Result<PathBuf> {
        let folder = tempfile::Builder::new().prefix("nexxus-faults-").tempdir()?.keep();
        for instance in &self.instances {
            std::fs::write(folder.join(format!("{}.log", instance.name)), instance.log())?;
        }
        Ok(folder)
    }
}

/// Repeats `attempt` until it succeeds, or gives its error after a time that only a failing run reaches.
pub async fn patiently<T>(mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let (began, mut pause) = (Instant::now(), Duration::from_millis(20));
    loop {
        match attempt().await {
            Err(_) if began.elapsed() < DEADLINE => tokio::time::sleep(pause).await,
            result => return result,
        }
        pause = (pause * 2).min(Duration::from_millis(500));
    }
}
