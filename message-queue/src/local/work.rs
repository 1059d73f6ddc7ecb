//! Work queues within the process.

use std::collections::VecDeque;
use std::sync::Arc;

use async_trait::async_trait;
use nexxus_core::message::{Message, Unreadable};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedMutexGuard, oneshot};

use super::journal::{Journal, Row};
use super::load::Load;
use crate::bounds::{QUEUE_BYTES_MAX, QUEUE_MESSAGES_MAX};
use crate::{Batch, Consumer, Error, Result};

/// Past this backlog, a journaled message is kept on disk alone.
const CACHED_BYTES_MAX: usize = 2 << 20;
const BATCH_BYTES_MAX: usize = 16 << 20;

pub(super) enum Body {
    /// Given out once. Its publisher waits for the acknowledgement.
    Awaited(Message, oneshot::Sender<()>),
    /// Kept in memory until it is acknowledged.
    Plain(Message),
    /// Kept in the journal until it is acknowledged, and perhaps in memory until it is given out.
    Journaled(Row, Option<Result<Message, Unreadable>>),
}

pub(super) struct WorkQueue {
    pub name: String,
    state: Mutex<State>,
    arrived: Notify,
    turn: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<(Body, Load)>,
    /// Counts a message from before it is journaled until it is acknowledged.
    load: Load,
}

impl WorkQueue {
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), state: Mutex::default(), arrived: Notify::new(), turn: Arc::default() }
    }

    pub fn depth(&self) -> u64 {
        self.state.lock().waiting.len() as u64
    }

    pub fn push(&self, body: Body, load: Load) -> Result<()> {
        self.reserve(load)?;
        self.fill(body, load);
        Ok(())
    }

    /// Adds a message that the journal kept from an earlier run, whatever the bounds.
    pub fn restore(&self, row: Row, load: Load) {
        self.state.lock().load += load;
        self.fill(Body::Journaled(row, None), load);
    }

    /// Makes room for a message, which [`Self::fill`] takes or [`Self::release`] gives back.
    pub fn reserve(&self, load: Load) -> Result<()> {
        let mut state = self.state.lock();
        if state.load.messages >= QUEUE_MESSAGES_MAX || state.load.bytes >= QUEUE_BYTES_MAX {
            return Err(Error::Full(format!("the queue `{}` is full", self.name)));
        }
        state.load += load;
        Ok(())
    }

    pub fn release(&self, load: Load) {
        self.state.lock().load -= load;
    }

    pub fn fill(&self, mut body: Body, load: Load) {
        let mut state = self.state.lock();
        if let Body::Journaled(_, cached) = &mut body
            && state.load.bytes > CACHED_BYTES_MAX
        {
            *cached = None;
        }
        state.waiting.push_back((body, load));
        drop(state);
        self.arrived.notify_one();
    }
}

pub(super) struct LocalConsumer {
    queue: Arc<WorkQueue>,
    journal: Journal,
    turn: Option<OwnedMutexGuard<()>>,
    /// What has been given out and not acknowledged.
    confirms: Vec<oneshot::Sender<()>>,
    returnable: Vec<(Body, Load)>,
    load: Load,
}

impl LocalConsumer {
    pub fn new(queue: Arc<WorkQueue>, journal: Journal) -> Self {
        Self {
            queue,
            journal,
            turn: None,
            confirms: Vec::new(),
            returnable: Vec::new(),
            load: Load::default(),
        }
    }

    /// Takes the longest run at the front that is in memory and alike in whether it may return.
    fn take(&mut self, items_max: usize) -> Option<Batch> {
        let mut state = self.queue.state.lock();
        let may_return = !matches!(state.waiting.front()?.0, Body::Awaited(..));
        let (mut messages, mut items, mut bytes) = (Vec::new(), 0, 0);
        while let Some((body, load)) = state.waiting.pop_front_if(|(body, _)| match body {
            Body::Awaited(..) => !may_return,
            Body::Plain(_) | Body::Journaled(_, Some(_)) => may_return,
            Body::Journaled(_, None) => false,
        }) {
            let message = match body {
                Body::Awaited(message, confirm) => {
                    self.confirms.push(confirm);
                    Some(Ok(message))
                }
                Body::Plain(message) => {
                    self.returnable.push((Body::Plain(message.clone()), load));
                    Some(Ok(message))
                }
                Body::Journaled(row, message) => {
                    self.returnable.push((Body::Journaled(row, None), load));
                    message
                }
            };
            self.load += load;
            items += message.iter().flatten().next().map_or(1, Message::items);
            bytes += load.bytes;
            messages.extend(message);
            if items >= items_max || bytes >= BATCH_BYTES_MAX {
                break;
            }
        }
        (!messages.is_empty()).then_some(Batch { messages, may_return })
    }

    /// The rows at the front that are on disk alone, as many as are worth holding in memory.
    fn rows_to_read(&self) -> Vec<Row> {
        let (state, mut rows, mut bytes) = (self.queue.state.lock(), Vec::new(), 0);
        for (body, load) in &state.waiting {
            match body {
                Body::Journaled(row, None) if bytes < CACHED_BYTES_MAX => rows.push(*row),
                _ => break,
            }
            bytes += load.bytes;
        }
        rows
    }
}

#[async_trait]
impl Consumer for LocalConsumer {
    async fn next(&mut self, items_max: usize) -> Result<Batch> {
        if self.turn.is_none() {
            self.turn = Some(self.queue.turn.clone().lock_owned().await);
        }
        loop {
            if let Some(batch) = self.take(items_max) {
                return Ok(batch);
            }
            let rows = self.rows_to_read();
            if rows.is_empty() {
                self.queue.arrived.notified().await;
                continue;
            }
            // Only the holder changes the front, so the same rows are still there afterwards.
            let messages = self.journal.read(rows).await?;
            for ((body, _), message) in self.queue.state.lock().waiting.iter_mut().zip(messages) {
                if let Body::Journaled(_, cached) = body {
                    *cached = Some(message);
                }
            }
        }
    }

    async fn ack(&mut self) -> Result<()> {
        self.queue.release(std::mem::take(&mut self.load));
        for confirm in self.confirms.drain(..) {
            _ = confirm.send(());
        }
        let journaled = |(body, _)| if let Body::Journaled(row, _) = body { Some(row) } else { None };
        let rows: Vec<Row> = self.returnable.drain(..).filter_map(journaled).collect();
        if !rows.is_empty() {
            self.journal.remove(rows).await;
        }
        Ok(())
    }

    async fn verify(&mut self) -> Result<()> {
        Ok(())
    }
}

impl Drop for LocalConsumer {
    fn drop(&mut self) {
        let mut state = self.queue.state.lock();
        state.load -= self.load;
        for (body, load) in self.returnable.drain(..).rev() {
            state.load += load;
            state.waiting.push_front((body, load));
        }
    }
}
