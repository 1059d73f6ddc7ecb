//! A result that a route keeps in memory for all its subscribers, so that they need no reads of their own.
//!
//! A live window always has one. Any other route has one while a crowd is asking for it.
//! It follows the route as a client would: read after registering, hold events meanwhile, apply them after.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nexxus_backend::retry::Backoff;
use nexxus_core::window::Window;
use nexxus_core::{Code, Error, Event, Object, ObjectId, Result};
use tokio::sync::{OwnedSemaphorePermit, watch};

use super::Hub;
use super::board::Board;
use super::held::Held;
use super::reader::{Reader, check_size};
use super::route::{Phase, Route, Spec, Subscriber};

/// This many snapshots of one route within [`CROWD_TIME`] make a crowd.
const CROWD: u32 = 4;
const CROWD_TIME: Duration = Duration::from_secs(10);
/// A crowd has gone once no snapshot has used its result for this long.
const CROWD_PAUSE: Duration = Duration::from_millis(500);
/// About what an object in memory takes besides its JSON.
const OBJECT_OVERHEAD_BYTES: usize = 500;

pub(super) struct Shared {
    content: Content,
    /// Tells a reading task whether it is still wanted.
    serial: u64,
    /// There while a task reads.
    reading: Option<Held>,
    /// Dropped when the first read ends.
    first_read: Option<watch::Sender<()>>,
    /// The content as snapshots take it, until it next changes.
    listing: Option<Arc<[Object]>>,
    /// Whether a snapshot has asked since the last look.
    was_asked: bool,
}

enum Content {
    Window(Window),
    Whole(HashMap<ObjectId, Object>),
    /// There is no memory to spare for it.
    Nothing,
}

/// Where a snapshot comes from.
pub(super) enum Offer {
    Listing(Arc<[Object]>),
    /// Ask again once this has closed.
    Soon(watch::Receiver<()>),
    Database,
}

impl Shared {
    /// Takes in events on the whole result. A window gives what they do to it.
    fn apply(&mut self, events: &[Event]) -> Vec<Event> {
        let mut told = Vec::new();
        match &mut self.content {
            Content::Window(window) => events.iter().for_each(|event| window.apply(event, &mut told)),
            Content::Whole(objects) => {
                for event in events {
                    if !objects.get(&event.id).is_some_and(|held| event.is_stale_for(held.version())) {
                        match event.object() {
                            Some(object) => objects.insert(event.id.clone(), object.clone()),
                            None => objects.remove(&event.id),
                        };
                    }
                }
            }
            Content::Nothing => {}
        }
        self.listing = None;
        told
    }

    fn is_in_demand(&mut self) -> bool {
        let is_being_sent = self.listing.as_ref().is_some_and(|listing| Arc::strong_count(listing) > 1);
        std::mem::take(&mut self.was_asked) || is_being_sent
    }

    fn needs_refill(&self) -> bool {
        matches!(&self.content, Content::Window(window) if window.needs_refill())
    }
}

impl Hub {
    /// Decides where a snapshot of `route` comes from. `is_new` says that this snapshot has not asked before.
    pub(super) fn offer(self: &Arc<Self>, route: &mut Route, serial: u64, is_new: bool) -> Result<Offer> {
        let recent = route.demand.filter(|(since, _)| since.elapsed() < CROWD_TIME);
        let (since, count) = recent.unwrap_or((Instant::now(), 0));
        route.demand = Some((since, count + u32::from(is_new)));
        if route.shared.is_none() {
            let content = match &route.spec.window {
                Some((sort, size)) => Content::Window(Window::new(sort.clone(), *size)),
                None if count >= CROWD || !is_new => Content::Nothing,
                None => return Ok(Offer::Database),
            };
            let (reading, first_read) = (Some(Held::default()), Some(watch::Sender::new(())));
            route.shared = Some(Box::new(Shared {
                content,
                serial,
                reading,
                first_read,
                listing: None,
                was_asked: true,
            }));
            self.backend.spawn(self.clone().read_shared(route.spec.clone(), serial));
        }
        let shared = route.shared.as_mut().expect("it was just made");
        shared.was_asked = true;
        let listing = match (&shared.first_read, &shared.content) {
            (Some(first_read), _) => return Ok(Offer::Soon(first_read.subscribe())),
            (None, Content::Nothing) => return Ok(Offer::Database),
            (None, Content::Window(window)) => shared.listing.get_or_insert_with(|| window.visible().into()),
            (None, Content::Whole(objects)) => {
                check_size(objects.len(), &self.backend.limits)?;
                shared.listing.get_or_insert_with(|| objects.values().cloned().collect())
            }
        };
        Ok(Offer::Listing(listing.clone()))
    }

    /// Passes events to the route's shared result, if it has one. A window then tells the subscribers itself.
    pub(super) fn feed_shared(self: &Arc<Self>, route: &mut Route, events: &[Event]) {
        let Some(shared) = &mut route.shared else { return };
        match &mut shared.reading {
            Some(held) if held.bytes() > self.held_bytes_max() => held.spoil(),
            Some(held) => held.extend(events),
            None => {
                let told = shared.apply(events);
                if shared.needs_refill() {
                    self.reread_shared(route);
                }
                self.tell(route, &told);
            }
        }
    }

