//! Shows transient events to the workers in front of the transport manager.

use futures_util::FutureExt;
use nexxus_core::Change;
use nexxus_core::message::{Announcement, Message};

use crate::custom::{EventWorker, Flow, Worker, in_order_per_key};
use crate::stage::Turn;

type Workers = [Worker<dyn EventWorker>];

/// Takes the events that a worker wants out of `announcements`, so that the rest need not wait for it.
pub(super) fn take_events(workers: &Workers, announcements: &mut Vec<Announcement>) -> Vec<Announcement> {
    if workers.is_empty() {
        return Vec::new();
    }
    let is_wanted = |event: &Change| workers.iter().any(|worker| worker.runner.wants(&event.model));
    announcements.extract_if(.., |announcement| event_of(announcement).is_some_and(is_wanted)).collect()
}

/// The events that pass, and a resync for each model of which one was lost to a failure.
pub(super) async fn screen(turn: &Turn, workers: &Workers, events: Vec<Announcement>) -> Vec<Announcement> {
    let flows = in_order_per_key(
        &events,
        |announcement| event_of(announcement).map(|event| (&event.topic, &event.id)),
        |announcement| pass_through(workers, announcement).boxed(),
    );
    let flows = flows.await;
    let (mut passed, mut failed, mut first_cause) = (Vec::new(), Vec::new(), None);
    for (event, flow) in events.into_iter().zip(flows) {
        match flow {
            Ok(Flow::Pass) => passed.push(event),
            Ok(Flow::Drop) => {}
            Err(cause) => {
                passed.extend(event_of(&event).map(|event| Announcement::Resync(event.topic.clone())));
                failed.push(event);
                first_cause.get_or_insert(cause);
            }
        }
    }
    if let Some(cause) = first_cause {
        let body = Message::Announcements(turn.fence, failed).encode(usize::MAX).concat();
        // The gap has been owned up to, so the letter is not worth holding the partition for.
        if let Err(error) = turn.keep_dead_letter(&body, &cause).await {
            tracing::warn!(%error, cause, "could not keep a dead letter of transient events");
        }
    }
    passed.dedup_by(|one, next| matches!(one, Announcement::Resync(_)) && one == next);
    passed
}

async fn pass_through(workers: &Workers, announcement: &Announcement) -> Result<Flow, String> {
    let Some(event) = event_of(announcement) else { return Ok(Flow::Pass) };
    for Worker { runner, code } in workers {
        if runner.wants(&event.model) && runner.run(|| code.screen(event)).await? == Flow::Drop {
            return Ok(Flow::Drop);
        }
    }
    Ok(Flow::Pass)
}

fn event_of(announcement: &Announcement) -> Option<&Change> {
    match announcement {
        Announcement::Change(change) if change.transient => Some(change),
        _ => None,
    }
}
