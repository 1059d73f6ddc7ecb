//! Joins concurrent calls into shared requests. Nothing waits on a timer: a request takes what is there.
//!
//! Heavy calls have a lane of their own, so they never stand before light ones. Each call gets only the errors
//! of its own items and of the request as a whole.

use std::sync::Arc;

use futures_util::future::try_join_all;
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::client::{Client, TIMEOUT};
use crate::Result;

const HEAVY_BYTES: usize = 512 << 10;
/// A request takes no further call, and a call is split, at this size.
const REQUEST_BYTES: usize = 2 << 20;
/// Per lane. With more, calls would seldom meet.
const REQUESTS_IN_FLIGHT: usize = 2;
const WAITING_CALLS_MAX: usize = 1024;

/// One line of a request that can hold many.
pub(super) trait Part: Sized + Send + Sync + 'static {
    type Outcome: Send + 'static;

    /// About how many bytes it moves.
    fn weight(&self) -> usize;

    /// Sends `parts` together, and gives an outcome for each.
    fn send(
        client: &Client,
        parts: &[Self],
    ) -> impl Future<Output = Result<Vec<Result<Self::Outcome>>>> + Send;
}

struct Call<P: Part> {
    parts: Vec<P>,
    weight: usize,
    reply: oneshot::Sender<Result<Vec<P::Outcome>>>,
}

/// Its tasks end when it is dropped.
pub(super) struct Merger<P: Part> {
    client: Arc<Client>,
    light: mpsc::Sender<Call<P>>,
    heavy: mpsc::Sender<Call<P>>,
}

impl<P: Part> Merger<P> {
    pub fn start(client: &Arc<Client>) -> Self {
        let lane = || {
            let (sender, calls) = mpsc::channel(WAITING_CALLS_MAX);
            tokio::spawn(dispatch(client.clone(), calls));
            sender
        };
        Self { client: client.clone(), light: lane(), heavy: lane() }
    }

    pub async fn send(&self, parts: Vec<P>) -> Result<Vec<P::Outcome>> {
        let mut pieces: Vec<(Vec<P>, usize)> = Vec::new();
        for part in parts {
            let added = part.weight();
            match pieces.last_mut() {
                Some((parts, weight)) if *weight + added <= REQUEST_BYTES => {
                    parts.push(part);
                    *weight += added;
                }
                _ => pieces.push((vec![part], added)),
            }
        }
        let calls = try_join_all(pieces.into_iter().map(|(parts, weight)| self.call(parts, weight)));
        let outcomes = tokio::time::timeout(2 * TIMEOUT, calls).await;
        Ok(outcomes
            .map_err(|_| self.client.unavailable("too busy to take a request"))??
            .into_iter()
            .flatten()
            .collect())
    }

    async fn call(&self, parts: Vec<P>, weight: usize) -> Result<Vec<P::Outcome>> {
        let stopped = || self.client.unavailable("the client has stopped");
        let (reply, answer) = oneshot::channel();
        let lane = if weight < HEAVY_BYTES { &self.light } else { &self.heavy };
        lane.send(Call { parts, weight, reply }).await.map_err(|_| stopped())?;
        answer.await.map_err(|_| stopped())?
    }
}

async fn dispatch<P: Part>(client: Arc<Client>, mut calls: mpsc::Receiver<Call<P>>) {
    let flights = Arc::new(Semaphore::new(REQUESTS_IN_FLIGHT));
    while let (Ok(flight), Some(first)) = (flights.clone().acquire_owned().await, calls.recv().await) {
        let (mut group, mut weight, mut next) = (Vec::new(), 0, Some(first));
        while let Some(call) = next {
            if !call.reply.is_closed() {
                weight += call.weight;
                group.push(call);
            }
            next = if weight < REQUEST_BYTES { calls.try_recv().ok() } else { None };
        }
        if !group.is_empty() {
            let client = client.clone();
            tokio::spawn(async move {
                answer(&client, group).await;
                drop(flight);
            });
        }
    }
}

async fn answer<P: Part>(client: &Client, group: Vec<Call<P>>) {
    let (mut parts, mut replies) = (Vec::new(), Vec::new());
    for call in group {
        replies.push((call.parts.len(), call.reply));
        parts.extend(call.parts);
    }
    let mut outcomes = match P::send(client, &parts).await {
        Ok(outcomes) if outcomes.len() == parts.len() => Ok(outcomes.into_iter()),
        Ok(outcomes) => {
            Err(client.unavailable(format!("answered {} of {} items", outcomes.len(), parts.len())))
        }
        Err(error) => Err(error),
    };
    for (count, reply) in replies {
        _ = reply.send(match &mut outcomes {
            // All of a call's outcomes are taken first, since the second `collect` stops at an error.
            Ok(outcomes) => outcomes.take(count).collect::<Vec<_>>().into_iter().collect(),
            Err(error) => Err(error.clone()),
        });
    }
}
