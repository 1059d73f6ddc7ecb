//! A running Nexxus: its processes, settings and folder.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use tokio::sync::OnceCell;

use crate::sweeper::Sweeper;
use crate::{App, Client, Node, Output, Process, Role, Service, Value, binary, unique_name, until};

/// What a scenario runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// `nexxus serve`, with no service.
    Embedded,
    /// The four binaries over Elasticsearch, RabbitMQ and Redis.
    Elasticsearch,
    /// The four binaries over PostgreSQL, Redis Streams and Redis.
    Postgres,
    /// Whatever serves `NEXXUS_TEST_URL`, with `NEXXUS_TEST_ADMIN_KEY`.
    External,
}

/// Sets up a deployment that one scenario has to itself.
pub struct Builder {
    roles: Vec<Role>,
    settings: BTreeMap<String, String>,
    wrapper: Vec<String>,
}

impl Builder {
    /// Gives every node a setting, named as its flag is, such as `max-object-bytes`.
    pub fn set(mut self, setting: &str, value: impl ToString) -> Self {
        self.settings.insert(setting.to_owned(), value.to_string());
        self
    }

    /// Starts these nodes in place of the usual ones. A role may repeat.
    pub fn roles(mut self, roles: &[Role]) -> Self {
        self.roles = roles.to_vec();
        self
    }

    /// Runs each node as the last arguments of this command, which must `exec` it.
    pub fn wrapped_in(mut self, command: &[&str]) -> Self {
        self.wrapper = command.iter().map(|&word| word.to_owned()).collect();
        self
    }

    /// Starts the nodes and waits until all are ready.
    pub async fn start(self) -> Deployment {
        let folder =
            tempfile::Builder::new().prefix("nexxus-test-").tempdir().expect("a temporary folder").keep();
        let mut swept = vec!["deployment".as_ref(), folder.as_os_str()];
        if self.settings.keys().any(|setting| setting.ends_with("-url")) {
            swept.push(self.settings["namespace"].as_ref());
        }
        let deployment = Deployment(Arc::new(Inner {
            nodes: Mutex::default(),
            external_url: None,
            _sweeper: Some(Sweeper::start(&swept, Stdio::null())),
            settings: Mutex::new(self.settings),
            wrapper: self.wrapper,
            folder,
        }));
        join_all(self.roles.iter().map(|&role| deployment.add(role))).await;
        deployment
    }
}

/// A running Nexxus. When its last clone is dropped, its processes, folder and namespace go.
#[derive(Clone)]
pub struct Deployment(Arc<Inner>);

#[derive(Default)]
struct Inner {
    nodes: Mutex<Vec<Node>>,
    external_url: Option<String>,
    settings: Mutex<BTreeMap<String, String>>,
    wrapper: Vec<String>,
    folder: PathBuf,
    _sweeper: Option<Sweeper>,
}

impl Deployment {
    /// The deployment of this kind that all scenarios share. Leave its processes and settings alone.
    pub async fn shared(kind: Kind) -> Self {
        static SHARED: [OnceCell<Deployment>; 4] = [const { OnceCell::const_new() }; 4];
        let start = async || match kind {
            Kind::External => Self::external(),
            _ => {
                let mut builder = Self::builder(kind);
                builder.settings.remove("partitions");
                builder.start().await
            }
        };
        SHARED[kind as usize].get_or_init(start).await.clone()
    }

    /// Begins a deployment of the scenario's own.
    pub fn builder(kind: Kind) -> Builder {
        let embedded = Builder { roles: vec![Role::Serve], settings: BTreeMap::new(), wrapper: Vec::new() }
            .set("namespace", format!("t{}", unique_name()))
            .set("admin-key", unique_name().repeat(3))
            .set("jwt-secret", unique_name().repeat(3));
        let (database, queue) = match kind {
            Kind::Embedded => return embedded,
            Kind::Elasticsearch => (Service::Elasticsearch, Service::RabbitMq),
            Kind::Postgres => (Service::Postgres, Service::RedisStreams),
            Kind::External => panic!("this scenario starts processes; list it under `managed:`"),
        };
        embedded
            .roles(&Role::SINGLE)
            .set("database-url", database.url())
            .set("queue-url", queue.url())
            .set("redis-url", Service::Redis.url())
            // Each partition is two queues to declare, and four show all that sixteen do.
            .set("partitions", 4)
    }

    fn external() -> Self {
        let given = |name| std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set"));
        Self(Arc::new(Inner {
            external_url: Some(given("NEXXUS_TEST_URL").trim_end_matches('/').to_owned()),
            settings: Mutex::new([("admin-key".to_owned(), given("NEXXUS_TEST_ADMIN_KEY"))].into()),
            folder: std::env::temp_dir(),
            ..Inner::default()
        }))
    }

