//! One query with one bound read rule, and the connections on this node that follow it.

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use nexxus_core::{ConnectionId, Event, Filter, Model, Plan, RouteKey, Sort, Topic, frame};

use super::chunk::Chunk;
use super::held::Held;
use super::outbox::{Close, Outbox};
use super::shared::Shared;

/// Names a route on this node: its plan's key, less the bits that [`Route::key`] puts its life in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct RouteId(u128);

impl From<RouteKey> for RouteId {
    fn from(RouteKey(key): RouteKey) -> Self {
        Self(key & !u128::from(u32::MAX))
    }
}

/// What a route asks for. It never changes.
pub(super) struct Spec {
    pub id: RouteId,
    /// As it was when the route was made.
    pub model: Arc<Model>,
    pub filter: Arc<Filter>,
    pub channel: Arc<str>,
    /// The order and size of a live window.
    pub window: Option<(Sort, usize)>,
}

impl Spec {
    pub fn new(plan: Plan) -> Self {
        let id = plan.route_key().into();
        let Plan { model, filter, sort, limit, channel, .. } = plan;
        Self { id, model, filter: Arc::new(filter), channel, window: limit.map(|size| (sort, size)) }
    }

    pub fn topic(&self) -> &Topic {
        &self.model.collection().topic
    }

    pub fn generation(&self) -> String {
        format!("{:x}", self.model.generation())
    }

    pub fn encode(&self, events: &[Event]) -> Vec<Chunk> {
        let collection = self.model.collection();
        let channel = frame::Channel { name: &self.channel, app: &collection.app, model: &collection.model };
        Chunk::of_events(&self.channel, channel, events)
    }

    pub fn gap(&self) -> Chunk {
        Chunk::single(Some(&self.channel), |out| frame::gap(out, &self.channel))
    }
}

pub(super) struct Route {
    pub spec: Arc<Spec>,
    /// Tells this registration from earlier ones of the same plan. A notice for one of those may be on its way
    /// still, with the changes that followed it never routed, and would leave a ghost in a view.
    pub life: u32,
    /// The route is registered once its topic has reached this step.
    pub step: u64,
    pub subscribers: HashMap<ConnectionId, Subscriber>,
    pub shared: Option<Box<Shared>>,
    /// How many snapshots began since a moment.
    pub demand: Option<(Instant, u32)>,
}

pub(super) struct Subscriber {
    pub outbox: Arc<Outbox>,
    pub phase: Phase,
}

pub(super) enum Phase {
    /// Its snapshot has not begun, and will cover whatever happens until it does.
    Waiting,
    /// Its snapshot is on its way.
    Holding(Box<Held>),
    Live,
}

impl Route {
    pub fn new(spec: Arc<Spec>) -> Self {
        Self { spec, life: 0, step: 0, subscribers: HashMap::default(), shared: None, demand: None }
    }

    /// The key under which the route is registered.
    pub fn key(&self) -> RouteKey {
        RouteKey(self.spec.id.0 | u128::from(self.life))
    }

    /// Hands `events`, encoded as `chunks`, to every subscriber. Gives the number of frames sent.
    pub fn tell(&mut self, events: &[Event], chunks: &[Chunk], held_bytes_max: usize) -> usize {
        let mut live = 0;
        for Subscriber { outbox, phase } in self.subscribers.values_mut().filter(|_| !events.is_empty()) {
            match phase {
                Phase::Waiting => {}
                Phase::Holding(held) if held.bytes() > held_bytes_max => {
                    held.spoil();
                    outbox.close(Close::TOO_SLOW);
                }
                Phase::Holding(held) => held.extend(events),
                Phase::Live => {
                    outbox.push(chunks);
                    live += 1;
                }
            }
        }
        live * events.len()
    }
}
