//! Turns queued writes into stored objects and announced changes.
//!
//! Invariant: a write is acknowledged only after it is stored, announced and given its receipt. A crash in
//! between brings it back, and its record's journal then has it told again instead of applied again.

mod fold;
mod journal;
mod round;
mod screen;
mod tell;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use nexxus_backend::retry::Backoff;
use nexxus_backend::{Backend, Role};
use nexxus_core::Write;
use nexxus_core::message::{Message, Unreadable};
use tokio_util::sync::CancellationToken;

use self::journal::Producers;
use self::round::{Done, Fault};
use crate::Extensions;
use crate::custom::SideEffects;
use crate::stage::{self, Stage, Turn, TurnOver};

/// Applies the writes of this node's partitions until `drain`, and then finishes the batches in hand.
pub async fn run_writer(backend: Arc<Backend>, extensions: Arc<Extensions>, drain: CancellationToken) {
    let side_effects = Arc::new(SideEffects::new(&backend, &extensions, &drain));
    let shared = side_effects.clone();
    let writer = move || Writer {
        producers: Producers::default(),
        extensions: extensions.clone(),
        side_effects: shared.clone(),
    };
    tokio::join!(stage::run(backend, drain, writer), side_effects.run());
}

struct Writer {
    extensions: Arc<Extensions>,
    side_effects: Arc<SideEffects>,
    producers: Producers,
}

impl Stage for Writer {
    const ROLE: Role = Role::Writer;

    async fn handle(
        &mut self,
        turn: &mut Turn,
        messages: Vec<Result<Message, Unreadable>>,
    ) -> Result<(), TurnOver> {
        let mut writes = Vec::new();
        for message in messages {
            match message {
                Ok(Message::Writes(first)) if writes.is_empty() => writes = first,
                Ok(Message::Writes(mut more)) => writes.append(&mut more),
                other => turn.set_aside(other).await,
            }
        }
        self.producers.begin_batch(&writes);
        let workers = &self.extensions.before_writer;
        if !workers.is_empty() {
            screen::screen(&turn.backend, workers, &mut writes).await?;
        }

        // What is left to do, the earliest last.
        let (mut parts, mut unrecorded, mut backoff) = (vec![writes], Vec::new(), Backoff::default());
        while let Some(mut writes) = parts.pop() {
            if writes.is_empty() {
                continue;
            }
            let mut done = Done::default();
            let stored =
                AssertUnwindSafe(done.store(turn, &self.producers, &mut writes)).catch_unwind().await;
            match stored.unwrap_or_else(|_| Err(Fault::Hopeless("the writer panicked on it".to_owned()))) {
                Ok(()) => {
                    if !workers.is_empty() {
                        screen::set_failures_aside(turn, &writes, &mut done.outcomes).await;
                    }
                    done.tell(turn, &writes, &self.side_effects).await?;
                    unrecorded.append(&mut done.unrecorded);
                    parts.push(undecided(writes, &done));
                }
                Err(Fault::TurnOver(over)) => return Err(over),
                Err(Fault::Away(cause) | Fault::Hopeless(cause)) if !turn.may_return => {
                    done.announce(turn, &writes).await?;
                    return Err(TurnOver::because(cause));
                }
                Err(Fault::Away(cause)) => {
                    backoff.failed("store writes", cause).await;
                    parts.push(writes);
                }
                Err(Fault::Hopeless(_)) if writes.len() > 1 => {
                    parts.extend([writes.split_off(writes.len() / 2), writes]);
                }
                Err(Fault::Hopeless(cause)) => {
                    let body = Message::Writes(writes.clone()).encode(usize::MAX).concat();
                    // If the database refuses this too, the fault is not the write's.
                    if let Err(error) = turn.keep_dead_letter(&body, &cause).await {
                        backoff.failed("store writes", error).await;
                        parts.push(writes);
                    }
                }
            }
        }
        self.producers.end_batch(unrecorded);
        Ok(())
    }
}

/// The writes that a round had no room for.
fn undecided(writes: Vec<Write>, done: &Done) -> Vec<Write> {
    if done.outcomes.len() == writes.len() {
        return Vec::new();
    }
    let mut decided = done.outcomes.iter().map(|outcome| outcome.at).peekable();
    let is_left = |(at, write)| decided.next_if_eq(&at).is_none().then_some(write);
    writes.into_iter().enumerate().filter_map(is_left).collect()
}
