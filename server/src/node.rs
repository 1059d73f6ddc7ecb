//! Starts a node's roles, and stops them in the order that loses nothing.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use nexxus_backend::{Backend, Config, Role, WAIT_MAX};
use nexxus_workers::{Extensions, Hub};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::adapters::{Adapters, CustomAdapters};
use crate::data_folder::DataFolder;
use crate::greeting::Greeting;
use crate::listener::{self, HttpServer};
use crate::settings::Settings;
use crate::{Program, app_files, routes, secrets, transports};

/// A drain lasts this long per connection, up to `drain-seconds`, so that a quiet node stops at once.
const SPREAD_PER_CONNECTION: Duration = Duration::from_millis(5);
/// A worker takes longer only when a service is away. What it has not acknowledged is then delivered again.
const WORKER_DRAIN_MAX: Duration = Duration::from_secs(5);
const LAST_BYTES_WAIT: Duration = Duration::from_secs(2);

/// A running node. It serves until [`Node::stop`].
#[must_use = "call `stop` to end the node without cutting its work short"]
pub struct Node {
    url: String,
    admin_key: String,
    pub(crate) greeting: String,
    backend: Arc<Backend>,
    hub: Option<Arc<Hub>>,
    spread_max: Duration,
    workers: JoinSet<()>,
    drain_workers: CancellationToken,
    transports: JoinSet<String>,
    server: HttpServer,
    metrics_server: Option<HttpServer>,
    _folder: Option<DataFolder>,
}

impl Node {
    /// Whatever can be refused without a service is checked before any is touched.
    pub(crate) async fn start(
        program: Program,
        settings: &Settings,
        custom: CustomAdapters,
        extensions: Arc<Extensions>,
    ) -> Result<Self> {
        let adapters = Adapters::choose(program, settings, custom)?;
        let app_paths = if program.plays(Role::Api) { &settings.apps[..] } else { &[] };
        let apps = app_files::read_all(app_paths, &settings.limits)?;
        let folder = adapters.is_embedded().then(|| DataFolder::open(&settings.data)).transpose()?;
        let secrets = program.serves_callers().then(|| secrets::gather(settings, folder.as_ref()));
        let secrets = secrets.transpose()?.unwrap_or_default();
        let admin_key = secrets.admin_key.clone();
        let port = listener::bind(&settings.host, settings.port, "port").await?;
        let metrics_port = match settings.metrics_port {
            Some(number) => Some(listener::bind(&settings.host, number, "metrics-port").await?),
            None => None,
        };
        let mqtt_port = match settings.mqtt_port {
            Some(number) => Some(listener::bind(&settings.host, number, "mqtt-port").await?),
            None => None,
        };
        let address = port.local_addr()?;
        let mqtt_address = mqtt_port.as_ref().map(|port| port.local_addr()).transpose()?;
        let metrics_address = metrics_port.as_ref().map(|port| port.local_addr()).transpose()?;
        let url = local_url(address);
        if let Some(Err(error)) = folder.as_ref().map(|folder| folder.write_line("url", &url)) {
            tracing::warn!("{error:#}; the client subcommands will need --url");
        }

        let metrics_upkeep = routes::start_recording();
        let backend = start_backend(program, settings, adapters, secrets, &extensions).await?;
        backend.spawn(metrics_upkeep);
        for app in &apps {
            if let Err(error) = app.apply(&backend).await {
                backend.stop().await;
                return Err(error);
            }
        }

        let drain_workers = CancellationToken::new();
        let workers = start_workers(&backend, &extensions, &drain_workers);
        let hub = program.plays(Role::Transport).then(|| Hub::start(backend.clone(), extensions.clone()));
        let transports = hub.as_ref().map(|hub| transports::start(hub, &extensions, mqtt_port));
        let routes = match program.serves_callers() {
            true => routes::public(program, settings, &backend, hub.as_ref(), &admin_key),
            false => routes::private(&backend),
        };
        tracing::info!(node = %backend.node, version = env!("CARGO_PKG_VERSION"), "{} started", program.name());
        let data = folder.as_ref().map(DataFolder::path);
        Ok(Self {
            greeting: Greeting {
                program,
                settings,
                address,
                metrics_address,
                mqtt_address,
                url: &url,
                data,
                apps: &apps,
            }
            .text(),
            server: HttpServer::start(port, routes),
            metrics_server: metrics_port.map(|port| HttpServer::start(port, routes::private(&backend))),
            // The clients of the only node have nowhere else to go.
            spread_max: if folder.is_some() { Duration::ZERO } else { settings.drain },
            url,
            admin_key,
            backend,
            hub,
            workers,
            drain_workers,
            transports: transports.unwrap_or_default(),
            _folder: folder,
        })
    }

