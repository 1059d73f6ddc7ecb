//! Subscribers that listen in the background, with every delivery going through the checker.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::checker::{Checker, Order};
use crate::row::marks_in;
use crate::systems::Server;
use crate::wire::{Sender, Socket, excerpt, has};

/// Below the smallest listen queue among the servers.
const CONNECTING_MAX: usize = 50;
/// With no message for this long, what is still due counts as lost.
const SILENCE_MAX: Duration = Duration::from_secs(30);
/// Time for a double to show up behind the last delivery.
const AFTERMATH: Duration = Duration::from_millis(50);

pub struct Audience {
    pub room: String,
    senders: Vec<Sender>,
    shared: Rc<Shared>,
    _listeners: JoinSet<()>,
}

struct Shared {
    state: RefCell<State>,
    changed: Notify,
}

struct State {
    checker: Checker,
    /// Waiters are woken only at or below this many outstanding deliveries.
    wake_at: u64,
    /// Kept only for a lone subscriber.
    arrivals: Option<Vec<(u64, Instant)>>,
    snapshots_due: u64,
    messages: u64,
    failure: Option<anyhow::Error>,
}

impl Audience {
    /// Subscribes `size` connections to a new room.
    pub async fn gather(server: &dyn Server, size: u64, order: Order) -> Result<Self> {
        let room: String = std::iter::repeat_with(fastrand::lowercase).take(6).collect();
        let state = State {
            checker: Checker::new(size as usize, order),
            wake_at: 0,
            arrivals: (size == 1).then(Vec::new),
            snapshots_due: 0,
            messages: 0,
            failure: None,
        };
        let shared = Rc::new(Shared { state: RefCell::new(state), changed: Notify::new() });
        let (mut senders, mut listeners) = (Vec::new(), JoinSet::new());
        let subscribe = |index| server.subscribe(index, &room);
        let mut sockets = stream::iter(0..size as usize).map(subscribe).buffered(CONNECTING_MAX);
        while let Some(socket) = sockets.try_next().await.context("subscribing")? {
            let index = senders.len();
            senders.push(socket.sender());
            listeners.spawn_local(shared.clone().listen(index, socket));
        }
        drop(sockets);
        Ok(Self { room, senders, shared, _listeners: listeners })
    }

    pub fn next_mark(&self) -> u64 {
        self.shared.state.borrow().checker.next_mark()
    }

    /// Call this before the write is sent, since its deliveries may overtake its answer.
    pub fn expect(&self, marks: impl IntoIterator<Item = u64>) {
        let checker = &mut self.shared.state.borrow_mut().checker;
        marks.into_iter().for_each(|mark| checker.expect(mark));
    }

    /// Waits until at most `backlog` deliveries are outstanding.
    pub async fn caught_up_to(&self, backlog: u64) -> Result<()> {
        self.shared.state.borrow_mut().wake_at = backlog;
        if !self.falls_to(backlog, |state| state.checker.outstanding()).await? {
            self.shared.state.borrow().checker.complete()?;
        }
        Ok(())
    }

    /// Has the first `count` subscribers send `subscribe` too, and waits for all of their snapshots.
    pub async fn take_snapshots(&self, count: u64, subscribe: &str) -> Result<()> {
        self.shared.state.borrow_mut().snapshots_due = count;
        for sender in &self.senders[..count as usize] {
            sender.send(subscribe).await?;
        }
        self.falls_to(0, |state| state.snapshots_due).await?.then_some(()).context("a snapshot never ended")
    }

    /// When each write reached a lone subscriber, since the last call.
    pub fn take_arrivals(&self) -> Vec<(u64, Instant)> {
        self.shared.state.borrow_mut().arrivals.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Fails unless every subscriber got every write, and nothing after them.
    pub async fn finish(self) -> Result<()> {
        self.caught_up_to(0).await?;
        sleep(AFTERMATH).await;
        self.caught_up_to(0).await
    }

    /// Waits for `count` to fall to `goal`. False if the server goes silent first.
    async fn falls_to(&self, goal: u64, count: fn(&State) -> u64) -> Result<bool> {
        loop {
            if let Some(failure) = self.shared.state.borrow_mut().failure.take() {
                return Err(failure);
            }
            if count(&self.shared.state.borrow()) <= goal {
                return Ok(true);
            }
            let messages = self.shared.state.borrow().messages;
            let is_silent = timeout(SILENCE_MAX, self.shared.changed.notified()).await.is_err();
            if is_silent && self.shared.state.borrow().messages == messages {
                return Ok(false);
            }
        }
    }
}

impl Shared {
    async fn listen(self: Rc<Self>, index: usize, mut socket: Socket) {
        let error = loop {
            if let Err(error) = socket.receive(|message| self.hear(index, message)).await {
                break error;
            }
        };
        self.state.borrow_mut().failure.get_or_insert(anyhow!("{error:#} (connection {index})"));
        self.changed.notify_waiters();
    }

    fn hear(&self, index: usize, message: &[u8]) -> Result<()> {
        let state = &mut *self.state.borrow_mut();
        state.messages += 1;
        ensure!(!message.starts_with(br#"{"event":"error""#), "the server sent {}", excerpt(message));
        if state.snapshots_due > 0 {
            if has(message, r#""done":true"#) {
                state.snapshots_due -= 1;
                self.changed.notify_waiters();
            }
            return Ok(());
        }
        for mark in marks_in(message) {
            state.checker.record(index, mark).with_context(|| format!("in {}", excerpt(message)))?;
            if let Some(arrivals) = &mut state.arrivals {
                arrivals.push((mark, Instant::now()));
            }
        }
        if state.checker.outstanding() <= state.wake_at {
            self.changed.notify_waiters();
        }
        Ok(())
    }
}