    /// Has the route's window read again. Its subscribers are then told the difference.
    pub(super) fn reread_shared(self: &Arc<Self>, route: &mut Route) {
        let Some(shared) = &mut route.shared else { return };
        if shared.reading.is_none() {
            self.backend.spawn(self.clone().read_shared(route.spec.clone(), shared.serial));
        }
        shared.reading.get_or_insert_default().spoil();
    }

    async fn read_shared(self: Arc<Self>, spec: Arc<Spec>, serial: u64) {
        let (mut backoff, mut memory) = (Backoff::default(), Vec::new());
        loop {
            self.registered(spec.id).await;
            let count = {
                let mut board = self.board.lock();
                let Some(shared) = wanted(&mut board, &spec, serial).and_then(|route| route.shared.as_mut())
                else {
                    return;
                };
                shared.reading = Some(Held::default());
                if let Content::Window(window) = &shared.content { window.capacity() } else { 0 }
            };
            let read = match &spec.window {
                Some((sort, _)) => self.read_first(&spec, sort, count).await.map(Some),
                None => self.read_whole(&spec, &mut memory).await,
            };
            match read {
                Err(error) if error.code == Code::Unavailable => backoff.failed("read a result", error).await,
                Err(error) => return self.fail_shared(&spec, serial, &error),
                Ok(objects) => {
                    if self.fill_shared(&spec, serial, objects) {
                        break;
                    }
                }
            }
        }
        if spec.window.is_none() {
            self.outlast_crowd(&spec, serial).await;
        }
    }

    /// Drops a whole result once its crowd has gone, or after [`CROWD_TIME`]: its growth is not counted as memory.
    async fn outlast_crowd(&self, spec: &Spec, serial: u64) {
        let began = Instant::now();
        loop {
            tokio::time::sleep(CROWD_PAUSE).await;
            let mut board = self.board.lock();
            let Some(route) = wanted(&mut board, spec, serial) else { return };
            if route.shared.take_if(|shared| !shared.is_in_demand() || began.elapsed() > CROWD_TIME).is_some()
            {
                return;
            }
        }
    }

    /// The whole result, if the node has the memory for it.
    async fn read_whole(
        &self,
        spec: &Arc<Spec>,
        memory: &mut Vec<OwnedSemaphorePermit>,
    ) -> Result<Option<Vec<Object>>> {
        memory.clear();
        let (mut reader, mut objects) = (Reader::new(spec.clone()), Vec::new());
        while !reader.is_done() {
            let page = reader.next_page(self).await?;
            let bytes: usize = page.iter().map(|object| object.json().len() + OBJECT_OVERHEAD_BYTES).sum();
            match self.shared_bytes.clone().try_acquire_many_owned(u32::try_from(bytes).unwrap_or(u32::MAX)) {
                Ok(permit) => memory.push(permit),
                Err(_) => {
                    memory.clear();
                    return Ok(None);
                }
            }
            objects.extend(page);
        }
        Ok(Some(objects))
    }

    /// Takes in a read, and says whether no other is needed.
    fn fill_shared(&self, spec: &Spec, serial: u64, objects: Option<Vec<Object>>) -> bool {
        let mut board = self.board.lock();
        let Some(route) = wanted(&mut board, spec, serial) else { return true };
        let shared = route.shared.as_mut().expect("a wanted route has a shared result");
        let mut held = shared.reading.replace(Held::default()).unwrap_or_default();
        let mut told = Vec::new();
        match (&mut shared.content, objects) {
            (Content::Window(window), objects) => window.fill(objects.unwrap_or_default(), &mut told),
            (_, Some(_)) if held.is_spoilt() => return false,
            (content, Some(objects)) => {
                *content =
                    Content::Whole(objects.into_iter().map(|object| (object.id().clone(), object)).collect());
            }
            (content, None) => *content = Content::Nothing,
        }
        told.append(&mut shared.apply(&held.take(usize::MAX)));
        let is_complete = !held.is_spoilt() && !shared.needs_refill();
        shared.first_read = None;
        shared.reading.take_if(|_| is_complete);
        self.tell(route, &told);
        is_complete
    }

    /// Ends the subscriptions that depend on a read which will never succeed.
    fn fail_shared(&self, spec: &Spec, serial: u64, error: &Error) {
        let mut board = self.board.lock();
        let Some(route) = wanted(&mut board, spec, serial) else { return };
        route.shared = None;
        let depends = |(_, subscriber): &(_, &Subscriber)| {
            spec.window.is_some() || matches!(subscriber.phase, Phase::Waiting)
        };
        let ended: Vec<_> = route.subscribers.iter().filter(depends).map(|(id, _)| id.clone()).collect();
        for id in ended {
            if board.clients[&id].subscriptions[&spec.channel].has_snapshots {
                self.end(&mut board, &id, &spec.channel, error.clone());
            }
        }
    }

    fn tell(&self, route: &mut Route, events: &[Event]) {
        let chunks = route.spec.encode(events);
        self.backend.stats.frames_sent.add(route.tell(events, &chunks, self.held_bytes_max()));
    }
}

/// The route, if its shared result is still the one that `serial` names.
fn wanted<'a>(board: &'a mut Board, spec: &Spec, serial: u64) -> Option<&'a mut Route> {
    board
        .routes
        .get_mut(&spec.id)
        .filter(|route| route.shared.as_ref().is_some_and(|shared| shared.serial == serial))
}
