//! The user's own workers and transports, and the loop that runs every call to a worker.

mod options;
mod runner;
mod side_effects;
mod traits;

use std::sync::Arc;

pub use self::options::WorkerOptions;
pub(crate) use self::runner::{Hopeless, Runner, in_order_per_key};
pub(crate) use self::side_effects::{Recipient, SideEffects, feed};
pub use self::traits::{ChangeWorker, EventWorker, Flow, FrameWorker, Payload, Verdict, WriteWorker};
use crate::{Transport, WebhookOptions};

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

const NAME_BYTES_MAX: usize = 40;
const STOCK_TRANSPORTS: [&str; 3] = ["websocket", "sse", "mqtt"];

/// A worker of the kind `W`, with what runs it.
pub(crate) struct Worker<W: ?Sized> {
    pub runner: Runner,
    pub code: Box<W>,
}

/// What a node runs besides the stock pipeline.
#[derive(Default)]
pub struct Extensions {
    pub(crate) before_writer: Vec<Worker<dyn WriteWorker>>,
    pub(crate) after_writer: Vec<Arc<Worker<dyn ChangeWorker>>>,
    pub(crate) before_manager: Vec<Worker<dyn EventWorker>>,
    pub(crate) before_transport: Vec<(String, Arc<Worker<dyn FrameWorker>>)>,
    /// The user's own transports.
    pub transports: Vec<Arc<dyn Transport>>,
    /// How webhooks are posted.
    pub webhooks: WebhookOptions,
}

impl Extensions {
    /// Adds a worker in front of the writer.
    pub fn add_before_writer(&mut self, options: WorkerOptions, worker: impl WriteWorker) {
        self.before_writer.push(Worker { runner: Runner::in_line(options), code: Box::new(worker) });
    }

    /// Adds a worker behind the writer.
    pub fn add_after_writer(&mut self, options: WorkerOptions, worker: impl ChangeWorker) {
        self.after_writer.push(Arc::new(Worker { runner: Runner::queued(options), code: Box::new(worker) }));
    }

    /// Adds a worker in front of the transport manager.
    pub fn add_before_manager(&mut self, options: WorkerOptions, worker: impl EventWorker) {
        self.before_manager.push(Worker { runner: Runner::in_line(options), code: Box::new(worker) });
    }

    /// Adds a worker in front of `transport`.
    pub fn add_before_transport(
        &mut self,
        transport: &str,
        options: WorkerOptions,
        worker: impl FrameWorker,
    ) {
        let code: Box<dyn FrameWorker> = Box::new(worker);
        let worker = Arc::new(Worker { runner: Runner::in_line(options), code });
        self.before_transport.push((transport.to_owned(), worker));
    }

    /// Whether a write needs more than the writer's commit, so that the queue must keep it meanwhile.
    pub fn follow_writes_up(&self) -> bool {
        !self.before_writer.is_empty() || !self.after_writer.is_empty()
    }

    /// Says what is wrong with the names and options, if anything.
    pub fn check(&self) -> Result<(), String> {
        let formatters = self.before_transport.iter().map(|(_, worker)| &worker.runner);
        let runners = (self.before_writer.iter().map(|worker| &worker.runner))
            .chain(self.after_writer.iter().map(|worker| &worker.runner))
            .chain(self.before_manager.iter().map(|worker| &worker.runner))
            .chain(formatters.clone());
        check_names("worker", runners.map(Runner::name).chain([crate::webhooks::NAME]))?;
        let transports = self.transports.iter().map(|transport| transport.name()).chain(STOCK_TRANSPORTS);
        let mut unformatted = check_names("transport", transports)?;
        for ((transport, _), runner) in self.before_transport.iter().zip(formatters) {
            let worker = runner.name();
            if runner.has_models() {
                return Err(format!("the worker `{worker}` formats every frame, so it cannot name models"));
            }
            let at = unformatted.iter().position(|name| name == transport).ok_or_else(|| {
                format!(
                    "the worker `{worker}` is for `{transport}`, which is no transport or has one already"
                )
            })?;
            unformatted.swap_remove(at);
        }
        Ok(())
    }
}

/// Names end up in those of queues and in labels of metrics.
fn check_names<'a>(kind: &str, names: impl Iterator<Item = &'a str>) -> Result<Vec<&'a str>, String> {
    let mut seen = Vec::new();
    for name in names {
        let is_plain = name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
        if !is_plain || !(1..=NAME_BYTES_MAX).contains(&name.len()) {
            return Err(format!("a {kind}'s name is 1 to {NAME_BYTES_MAX} of a-z, 0-9 and -, not `{name}`"));
        }
        if seen.contains(&name) {
            return Err(format!("two {kind}s are called `{name}`"));
        }
        seen.push(name);
    }
    Ok(seen)
}
