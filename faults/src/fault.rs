//! The faults: drawing them from a seed, and doing them.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use nexxus_tests::{Proxy, Role, Service, Signal};
use tokio::time::sleep;

use crate::cluster::{Cluster, Stack};
use crate::instance::Instance;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Kind {
    /// SIGKILL a process, and start it again.
    Kill,
    /// SIGTERM a process, and start it again.
    Stop,
    /// SIGSTOP a process, then SIGCONT it.
    Pause,
    /// Close the connections between a process and one service, or its clients.
    Cut,
    /// Hold back the bytes on such a link, and deliver them late.
    Stall,
    /// Kill or stop a service, and start it again. The Redis that is not a queue comes back empty.
    Restart,
}

/// Restarts take long, so they come in turn and not by chance.
const DECK: [(Kind, usize); 5] =
    [(Kind::Kill, 6), (Kind::Stop, 2), (Kind::Pause, 4), (Kind::Cut, 3), (Kind::Stall, 4)];

pub struct Fault {
    kind: Kind,
    /// When it begins, from the start of its round.
    at: Duration,
    length: Duration,
    instance: usize,
    /// The place of a service in the stack. Past the last, the link to the clients.
    link: usize,
    is_abrupt: bool,
}

/// Draws the faults of a run, round by round.
pub struct Dealer {
    random: Rng,
    only: Vec<Kind>,
    role: Option<String>,
    deck: Vec<Kind>,
    restarts: usize,
    pub dealt: BTreeMap<Kind, usize>,
}

impl Dealer {
    /// Deals every kind to every role, unless `only` or `role` says otherwise.
    pub fn new(random: Rng, only: Vec<Kind>, role: Option<String>) -> Self {
        Self { random, only, role, deck: Vec::new(), restarts: 0, dealt: BTreeMap::new() }
    }

    /// The first round restarts every service, and each later one the next in turn.
    pub fn deal(&mut self, cluster: &Cluster, count: usize, span: Duration) -> Vec<Fault> {
        let services = cluster.stack.services().len();
        let restarts = match self.restarts {
            _ if !self.allows(Kind::Restart) => 0,
            0 => services,
            _ => 1,
        };
        let faults: Vec<Fault> = (0..count)
            .filter_map(|at| {
                let kind = if at < restarts { Kind::Restart } else { self.draw()? };
                Some(self.shape(kind, cluster, span))
            })
            .collect();
        faults.iter().for_each(|fault| *self.dealt.entry(fault.kind).or_default() += 1);
        faults
    }

    fn allows(&self, kind: Kind) -> bool {
        self.only.is_empty() || self.only.contains(&kind)
    }

    fn draw(&mut self) -> Option<Kind> {
        if self.deck.is_empty() {
            let allowed = DECK.into_iter().filter(|(kind, _)| self.allows(*kind));
            self.deck = allowed.flat_map(|(kind, copies)| vec![kind; copies]).collect();
            self.random.shuffle(&mut self.deck);
        }
        self.deck.pop()
    }

    fn shape(&mut self, kind: Kind, cluster: &Cluster, span: Duration) -> Fault {
        let (random, services) = (&mut self.random, cluster.stack.services().len());
        let is_target = |at: &usize| {
            let Instance { name, role, .. } = &*cluster.instances[*at];
            *role == Role::Serve || self.role.as_ref().is_none_or(|wanted| name.contains(wanted))
        };
        let targets: Vec<usize> = (0..cluster.instances.len()).filter(is_target).collect();
        let instance = targets[random.usize(..targets.len())];
        let has_clients = !matches!(cluster.instances[instance].role, Role::Writer | Role::TransportManager);
        let mut link = random.usize(..services + usize::from(has_clients));
        if kind == Kind::Restart {
            link = self.restarts % services;
            self.restarts += 1;
        }
        let millis = match kind {
            _ if cluster.stack == Stack::Embedded => random.u64(..300),
            // Half of these outlast a lease, so that the process wakes to find its partitions taken.
            Kind::Pause | Kind::Stall if random.bool() => random.u64(10_000..14_000),
            _ => random.u64(100..3_000),
        };
        let (at, length) = (span.mul_f64(random.f64()), Duration::from_millis(millis));
        Fault { kind, at, length, instance, link, is_abrupt: random.bool() }
    }
}

impl Fault {
    /// Waits for its time, breaks something, and mends it. `announce` is told as it begins.
    pub async fn inflict(&self, cluster: &Cluster, announce: impl Fn(String)) {
        sleep(self.at).await;
        let (instance, services) = (&cluster.instances[self.instance], cluster.stack.services());
        let service = services.get(self.link).map(|(_, service)| *service);
        if let (Kind::Restart, Some(service)) = (self.kind, service) {
            announce(format!("Restart {service:?}, {}", if self.is_abrupt { "killed" } else { "stopped" }));
            return self.restart(cluster, service).await;
        }
        let _busy = instance.busy.lock().await;
        let far_end = service.map_or("its clients".to_owned(), |service| format!("{service:?}"));
        let is_on_link = matches!(self.kind, Kind::Cut | Kind::Stall);
        let link_name = if is_on_link { format!(" from {far_end}") } else { String::new() };
        announce(format!("{:?} {}{link_name} for {:.1?}", self.kind, instance.name, self.length));
        match self.kind {
            Kind::Cut | Kind::Stall => {
                let front = instance.front();
                let link = instance.links.get(self.link).map(|(_, link)| link).or(front.as_deref());
                link.into_iter().for_each(if self.kind == Kind::Cut { Proxy::cut } else { Proxy::stall });
                sleep(self.length).await;
                link.into_iter().for_each(Proxy::restore);
            }
            Kind::Pause => {
                let process = instance.process();
                process.iter().for_each(|process| process.signal(Signal::STOP));
                sleep(self.length).await;
                process.iter().for_each(|process| process.signal(Signal::CONT));
            }
            _ => {
                instance.end(if self.kind == Kind::Stop { Signal::TERM } else { Signal::KILL }).await;
                sleep(self.length).await;
                instance.revive();
            }
        }
    }

    async fn restart(&self, cluster: &Cluster, service: Service) {
        let services = cluster.services.as_ref().expect("a stack with a service has started it");
        services.run(if self.is_abrupt { "kill" } else { "stop" }, &[service]).await;
        sleep(self.length).await;
        services.run("start", &[service]).await;
    }
}
