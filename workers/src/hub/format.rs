//! Passes one connection's frames through the worker in front of its transport.
//!
//! Invariant: every frame is sent, in order, or the connection is closed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use nexxus_backend::{Backend, clock};
use nexxus_core::digest;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::chunk::Chunk;
use super::outbox::{Close, Outbox, Outgoing};
use crate::Frame;
use crate::custom::{FrameWorker, Worker};

const FAILED: Close = Close { reason: "a frame could not be formatted", ..Close::OVERLOADED };
/// Every subscriber meets the same failure, again at each reconnect. It makes one letter in this time.
const LETTER_PERIOD_MICROS: i64 = 3_600_000_000;

pub(super) struct Formatter {
    backend: Arc<Backend>,
    worker: Arc<Worker<dyn FrameWorker>>,
    state: Mutex<State>,
}

enum State {
    Idle,
    /// In a task of its own, or a transport that is stuck on its socket would keep a place at the worker.
    Formatting(AbortOnDropHandle<Option<Vec<Chunk>>>),
    Failed,
}

impl Formatter {
    pub fn new(backend: &Arc<Backend>, worker: &Arc<Worker<dyn FrameWorker>>) -> Box<Self> {
        Box::new(Self { backend: backend.clone(), worker: worker.clone(), state: Mutex::new(State::Idle) })
    }

    /// [`Outbox::poll_take`], with the chunks formatted.
    pub fn poll_take(
        &self,
        outbox: &Outbox,
        cx: &mut Context<'_>,
        taken: &mut VecDeque<Chunk>,
    ) -> Poll<Outgoing> {
        let mut state = self.state.lock();
        loop {
            match &mut *state {
                State::Idle => {
                    let mut chunks = VecDeque::new();
                    let outgoing = ready!(outbox.poll_take(cx, &mut chunks));
                    if !matches!(outgoing, Outgoing::Chunks) {
                        return Poll::Ready(outgoing);
                    }
                    let task = tokio::spawn(format(self.backend.clone(), self.worker.clone(), chunks));
                    *state = State::Formatting(AbortOnDropHandle::new(task));
                }
                State::Formatting(task) => match ready!(task.poll_unpin(cx)) {
                    Ok(Some(chunks)) => {
                        taken.extend(chunks);
                        *state = State::Idle;
                        return Poll::Ready(Outgoing::Chunks);
                    }
                    _ => {
                        outbox.close(FAILED);
                        *state = State::Failed;
                    }
                },
                State::Failed => return Poll::Ready(Outgoing::Close(FAILED)),
            }
        }
    }
}

async fn format(
    backend: Arc<Backend>,
    worker: Arc<Worker<dyn FrameWorker>>,
    chunks: VecDeque<Chunk>,
) -> Option<Vec<Chunk>> {
    let mut formatted = Vec::with_capacity(chunks.len());
    for chunk in chunks {
        let mut payloads = Vec::new();
        for frame in Frame::all_of(&chunk) {
            match worker.runner.run(|| worker.code.format(&frame)).await {
                Ok(payload) => payloads.push(payload),
                Err(cause) => {
                    set_aside(&backend, worker.runner.name(), &frame, &cause).await;
                    return None;
                }
            }
        }
        formatted.push(chunk.formatted(&payloads));
    }
    Some(formatted)
}

async fn set_aside(backend: &Backend, worker: &str, frame: &Frame, cause: &str) {
    let period = clock::now_micros() / LETTER_PERIOD_MICROS * LETTER_PERIOD_MICROS;
    let name = (period, digest(&[worker, frame.event(), cause]) as u64);
    let queue = format!("worker.{worker}");
    if let Err(error) = backend.dead_letters.add_once(name, &queue, frame.json().as_bytes(), cause).await {
        tracing::warn!(%error, cause, "could not keep a dead letter of a frame");
    }
}
