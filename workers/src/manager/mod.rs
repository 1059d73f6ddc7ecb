//! The transport manager: matches changes to routes, and sends each node one message for a whole batch.
//!
//! Invariant: routes are read after the batch is in hand. A route that was registered before its snapshot was read
//! therefore gets every change that the snapshot could have missed.

mod routes;
mod screen;

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use futures_util::future::{join_all, try_join_all};
use nexxus_backend::retry::persistently;
use nexxus_backend::{Backend, Role};
use nexxus_core::message::{Announcement, Message, Notice, Rejection, Unreadable};
use nexxus_core::{Change, NodeId, Topic};
use tokio_util::sync::CancellationToken;

use self::routes::{Routes, Topics};
use crate::Extensions;
use crate::stage::{self, Stage, Turn, TurnOver};

/// Routes the changes of this node's partitions until `drain`, and then finishes the batches in hand.
pub async fn run_transport_manager(
    backend: Arc<Backend>,
    extensions: Arc<Extensions>,
    drain: CancellationToken,
) {
    let topics = Arc::<Topics>::default();
    backend.spawn(topics.clone().keep_tidy());
    let manager =
        move || Manager { topics: topics.clone(), extensions: extensions.clone(), writer_epoch: None };
    stage::run(backend, drain, manager).await;
}

struct Manager {
    topics: Arc<Topics>,
    extensions: Arc<Extensions>,
    /// The latest turn of this partition's writer; unknown until the first batch.
    writer_epoch: Option<u64>,
}

type Mailbag = HashMap<NodeId, Vec<Notice>>;

impl Stage for Manager {
    const ROLE: Role = Role::TransportManager;

    async fn handle(
        &mut self,
        turn: &mut Turn,
        messages: Vec<Result<Message, Unreadable>>,
    ) -> Result<(), TurnOver> {
        let mut writer_epoch = match self.writer_epoch {
            Some(epoch) => epoch,
            None => begin(turn).await?,
        };
        turn.check_if_due().await?;
        let mut announcements = Vec::new();
        for message in messages {
            match message {
                Ok(Message::Announcements(fence, late)) if fence.epoch < writer_epoch => {
                    announcements.extend(late.into_iter().map(distrust));
                    announcements.dedup();
                }
                Ok(Message::Announcements(fence, mut more)) => {
                    writer_epoch = fence.epoch;
                    announcements.append(&mut more);
                }
                other => {
                    self.screen_and_route(turn, std::mem::take(&mut announcements)).await?;
                    turn.set_aside(other).await;
                    broadcast(turn, vec![Notice::Resync(None)]).await?;
                }
            }
        }
        self.writer_epoch = Some(writer_epoch);
        self.screen_and_route(turn, announcements).await
    }
}

impl Manager {
    async fn screen_and_route(&self, turn: &Turn, mut all: Vec<Announcement>) -> Result<(), TurnOver> {
        let workers = &self.extensions.before_manager;
        let events = screen::take_events(workers, &mut all);
        self.route(turn, all).await?;
        if events.is_empty() {
            return Ok(());
        }
        self.route(turn, screen::screen(turn, workers, events).await).await
    }

    async fn route(&self, turn: &Turn, announcements: Vec<Announcement>) -> Result<(), TurnOver> {
        let (backend, in_hand_at) = (&*turn.backend, Instant::now());
        let mut mailbag = Mailbag::default();
        let mut rejections = Vec::new();
        for run in announcements.chunk_by(|one, next| topic_of(one) == topic_of(next)) {
            let routes = match topic_of(&run[0]) {
                Some(topic) => Some(self.topics.as_of(&*backend.store, topic, in_hand_at).await),
                None => None,
            };
            for announcement in run {
                match (announcement, &routes) {
                    (Announcement::Change(change), Some(routes)) => {
                        tracing::debug!(writeId = %change.write_id, "routing a change");
                        backend.stats.changes_routed.add(1);
                        address(change, routes, &mut mailbag);
                    }
                    (Announcement::Resync(topic), Some(routes)) => routes.nodes().for_each(|node| {
                        mailbag.entry(node.clone()).or_default().push(Notice::Resync(Some(topic.clone())));
                    }),
                    (Announcement::Rejection(rejection), _) => rejections.push(rejection),
                    (_, None) => unreachable!("changes and resyncs have a topic"),
                }
            }
        }
        address_rejections(backend, rejections, &mut mailbag).await;
        let sends = mailbag.into_iter().map(|(node, notices)| async move {
            let message = Message::Notices(turn.fence, notices);
            turn.pass_on(|| backend.queue.send(&node, message.clone())).await
        });
        try_join_all(sends).await.map(drop)
    }
}

/// Tells every node of this turn before anything else, and gives the writer's latest epoch.
async fn begin(turn: &Turn) -> Result<u64, TurnOver> {
    broadcast(turn, Vec::new()).await?;
    let partition = turn.fence.partition;
    Ok(persistently("read the writer's epoch", || turn.epochs.latest(Role::Writer, partition..partition + 1))
        .await[0])
}

async fn broadcast(turn: &Turn, notices: Vec<Notice>) -> Result<(), TurnOver> {
    turn.pass_on(|| turn.backend.queue.broadcast(Message::Notices(turn.fence, notices.clone()))).await
}

/// A change from an earlier turn may be out of order, or the only word of its write. A snapshot is right either way.
fn distrust(announcement: Announcement) -> Announcement {
    match announcement {
        Announcement::Change(change) => Announcement::Resync(change.topic.clone()),
        other => other,
    }
}

fn topic_of(announcement: &Announcement) -> Option<&Topic> {
    match announcement {
        Announcement::Change(change) => Some(&change.topic),
        Announcement::Resync(topic) => Some(topic),
        Announcement::Rejection(_) => None,
    }
}

fn address(change: &Arc<Change>, routes: &Routes, mailbag: &mut Mailbag) {
    let mut by_node: Vec<(&NodeId, Vec<_>)> = Vec::new();
    for ((node, key), effect) in routes.touched(change) {
        match by_node.iter_mut().find(|(known, _)| *known == node) {
            Some((_, targets)) => targets.push((*key, effect)),
            None => by_node.push((node, vec![(*key, effect)])),
        }
    }
    let mut slim = change.clone();
    if !by_node.is_empty() && slim.before.is_some() {
        // The effects say all that a node needs to know of the object before.
        Arc::make_mut(&mut slim).before = None;
    }
    for (node, targets) in by_node {
        mailbag.entry(node.clone()).or_default().push(Notice::Change(slim.clone(), targets));
    }
}

async fn address_rejections(backend: &Backend, rejections: Vec<&Rejection>, mailbag: &mut Mailbag) {
    let mut by_device: HashMap<_, Vec<&Rejection>> = HashMap::default();
    for rejection in rejections {
        by_device.entry((&rejection.app, &rejection.device)).or_default().push(rejection);
    }
    let lookups = by_device.into_iter().map(|((app, device), rejections)| async move {
        (persistently("find a device", || backend.store.presence(app, device)).await, rejections)
    });
    for (presences, rejections) in join_all(lookups.collect::<Vec<_>>()).await {
        let nodes: foldhash::HashSet<NodeId> = presences.into_iter().map(|presence| presence.node).collect();
        for node in nodes {
            mailbag
                .entry(node)
                .or_default()
                .extend(rejections.iter().map(|one| Notice::Rejection((*one).clone())));
        }
    }
}