    /// Where this machine reaches the node, such as `http://127.0.0.1:8080`.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The admin key. It is empty on a writer or a transport manager.
    pub fn admin_key(&self) -> &str {
        &self.admin_key
    }

    /// Answers the requests under way, hands its partitions over, closes connections with 1012, and ends.
    pub async fn stop(mut self) {
        self.server.close();
        self.transports.abort_all();
        let connections = u32::try_from(self.backend.stats.connections.get()).unwrap_or(u32::MAX);
        let spread = self.spread_max.min(SPREAD_PER_CONNECTION * connections);
        let close_connections = async {
            if let Some(hub) = &self.hub {
                hub.drain(spread).await;
            }
        };
        let hand_over = async {
            // Requests first: one that waits for its write may need this node's writer.
            _ = timeout(WAIT_MAX + LAST_BYTES_WAIT, self.server.answered()).await;
            // Leaving ends the node's subscriptions too, so a node with no partitions leaves last.
            if !self.workers.is_empty() {
                self.backend.leave().await;
            }
            self.drain_workers.cancel();
            let drained = async { while self.workers.join_next().await.is_some() {} };
            if timeout(WORKER_DRAIN_MAX, drained).await.is_err() {
                tracing::warn!("a worker did not finish in time; its messages will be delivered again");
                self.workers.abort_all();
            }
        };
        tokio::join!(close_connections, hand_over);
        _ = timeout(LAST_BYTES_WAIT, self.server.finished()).await;
        self.metrics_server.iter().for_each(HttpServer::close);
        self.backend.stop().await;
    }

    /// Waits for a worker or a transport to end unasked. A node that went on without it would hold its partitions idle.
    pub(crate) async fn failure(&mut self) -> anyhow::Error {
        tokio::select! {
            Some(ended) = self.workers.join_next() => match ended {
                Ok(()) => anyhow!("a worker ended unexpectedly"),
                Err(error) => anyhow!("a worker failed: {error}"),
            },
            Some(ended) = self.transports.join_next() => {
                anyhow!(ended.unwrap_or_else(|error| format!("a transport failed: {error}")))
            }
            else => std::future::pending().await,
        }
    }
}

async fn start_backend(
    program: Program,
    settings: &Settings,
    adapters: Adapters,
    secrets: nexxus_backend::auth::Secrets,
    extensions: &Extensions,
) -> Result<Arc<Backend>> {
    // In one process, one partition makes the largest batches.
    let prefers_one_partition = adapters.has_in_process_queue() && settings.partitions.is_none();
    let (database, queue, store) = adapters.open().await?;
    let start = |partitions| {
        Backend::start(Config {
            database: database.clone(),
            queue: queue.clone(),
            store: store.clone(),
            roles: program.roles().to_vec(),
            limits: settings.limits.clone(),
            partitions,
            has_side_effect_workers: extensions.follow_writes_up(),
            auth: secrets.clone(),
        })
    };
    // A namespace that began with another count refuses this one, and is then taken as it is.
    if prefers_one_partition && let Ok(backend) = start(Some(1)).await {
        return Ok(backend);
    }
    start(settings.partitions).await.map_err(anyhow::Error::from_boxed)
}

fn start_workers(
    backend: &Arc<Backend>,
    extensions: &Arc<Extensions>,
    drain: &CancellationToken,
) -> JoinSet<()> {
    let mut workers = JoinSet::new();
    if backend.roles.contains(&Role::Writer) {
        workers.spawn(nexxus_workers::run_writer(backend.clone(), extensions.clone(), drain.clone()));
    }
    if backend.roles.contains(&Role::TransportManager) {
        workers.spawn(nexxus_workers::run_transport_manager(
            backend.clone(),
            extensions.clone(),
            drain.clone(),
        ));
    }
    workers
}

fn local_url(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    format!("http://{address}")
}
