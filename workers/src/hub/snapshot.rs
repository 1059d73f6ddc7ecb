//! Sends a connection its snapshots, one at a time and at the pace at which it reads.
//!
//! Invariant: the route is registered, then its events are held, then the result is read and sent, then the held
//! events follow. So each change is in the snapshot, after it, or both, and the client drops repeats by version.

use std::collections::VecDeque;
use std::sync::Arc;

use nexxus_backend::retry::Backoff;
use nexxus_core::frame::{self, SnapshotPage};
use nexxus_core::{Code, ConnectionId, Error, Object};

use super::Hub;
use super::board::Board;
use super::chunk::{CHUNK_BYTES, Chunk};
use super::outbox::{Close, GRACE, Outbox};
use super::reader::Reader;
use super::request::Have;
use super::route::{Phase, Route, Spec};
use super::shared::Offer;
use super::subscription::Subscription;

/// Why a snapshot stops early.
enum Stop {
    /// The subscription has ended, or has been started afresh.
    Unwanted,
    Refused(Error),
}

/// One snapshot on its way.
struct Snapshot {
    hub: Arc<Hub>,
    id: ConnectionId,
    outbox: Arc<Outbox>,
    spec: Arc<Spec>,
    serial: u64,
    /// What the client holds and has not been seen in the result yet; `None` if it gets everything.
    have: Option<Have>,
    is_first_page: bool,
}

impl Hub {
    /// Puts a waiting subscription in line for a snapshot.
    pub(super) fn line_up(self: &Arc<Self>, board: &mut Board, id: &ConnectionId, channel: &Arc<str>) {
        let Some(client) = board.clients.get_mut(id) else { return };
        let line = client.line.get_or_insert_with(|| {
            self.backend.spawn(self.clone().send_snapshots(id.clone()));
            VecDeque::new()
        });
        // Channels that have ended are left in line, so a client that keeps subscribing could fill it.
        if line.len() > 2 * client.subscriptions.len() {
            let mut kept = foldhash::HashSet::default();
            line.retain(|channel| client.subscriptions.contains_key(channel) && kept.insert(channel.clone()));
        }
        line.push_back(channel.clone());
    }

    async fn send_snapshots(self: Arc<Self>, id: ConnectionId) {
        while let Some(mut snapshot) = self.next_in_line(&id) {
            if let Err(Stop::Refused(error)) = snapshot.send().await {
                let mut board = self.board.lock();
                if snapshot.find(&mut board).is_ok() {
                    self.end(&mut board, &id, &snapshot.spec.channel, error);
                }
            }
        }
    }

    fn next_in_line(self: &Arc<Self>, id: &ConnectionId) -> Option<Snapshot> {
        let board = &mut *self.board.lock();
        let client = board.clients.get_mut(id)?;
        while let Some(channel) = client.line.as_mut()?.pop_front() {
            let Some(subscription) = client.subscriptions.get_mut(&channel) else { continue };
            let route = &board.routes[&subscription.route];
            if subscription.has_snapshots && matches!(route.subscribers[id].phase, Phase::Waiting) {
                return Some(Snapshot {
                    hub: self.clone(),
                    id: id.clone(),
                    outbox: client.outbox.clone(),
                    spec: route.spec.clone(),
                    serial: subscription.serial,
                    have: subscription.have.take(),
                    is_first_page: true,
                });
            }
        }
        client.line = None;
        None
    }
}

impl Snapshot {
    async fn send(&mut self) -> Result<(), Stop> {
        self.hub.registered(self.spec.id).await;
        self.room().await?;
        match self.hold().await? {
            Some(listing) => self.send_objects(&listing, true).await?,
            None => {
                let mut reader = Reader::new(self.spec.clone());
                while !reader.is_done() {
                    let page = self.read(&mut reader).await?;
                    self.send_objects(&page, reader.is_done()).await?;
                }
            }
        }
        self.release().await
    }

    /// Starts holding the route's events. Gives the result if the route has it in memory.
    async fn hold(&self) -> Result<Option<Arc<[Object]>>, Stop> {
        let mut is_new = true;
        loop {
            let mut first_read = {
                let mut board = self.hub.board.lock();
                let serial = board.next_serial();
                let (_, route) = self.find(&mut board)?;
                match self.hub.offer(route, serial, std::mem::take(&mut is_new)).map_err(Stop::Refused)? {
                    Offer::Soon(first_read) => first_read,
                    offer => {
                        *self.phase(route) = Phase::Holding(Box::default());
                        return Ok(if let Offer::Listing(listing) = offer { Some(listing) } else { None });
                    }
                }
            };
            _ = first_read.changed().await;
        }
    }