    /// A setting that the nodes are given, such as `admin-key`, `namespace` or `queue-url`.
    pub fn setting(&self, name: &str) -> String {
        let value = self.0.settings.lock().unwrap().get(name).cloned();
        value.unwrap_or_else(|| panic!("`{name}` is not set"))
    }

    /// Changes a setting for the nodes that start from now on.
    pub fn set(&self, setting: &str, value: impl ToString) {
        self.0.settings.lock().unwrap().insert(setting.to_owned(), value.to_string());
    }

    /// The working folder of its processes. The embedded state is `nexxus-data` in it.
    pub fn folder(&self) -> &Path {
        &self.0.folder
    }

    /// Has these queues, which are not the pipeline's own, removed with the namespace.
    pub fn sweep_queues<'a>(&self, queues: impl IntoIterator<Item = &'a str>) {
        let lines = queues.into_iter().collect::<Vec<_>>().join("\n");
        std::fs::write(self.folder().join("queues"), lines).expect("the folder can be written to");
    }

    /// A client with the admin key and no app.
    pub fn admin(&self) -> Client {
        Client::new(self.clone()).with_token(&self.setting("admin-key"))
    }

    /// Makes an app, with an id of its own unless the definition has one.
    pub async fn app(&self, definition: Value) -> App {
        App::make(self, definition).await
    }

    /// Makes an app of these models that needs no sign-in.
    pub async fn app_with_models(&self, models: Value) -> App {
        self.app(crate::json!({"authEnabled": false, "models": models})).await
    }

    /// The live nodes that play `role`, oldest first.
    pub fn nodes(&self, role: Role) -> Vec<Node> {
        self.all_nodes().into_iter().filter(|node| node.serves(role)).collect()
    }

    /// The oldest live node that plays `role`.
    pub fn node(&self, role: Role) -> Node {
        self.nodes(role).into_iter().next().unwrap_or_else(|| panic!("no {} is running", role.program()))
    }

    /// Where clients reach `role` now. A restart changes it.
    pub fn url(&self, role: Role) -> String {
        self.0.external_url.clone().unwrap_or_else(|| self.node(role).url)
    }

    /// The command of a node, for a scenario that expects it to refuse to start.
    pub fn command(&self, role: Role) -> Command {
        let mut words = self.0.wrapper.iter().map(PathBuf::from).chain([binary(role.program())]);
        let mut command = Process::command(words.next().expect("there is a program"));
        command.args(words).args((role == Role::Serve).then_some("serve")).args(["--port", "0"]);
        for (setting, value) in self.0.settings.lock().unwrap().iter() {
            command.env(format!("NEXXUS_{}", setting.to_uppercase().replace('-', "_")), value);
        }
        command.current_dir(self.folder());
        command
    }

    /// Starts one more node and waits until it is ready.
    pub async fn add(&self, role: Role) -> Node {
        let process = Arc::new(Process::start(role.program(), self.command(role)));
        let node = Node { role, url: process.prints("listening on ").await, process };
        let client = self.admin().via(&node);
        until("a node to be ready", async || client.request("GET", "/readyz").await.status == 200).await;
        self.0.nodes.lock().unwrap().push(node.clone());
        node
    }

    /// Stops every node cleanly, then starts the same roles again.
    pub async fn restart(&self) {
        let live: Vec<_> = self.all_nodes().into_iter().filter(|node| node.status().is_none()).collect();
        join_all(live.iter().map(|node| node.terminate())).await;
        join_all(live.iter().map(|node| self.add(node.role))).await;
    }

    /// The sum of a metric over the live nodes that play `role`.
    pub async fn metric(&self, role: Role, name: &str) -> f64 {
        let (admin, nodes) = (self.admin(), self.nodes(role));
        assert!(!nodes.is_empty(), "no {} is running", role.program());
        join_all(nodes.iter().map(|node| node.metric(&admin, name))).await.into_iter().sum()
    }

    /// Runs a client subcommand of `nexxus` against this deployment, as its admin.
    pub async fn cli(&self, arguments: &[&str]) -> Output {
        let mut command = Process::command(binary("nexxus"));
        command.args(arguments).current_dir(self.folder());
        command.env("NEXXUS_URL", self.url(Role::Api)).env("NEXXUS_ADMIN_KEY", self.setting("admin-key"));
        command.env("NEXXUS_SOCKET_URL", self.url(Role::WebSocket));
        Process::start("nexxus", command).output().await
    }

    /// All that its nodes have printed, the ended ones too.
    pub fn logs(&self) -> String {
        self.all_nodes().iter().map(|node| node.log()).collect()
    }

    /// A deployment that is dropped shows its logs by itself; a shared one never is.
    pub(crate) fn show_logs(&self) {
        self.all_nodes().iter().for_each(|node| node.show_log());
    }

    fn all_nodes(&self) -> Vec<Node> {
        self.0.nodes.lock().unwrap().clone()
    }
}
