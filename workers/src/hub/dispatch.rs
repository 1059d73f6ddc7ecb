//! Hands what the transport managers send to the routes that it is for.
//!
//! Invariant: whenever a change may have been missed or have come out of order, the subscribers that it could
//! concern get a fresh snapshot, or a `gap`.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use nexxus_backend::retry::persistently;
use nexxus_backend::{Role, TransportMail, clock};
use nexxus_core::message::{Notice, Rejection};
use nexxus_core::{Change, Effect, Event, RouteKey, Topic};
use tokio::sync::mpsc;

use super::Hub;
use super::board::Board;
use super::chunk::Chunk;
use super::route::{Phase, RouteId};
use crate::epochs::Epochs;

/// How many waiting messages are taken together, so that each socket gets one write for all of them.
const MAILS_MAX: usize = 16;

/// What arrived together.
#[derive(Default)]
struct Delivery {
    changes: Vec<(Arc<Change>, Targets)>,
    /// `None` stands for every model.
    resyncs: HashSet<Option<Topic>>,
    rejections: Vec<Rejection>,
}

/// The routes that one change touches, with what it does to each.
type Targets = Vec<(RouteKey, Effect)>;
/// Changes by their place in a delivery, with what each does to one route.
type Effects = Vec<(u32, Effect)>;

impl Hub {
    pub(super) async fn read_mail(self: Arc<Self>, mut mailbox: mpsc::Receiver<TransportMail>) {
        let table = Epochs::open(&self.backend).await;
        let partitions = 0..self.backend.partitions;
        // A new manager tells only the nodes that can hear it, so the others must look it up.
        let load_epochs =
            || persistently("read epochs", || table.latest(Role::TransportManager, partitions.clone()));
        let (mut epochs, mut mails) = (load_epochs().await, Vec::new());
        while mailbox.recv_many(&mut mails, MAILS_MAX).await > 0 {
            let mut delivery = Delivery::default();
            for mail in mails.drain(..) {
                match mail {
                    TransportMail::Notices(fence, notices) => {
                        let latest =
                            epochs.get_mut(fence.partition as usize).filter(|latest| **latest <= fence.epoch);
                        let is_late = latest.map(|latest| *latest = fence.epoch).is_none();
                        notices.into_iter().for_each(|notice| delivery.add(notice, is_late));
                    }
                    TransportMail::Gap => {
                        epochs = load_epochs().await;
                        delivery.resyncs.insert(None);
                    }
                    TransportMail::Ask(id, from, question) => {
                        let hub = self.clone();
                        self.backend.spawn(async move {
                            hub.backend.answer(id, &from, hub.answer(*question).await).await
                        });
                    }
                }
            }
            self.deliver(&delivery);
        }
    }

    /// Resyncs come first. Snapshots that start here are read after every change of the delivery was stored.
    fn deliver(self: &Arc<Self>, delivery: &Delivery) {
        let board = &mut *self.board.lock();
        let topics: Vec<Topic> = match delivery.resyncs.contains(&None) {
            true => board.topics.keys().cloned().collect(),
            false => delivery.resyncs.iter().flatten().cloned().collect(),
        };
        topics.iter().for_each(|topic| self.resync_topic(board, topic));

        // Users whose rules differ are on different routes, yet often get the very same frames.
        let mut encoded: HashMap<(Arc<str>, Effects), _> = HashMap::default();
        let mut frames = 0;
        for (id, effects) in self.sort_by_route(board, delivery) {
            let Some(route) = board.routes.get_mut(&id) else { continue };
            let events_of = |effects: &Effects| -> Vec<Event> {
                effects.iter().map(|(at, effect)| delivery.changes[*at as usize].0.event(*effect)).collect()
            };
            if route.spec.window.is_some() {
                self.feed_shared(route, &events_of(&effects));
                continue;
            }
            let (events, chunks) =
                encoded.entry((route.spec.channel.clone(), effects)).or_insert_with_key(|(_, effects)| {
                    let events = events_of(effects);
                    let chunks = route.spec.encode(&events);
                    (events, chunks)
                });
            self.feed_shared(route, events);
            frames += route.tell(events, chunks, self.held_bytes_max());
        }
        self.backend.stats.frames_sent.add(frames);

        for Rejection { app, device, receipt } in &delivery.rejections {
            let chunk = [Chunk::plain("write_rejected", receipt, None)];
            board.connections_of(app, device).iter().for_each(|id| board.clients[id].outbox.push(&chunk));
        }
        let now = clock::now_micros();
        self.backend
            .stats
            .record_latencies(delivery.changes.iter().map(|(change, _)| now - change.accepted_at_micros));
    }

    fn sort_by_route(self: &Arc<Self>, board: &mut Board, delivery: &Delivery) -> HashMap<RouteId, Effects> {
        let (mut by_route, mut mismatched) = (HashMap::<RouteId, Effects>::default(), HashSet::default());
        for (at, (change, targets)) in (0..).zip(&delivery.changes) {
            tracing::debug!(writeId = %change.write_id, "pushing a change");
            for (key, effect) in targets {
                let id = RouteId::from(*key);
                match board.routes.get(&id).filter(|route| route.key() == *key) {
                    // The writer and this node go by definitions under which the object has different fields.
                    Some(route) if route.spec.model.generation() != change.generation => {
                        _ = mismatched.insert(id)
                    }
                    Some(_) => by_route.entry(id).or_default().push((at, *effect)),
                    None => {}
                }
            }
        }
        mismatched.into_iter().for_each(|id| self.resync(board, id));
        by_route
    }

    pub(super) fn resync_topic(self: &Arc<Self>, board: &mut Board, topic: &Topic) {
        let routes = board.topics.get(topic).map(|registration| registration.routes.clone());
        routes.into_iter().flatten().for_each(|id| self.resync(board, id));
    }

    fn resync(self: &Arc<Self>, board: &mut Board, id: RouteId) {
        let Some(route) = board.routes.get_mut(&id) else { return };
        if route.spec.window.is_some() {
            return self.reread_shared(route);
        }
        route.shared = None;
        let (channel, gap, mut waiting) = (route.spec.channel.clone(), [route.spec.gap()], Vec::new());
        for (id, subscriber) in &mut route.subscribers {
            match &mut subscriber.phase {
                Phase::Waiting => {}
                // It is finished first, so that snapshots get through however often this happens.
                Phase::Holding(held) => held.spoil(),
                Phase::Live if board.clients[id].subscriptions[&channel].has_snapshots => {
                    subscriber.phase = Phase::Waiting;
                    waiting.push(id.clone());
                }
                Phase::Live => subscriber.outbox.push(&gap),
            }
        }
        waiting.iter().for_each(|id| self.line_up(board, id, &channel));
    }
}

impl Delivery {
    fn add(&mut self, notice: Notice, is_late: bool) {
        match notice {
            Notice::Change(change, _) if is_late => _ = self.resyncs.insert(Some(change.topic.clone())),
            Notice::Change(change, targets) => self.changes.push((change, targets)),
            Notice::Resync(topic) => _ = self.resyncs.insert(topic),
            Notice::Rejection(rejection) => self.rejections.push(rejection),
        }
    }
}