    async fn read(&self, reader: &mut Reader) -> Result<Vec<Object>, Stop> {
        let mut backoff = Backoff::default();
        loop {
            self.room().await?;
            match reader.next_page(&self.hub).await {
                Err(error) if error.code == Code::Unavailable => {
                    backoff.failed("read a snapshot", error).await
                }
                result => return result.map_err(Stop::Refused),
            }
        }
    }

    /// Sends those of `objects` that the client lacks.
    async fn send_objects(&mut self, objects: &[Object], is_last: bool) -> Result<(), Stop> {
        let (mut items, mut bytes) = (Vec::new(), 0);
        for object in objects {
            if self.have.as_mut().and_then(|have| have.remove(object.id().as_str())) == Some(object.version())
            {
                continue;
            }
            if bytes > 0 && bytes + object.json().len() > CHUNK_BYTES {
                self.send_page(&std::mem::take(&mut items), false).await?;
                bytes = 0;
            }
            bytes += object.json().len();
            items.push(object.clone());
        }
        if is_last || !items.is_empty() {
            self.send_page(&items, is_last).await?;
        }
        Ok(())
    }

    async fn send_page(&mut self, items: &[Object], done: bool) -> Result<(), Stop> {
        self.room().await?;
        let reset = std::mem::take(&mut self.is_first_page) && self.have.is_none();
        let mut removed: Vec<String> = self.have.take_if(|_| done).unwrap_or_default().into_keys().collect();
        removed.sort_unstable();
        let page =
            SnapshotPage { items, removed: &removed, reset, done, generation: &self.spec.generation() };
        let channel = &self.spec.channel;
        let chunk = Chunk::single(Some(channel), |out| frame::snapshot(out, channel, &page));

        let mut board = self.hub.board.lock();
        let (subscription, _) = self.find(&mut board)?;
        subscription.confirm(&self.outbox, channel);
        subscription.reference.take_if(|_| done);
        self.outbox.push_paced(&[chunk]);
        self.hub.backend.stats.frames_sent.add(1);
        Ok(())
    }

    /// Sends the held events, until none is left and the subscription is live.
    async fn release(&self) -> Result<(), Stop> {
        loop {
            {
                let mut board = self.hub.board.lock();
                let phase = self.phase(self.find(&mut board)?.1);
                let Phase::Holding(held) = phase else { return Err(Stop::Unwanted) };
                if held.is_spoilt() {
                    *phase = Phase::Waiting;
                    self.hub.line_up(&mut board, &self.id, &self.spec.channel);
                    return Ok(());
                }
                let events = held.take(CHUNK_BYTES);
                self.outbox.push_paced(&self.spec.encode(&events));
                self.hub.backend.stats.frames_sent.add(events.len());
                if held.bytes() == 0 {
                    *phase = Phase::Live;
                    return Ok(());
                }
            }
            self.room().await?;
        }
    }

    /// Waits for the client to read on. One that does not, while changes pile up for it, is closed.
    async fn room(&self) -> Result<(), Stop> {
        loop {
            let has_room = tokio::time::timeout(GRACE, self.outbox.room()).await.is_ok();
            let mut board = self.hub.board.lock();
            let phase = self.phase(self.find(&mut board)?.1);
            if has_room {
                return Ok(());
            }
            if matches!(phase, Phase::Holding(held) if held.bytes() > self.hub.backend.limits.max_unsent_bytes)
            {
                self.outbox.close(Close::TOO_SLOW);
            }
        }
    }

    fn find<'a>(&self, board: &'a mut Board) -> Result<(&'a mut Subscription, &'a mut Route), Stop> {
        let client = board.clients.get_mut(&self.id).filter(|client| !client.outbox.is_closed());
        let subscription = client.and_then(|client| client.subscriptions.get_mut(&self.spec.channel));
        let subscription = subscription.filter(|subscription| subscription.serial == self.serial);
        let route = board.routes.get_mut(&self.spec.id);
        subscription.map(|boxed| &mut **boxed).zip(route).ok_or(Stop::Unwanted)
    }

    fn phase<'a>(&self, route: &'a mut Route) -> &'a mut Phase {
        &mut route.subscribers.get_mut(&self.id).expect("a route knows its subscribers").phase
    }
}
