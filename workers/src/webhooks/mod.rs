//! Webhooks: the built-in side effect.
//!
//! The hooks of one model that share a URL are one endpoint, with a queue of its own. So a slow endpoint holds up
//! no other, and a new secret or filter applies to what is already waiting.

mod guard;
mod post;
mod register;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use foldhash::HashMap;
use nexxus_backend::retry::persistently;
use nexxus_backend::{Backend, random};
use nexxus_core::app::Webhook;
use nexxus_core::{App, AppId, Change, Code, Plan, digest, frame};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::post::Poster;
use self::register::Register;
use crate::WorkerOptions;
use crate::custom::{BoxError, Recipient, Runner, feed};

/// What all webhooks are called in metrics and logs.
pub(crate) const NAME: &str = "webhooks";
const REGISTER_READ_EVERY: Duration = Duration::from_secs(5);

/// How webhooks are posted.
#[derive(Clone, Default)]
pub struct WebhookOptions {
    /// Whether a hook may point at this machine or a private network.
    pub allow_private: bool,
    /// How many posts a change gets, if not as many as any worker after the writer gives it.
    pub attempts: Option<u32>,
}

/// The endpoints that this node stands in line for.
pub(crate) struct Webhooks {
    backend: Arc<Backend>,
    options: WorkerOptions,
    poster: Poster,
    register: Register,
    /// Each queue that has a task, with the revision of its app at which this node last saw to its registration.
    served: Mutex<HashMap<String, u64>>,
    tasks: TaskTracker,
    drain: CancellationToken,
}

impl Webhooks {
    pub fn new(backend: &Arc<Backend>, options: &WebhookOptions, drain: &CancellationToken) -> Arc<Self> {
        Arc::new(Self {
            backend: backend.clone(),
            options: options.attempts.into_iter().fold(WorkerOptions::new(NAME), WorkerOptions::attempts),
            poster: Poster::new(options.allow_private),
            register: Register::default(),
            served: Mutex::default(),
            tasks: TaskTracker::new(),
            drain: drain.clone(),
        })
    }

