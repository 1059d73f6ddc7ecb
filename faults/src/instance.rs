//! One instance of a role. A task starts its process again whenever it ends, as a supervisor would.

use std::sync::{Arc, Weak};
use std::time::Duration;

use nexxus_tests::{Deployment, Process, Proxy, Role, Signal, until};
use parking_lot::Mutex;

const LOOK_EVERY: Duration = Duration::from_millis(25);
/// A program ends at once if a service is away when it starts.
const PAUSE_AFTER_FAILED_START: Duration = Duration::from_millis(1_500);

pub struct Instance {
    pub name: String,
    pub role: Role,
    /// Its own way to each service, after the setting that names it.
    pub links: Vec<(&'static str, Proxy)>,
    /// Locked by a fault on its process.
    pub busy: tokio::sync::Mutex<()>,
    deployment: Deployment,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    process: Option<Arc<Process>>,
    /// The way in for clients, once it listens.
    front: Option<Arc<Proxy>>,
    is_held_down: bool,
    earlier_logs: String,
    crashes: Vec<String>,
}

impl Instance {
    pub fn start(
        name: String,
        role: Role,
        deployment: Deployment,
        links: Vec<(&'static str, Proxy)>,
    ) -> Arc<Self> {
        let this = Arc::new(Self {
            name,
            role,
            links,
            busy: Default::default(),
            deployment,
            state: Mutex::default(),
        });
        tokio::spawn(Self::supervise(Arc::downgrade(&this)));
        this
    }

    pub fn front(&self) -> Option<Arc<Proxy>> {
        self.state.lock().front.clone()
    }

    pub fn url(&self) -> Option<String> {
        self.front().map(|front| front.url.trim_end_matches('/').to_owned())
    }

    pub fn process(&self) -> Option<Arc<Process>> {
        self.state.lock().process.clone()
    }

    /// The times that it ended by itself while serving, or panicked.
    pub fn crashes(&self) -> Vec<String> {
        let log = self.log();
        let panics = log
            .lines()
            .filter(|line| line.contains("panicked at"))
            .map(|line| format!("{}: {line}", self.name));
        panics.chain(self.state.lock().crashes.clone()).collect()
    }

    pub fn log(&self) -> String {
        let state = self.state.lock();
        state.earlier_logs.clone() + &state.process.as_ref().map(|process| process.log()).unwrap_or_default()
    }

    /// Sends `signal`, waits for the process to end, and keeps it down until [`Self::revive`].
    pub async fn end(&self, signal: Signal) {
        self.state.lock().is_held_down = true;
        if let Some(process) = self.process() {
            process.signal(signal);
        }
        until(&format!("{} to end", self.name), async || self.process().is_none()).await;
    }

    pub fn revive(&self) {
        self.state.lock().is_held_down = false;
    }

    async fn supervise(this: Weak<Self>) {
        while let Some(this) = this.upgrade() {
            let pause = this.tend().await;
            drop(this);
            tokio::time::sleep(pause).await;
        }
    }

    /// Takes the process one step on, and says when to look again.
    async fn tend(&self) -> Duration {
        let address = {
            let mut state = self.state.lock();
            let Some(process) = state.process.clone() else {
                if !state.is_held_down {
                    let mut command = self.deployment.command(self.role);
                    command.envs(self.links.iter().map(|(setting, link)| (setting, &link.url)));
                    state.process = Some(Arc::new(Process::start(&self.name, command)));
                }
                return LOOK_EVERY;
            };
            if let Some(status) = process.status() {
                let had_started = state.front.take().is_some();
                if had_started && !state.is_held_down {
                    state.crashes.push(format!("{} ended by itself ({status})", self.name));
                }
                state.earlier_logs += &format!("{}--- ended ({status})\n", process.log());
                state.process = None;
                return if had_started { LOOK_EVERY } else { PAUSE_AFTER_FAILED_START };
            }
            state.front.is_none().then(|| listening_on(&process.stdout())).flatten()
        };
        if let Some(address) = address {
            let front = Proxy::to(&address).await;
            self.state.lock().front = Some(Arc::new(front));
        }
        LOOK_EVERY
    }
}

fn listening_on(stdout: &str) -> Option<String> {
    Some(stdout.split_once("listening on ")?.1.split_once('\n')?.0.to_owned())
}
