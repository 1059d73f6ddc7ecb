//! What waits to be sent on one connection. Adding to it never waits, so a stalled client delays nobody.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use nexxus_backend::Stats;
use nexxus_core::{Code, Error};
use parking_lot::Mutex;

use super::chunk::{CHUNK_BYTES, Chunk};

/// One large batch can put a healthy client past the limit, so it has this long to get back under it.
pub(super) const GRACE: Duration = Duration::from_secs(2);
/// There is no grace at this many times the limit.
pub(super) const HARD_LIMIT_FACTOR: usize = 8;
/// How many chunks a transport takes at once; systems bound the pieces of one write.
pub(crate) const TAKE_CHUNKS_MAX: usize = 64;
const IDLE_CAPACITY: usize = 8;

/// Why the server ends a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Close {
    pub code: u16,
    pub reason: &'static str,
}

impl Close {
    pub const UNAUTHORIZED: Self =
        Self { code: 4001, reason: "the token is invalid or its session has ended" };
    pub const EXPIRED: Self = Self { code: 4002, reason: "the token has expired" };
    pub const TOO_SLOW: Self = Self { code: 4008, reason: "too far behind (max-unsent-bytes)" };
    pub const RESTARTING: Self = Self { code: 1012, reason: "the server is restarting" };
    pub const OVERLOADED: Self = Self { code: 1013, reason: "a service is away; try again later" };

    /// How a connection ends whose token was met with `error`.
    pub fn after(error: &Error) -> Self {
        match error.code {
            Code::TokenExpired => Self::EXPIRED,
            Code::Unavailable | Code::Internal | Code::RateLimited => Self::OVERLOADED,
            _ => Self::UNAUTHORIZED,
        }
    }
}

/// What a transport is to do next.
pub(crate) enum Outgoing {
    /// Send the chunks that were just taken.
    Chunks,
    /// Show that the link is alive.
    Heartbeat,
    Close(Close),
}

pub(crate) struct Outbox {
    state: Mutex<State>,
    bytes_max: usize,
    stats: Arc<Stats>,
}

#[derive(Default)]
struct State {
    /// Each with whether it is paced.
    chunks: VecDeque<(Chunk, bool)>,
    /// The bytes that came whether or not there was room. Only these count against the limit.
    pushed_bytes: usize,
    paced_bytes: usize,
    /// Rises each time that `pushed_bytes` crosses the limit, so it is odd while the client is behind.
    crossings: u32,
    is_heartbeat_due: bool,
    closed: Option<Close>,
    transport: Option<Waker>,
    pacer: Option<Waker>,
}

impl Outbox {
    pub(super) fn new(bytes_max: usize, stats: Arc<Stats>) -> Arc<Self> {
        Arc::new(Self { state: Mutex::default(), bytes_max, stats })
    }

    pub(crate) fn push(self: &Arc<Self>, chunks: &[Chunk]) {
        self.add(chunks, false);
    }

    /// Adds what was made only after [`Outbox::room`].
    pub(super) fn push_paced(self: &Arc<Self>, chunks: &[Chunk]) {
        self.add(chunks, true);
    }

    /// Waits until the transport has taken what was paced, or the connection is closed. One task may wait.
    pub(super) async fn room(&self) {
        std::future::poll_fn(|cx| {
            let mut state = self.state.lock();
            if state.paced_bytes < CHUNK_BYTES {
                return Poll::Ready(());
            }
            state.pacer = Some(cx.waker().clone());
            Poll::Pending
        })
        .await;
    }

    /// Takes back the frames of `channel` that have not gone yet.
    pub(super) fn recall(&self, channel: &str) {
        let mut state = self.state.lock();
        for (chunk, is_paced) in std::mem::take(&mut state.chunks) {
            if chunk.channel().is_some_and(|own| **own == *channel) {
                *state.bytes(is_paced) -= chunk.wire().len();
            } else {
                state.chunks.push_back((chunk, is_paced));
            }
        }
        self.shrunk(&mut state);
    }

