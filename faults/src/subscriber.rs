//! A client that holds one view, and comes back through any WebSocket instance when its connection ends.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::{SinkExt, StreamExt};
use nexxus_tests::{Client, Objects, Phase, Role, Value, View, json, text};
use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio_tungstenite::tungstenite::Message;

use crate::cluster::Cluster;
use crate::instance::Instance;

const RECONNECT_PAUSE: Duration = Duration::from_millis(200);
/// The server pings more often than this.
const SILENCE_MAX: Duration = Duration::from_secs(45);

pub struct Subscriber {
    query: Value,
    pub state: Arc<Mutex<State>>,
    task: AbortHandle,
}

#[derive(Default)]
pub struct State {
    view: View,
    pub frames: usize,
    pub connections: usize,
    /// Frames that the protocol forbids, such as a patch that skips a version.
    pub breaches: Vec<String>,
}

impl Subscriber {
    /// One that `resumes` keeps its objects across connections.
    pub fn start(cluster: &Cluster, query: Value, resumes: bool) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let link = Link {
            client: cluster.admin.clone(),
            instances: cluster.playing(Role::WebSocket),
            query: query.clone(),
            resumes,
            state: state.clone(),
        };
        Self { query, state, task: tokio::spawn(link.keep()).abort_handle() }
    }

    /// Whether the view is live and satisfies `holds`.
    pub fn is(&self, holds: impl FnOnce(&Objects) -> bool) -> bool {
        let state = self.state.lock();
        state.view.phase == Phase::Live && holds(&state.view.objects)
    }

    /// Says how the view differs from its query, if it does.
    pub async fn difference(&self, cluster: &Cluster) -> Result<Option<String>> {
        let items = cluster.query(self.query.clone()).await?;
        let expected: Objects = items.into_iter().map(|item| (text(&item["id"]).to_owned(), item)).collect();
        let View { phase, objects: held, .. } = &self.state.lock().view;
        if *phase != Phase::Live {
            return Ok(Some(format!("the view of {} is not live but {phase:?}", self.query)));
        }
        let differing = expected.keys().chain(held.keys()).find(|id| held.get(*id) != expected.get(*id));
        Ok(differing.map(|id| {
            format!(
                "the view of {} holds {}\n  and the query {}",
                self.query,
                json!(held.get(id)),
                json!(expected.get(id))
            )
        }))
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct Link {
    client: Client,
    instances: Vec<Arc<Instance>>,
    query: Value,
    resumes: bool,
    state: Arc<Mutex<State>>,
}

impl Link {
    async fn keep(self) {
        loop {
            // Connections are broken on purpose, so how one ended says nothing.
            _ = self.follow().await;
            self.state.lock().view.phase = Phase::BeforeSnapshot;
            tokio::time::sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn follow(&self) -> Result<()> {
        let address =
            fastrand::choice(&self.instances).and_then(|instance| instance.url()).context("it is down")?;
        let url = self.client.at(&address).stream_url("/ws", &[]).replacen("http", "ws", 1);
        let (mut socket, _) =
            tokio::time::timeout(SILENCE_MAX, tokio_tungstenite::connect_async(url)).await??;
        socket.send(Message::text(json!({"event": "subscribe", "data": self.request()}).to_string())).await?;
        let mut channel = None;
        while let Some(message) = tokio::time::timeout(SILENCE_MAX, socket.next()).await? {
            let Message::Text(frame) = message? else { continue };
            let frame: Value = serde_json::from_str(&frame)?;
            match (frame["event"].as_str(), &channel) {
                (Some("subscribed"), _) => channel = Some(text(&frame["data"]["channel"]).to_owned()),
                (Some("error"), _) => bail!("{frame}"),
                (Some("connected" | "write_rejected"), _) => {}
                (_, channel) => self.apply(channel.as_deref().unwrap_or_default(), &frame)?,
            }
        }
        Ok(())
    }

    fn request(&self) -> Value {
        let (mut state, mut request) = (self.state.lock(), self.query.clone());
        state.connections += 1;
        let View { mut objects, generation, .. } = std::mem::take(&mut state.view);
        if self.resumes && !generation.is_null() {
            request["have"] =
                objects.iter().map(|(id, object)| (id.clone(), object["version"].clone())).collect();
            request["generation"] = generation.clone();
        } else {
            objects.clear();
        }
        state.view = View::new(Phase::BeforeSnapshot, objects);
        state.view.generation = generation;
        request
    }

    fn apply(&self, channel: &str, frame: &Value) -> Result<()> {
        let mut state = self.state.lock();
        state.frames += 1;
        let breach = state.view.apply(channel, frame).err();
        state
            .breaches
            .extend(breach.iter().map(|breach| format!("{breach:#}, for {}, in {frame}", self.query)));
        ensure!(breach.is_none(), "the view cannot go on");
        Ok(())
    }
}