    /// Serves the queues that other nodes and earlier runs have filled, until the drain.
    pub async fn run(self: &Arc<Self>) {
        let discover = async {
            loop {
                // While the database is away, the writer says so.
                for (queue, app) in self.register.read(&self.backend).await.unwrap_or_default() {
                    self.serve(&queue, &app, 0);
                }
                tokio::time::sleep(REGISTER_READ_EVERY).await;
            }
        };
        self.drain.run_until_cancelled(discover).await;
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// The changes that each endpoint wants, by its queue, which is registered and served from now on.
    pub async fn address(
        self: &Arc<Self>,
        changes: &[(usize, Arc<Change>)],
    ) -> Vec<(String, Vec<Arc<Change>>)> {
        let parcels = self.sort(changes);
        let mut addressed = Vec::with_capacity(parcels.len());
        for (queue, (app, changes)) in parcels {
            let revision = app.state().revision;
            if self.served.lock().get(&queue).is_none_or(|registered_at| *registered_at < revision) {
                self.enrol(&queue, Some(app.id())).await;
                self.serve(&queue, app.id(), revision);
            }
            addressed.push((queue, changes));
        }
        addressed
    }

    fn sort(&self, changes: &[(usize, Arc<Change>)]) -> HashMap<String, (Arc<App>, Vec<Arc<Change>>)> {
        let mut parcels: HashMap<String, (Arc<App>, Vec<_>)> = HashMap::default();
        for run in changes.chunk_by(|(_, one), (_, next)| one.app == next.app) {
            let app = self.backend.catalog.last_known(&run[0].1.app);
            let Some(app) = app.filter(|app| app.webhooks().next().is_some()) else { continue };
            let mut endpoints: HashMap<String, Vec<&Plan>> = HashMap::default();
            for (hook, plan) in app.webhooks() {
                endpoints.entry(queue_of(&app, hook)).or_default().push(plan);
            }
            for (queue, plans) in endpoints {
                let is_wanted = |change: &&Arc<Change>| {
                    (plans.iter()).any(|plan| {
                        *plan.model.name() == change.model && change.effect_on(&plan.filter).is_some()
                    })
                };
                let mut wanted = run.iter().map(|(_, change)| change).filter(is_wanted).cloned().peekable();
                if wanted.peek().is_some() {
                    parcels.entry(queue).or_insert_with(|| (app.clone(), Vec::new())).1.extend(wanted);
                }
            }
        }
        parcels
    }

    fn serve(self: &Arc<Self>, queue: &str, app: &AppId, registered_at: u64) {
        let mut served = self.served.lock();
        if let Some(revision) = served.get_mut(queue) {
            *revision = registered_at.max(*revision);
            return;
        }
        served.insert(queue.to_owned(), registered_at);
        let runner = Runner::queued(self.options.clone());
        let endpoint = Endpoint { webhooks: self.clone(), app: app.clone(), queue: queue.to_owned(), runner };
        self.backend.spawn(self.tasks.track_future(endpoint.serve()));
    }

    async fn enrol(&self, queue: &str, app: Option<&AppId>) {
        persistently("list a webhook's queue", || self.register.set(&self.backend, queue, app)).await;
    }
}

fn queue_of(app: &App, hook: &Webhook) -> String {
    let name: String = random::spell(digest(&[&app.incarnation().to_string(), &hook.model, &hook.url]));
    format!("webhook.{}.{name}", app.id())
}

struct Endpoint {
    webhooks: Arc<Webhooks>,
    app: AppId,
    queue: String,
    runner: Runner,
}

impl Endpoint {
    /// Ends with the drain, or once the app has lost this endpoint and its queue is empty.
    async fn serve(self) {
        let Webhooks { backend, drain, served, .. } = &*self.webhooks;
        drain.run_until_cancelled(self.catch_up()).await;
        loop {
            feed(backend, &self, drain).await;
            if drain.is_cancelled() {
                return;
            }
            self.webhooks.enrol(&self.queue, None).await;
            // It may have been put back meanwhile, and a writer has then counted on this task.
            self.catch_up().await;
            {
                let mut served = served.lock();
                if self.is_retired() {
                    served.remove(&self.queue);
                    tracing::info!(queue = %self.queue, "a webhook is gone, and its queue is empty");
                    return;
                }
            }
            self.webhooks.enrol(&self.queue, Some(&self.app)).await;
        }
    }

    /// The id and the body of each post that `change` makes here, with the hooks as they are now.
    fn posts(&self, change: &Change) -> Vec<(Webhook, String, Vec<u8>)> {
        let Some(app) = self.webhooks.backend.catalog.last_known(&self.app) else { return Vec::new() };
        let post = |(hook, plan): (&Webhook, &Plan)| {
            let is_here = hook.model == *change.model && queue_of(&app, hook) == self.queue;
            let effect = is_here.then(|| change.effect_on(&plan.filter))??;
            let channel = frame::Channel { name: &plan.channel, app: &change.app, model: &change.model };
            let mut body = Vec::new();
            frame::event(&mut body, channel, &change.event(effect));
            let id: String = random::spell(digest(&[&self.queue, &plan.channel, &change.write_id]));
            Some((hook.clone(), format!("msg_{id}"), body))
        };
        app.webhooks().filter_map(post).collect()
    }
}

#[async_trait]
impl Recipient for Endpoint {
    fn queue(&self) -> String {
        self.queue.clone()
    }

    fn runner(&self) -> &Runner {
        &self.runner
    }

    async fn take(&self, change: &Change) -> Result<(), BoxError> {
        for (hook, id, body) in self.posts(change) {
            self.webhooks.poster.post(&hook, &id, body).await?;
        }
        Ok(())
    }

    async fn catch_up(&self) {
        let read = || async {
            match self.webhooks.backend.catalog.fresh(&self.app).await {
                Err(error) if error.code != Code::NotFound => Err(error),
                _ => Ok(()),
            }
        };
        persistently("read a webhook's app", read).await;
    }

    fn is_retired(&self) -> bool {
        let app = self.webhooks.backend.catalog.last_known(&self.app);
        app.is_none_or(|app| app.webhooks().all(|(hook, _)| queue_of(&app, hook) != self.queue))
    }
}