    pub(super) fn beat(&self) {
        let mut state = self.state.lock();
        state.is_heartbeat_due = true;
        wake(&mut state.transport);
    }

    /// Ends the connection. The first cause stands, and no channel's frames go out after it.
    pub(crate) fn close(&self, close: Close) {
        let mut state = self.state.lock();
        if state.closed.is_some() {
            return;
        }
        if close == Close::TOO_SLOW {
            self.stats.slow_clients.add(1);
            state.chunks.clear();
        }
        state.chunks.retain(|(chunk, _)| chunk.channel().is_none());
        state.chunks.shrink_to_fit();
        state.pushed_bytes = state.chunks.iter().map(|(chunk, _)| chunk.wire().len()).sum();
        (state.paced_bytes, state.closed) = (0, Some(close));
        wake(&mut state.transport);
        wake(&mut state.pacer);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.state.lock().closed.is_some()
    }

    /// Moves about one chunk's worth of bytes to `taken`, or says what else to do.
    ///
    /// The task is woken for whatever comes after [`Poll::Pending`].
    pub(crate) fn poll_take(&self, cx: &mut Context<'_>, taken: &mut VecDeque<Chunk>) -> Poll<Outgoing> {
        let mut state = self.state.lock();
        if state.closed.is_none() && std::mem::take(&mut state.is_heartbeat_due) {
            return Poll::Ready(Outgoing::Heartbeat);
        }
        if state.chunks.is_empty() {
            if let Some(close) = state.closed {
                return Poll::Ready(Outgoing::Close(close));
            }
            if !state.transport.as_ref().is_some_and(|waker| waker.will_wake(cx.waker())) {
                state.transport = Some(cx.waker().clone());
            }
            return Poll::Pending;
        }
        let mut bytes = 0;
        while bytes < CHUNK_BYTES && taken.len() < TAKE_CHUNKS_MAX {
            let Some((chunk, is_paced)) = state.chunks.pop_front() else { break };
            bytes += chunk.wire().len();
            *state.bytes(is_paced) -= chunk.wire().len();
            taken.push_back(chunk);
        }
        self.shrunk(&mut state);
        Poll::Ready(Outgoing::Chunks)
    }

    fn add(self: &Arc<Self>, chunks: &[Chunk], is_paced: bool) {
        let mut state = self.state.lock();
        if state.closed.is_some() {
            return;
        }
        let backlog = state.pushed_bytes;
        for chunk in chunks {
            *state.bytes(is_paced) += chunk.wire().len();
            state.chunks.push_back((chunk.clone(), is_paced));
        }
        wake(&mut state.transport);
        if backlog > self.bytes_max * HARD_LIMIT_FACTOR {
            drop(state);
            self.close(Close::TOO_SLOW);
        } else if state.pushed_bytes > self.bytes_max && state.crossings.is_multiple_of(2) {
            state.crossings = state.crossings.wrapping_add(1);
            tokio::spawn(self.clone().close_if_still_behind(state.crossings));
        }
    }

    async fn close_if_still_behind(self: Arc<Self>, crossings: u32) {
        tokio::time::sleep(GRACE).await;
        if self.state.lock().crossings == crossings {
            self.close(Close::TOO_SLOW);
        }
    }

    fn shrunk(&self, state: &mut State) {
        if state.pushed_bytes <= self.bytes_max && !state.crossings.is_multiple_of(2) {
            state.crossings = state.crossings.wrapping_add(1);
        }
        if state.paced_bytes < CHUNK_BYTES {
            wake(&mut state.pacer);
        }
        if state.chunks.is_empty() && state.chunks.capacity() > IDLE_CAPACITY {
            state.chunks = VecDeque::new();
        }
    }
}

impl State {
    fn bytes(&mut self, is_paced: bool) -> &mut usize {
        if is_paced { &mut self.paced_bytes } else { &mut self.pushed_bytes }
    }
}

fn wake(waker: &mut Option<Waker>) {
    if let Some(waker) = waker.take() {
        waker.wake();
    }
}
