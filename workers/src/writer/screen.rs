//! Shows writes to the workers in front of the writer.
//!
//! A write that a worker fails on goes to its record as a refusal, and only then into a dead letter. So one that was
//! applied before a crash is never set aside as well, to take effect again when the letter is retried.

use std::borrow::Cow;
use std::sync::Arc;

use futures_util::FutureExt;
use nexxus_backend::retry::persistently;
use nexxus_backend::{Backend, Role, queues};
use nexxus_core::message::Message;
use nexxus_core::{Action, Code, Fields, Limits, Op, Patch, Result, Write, json};

use super::fold::Outcome;
use crate::custom::{Verdict, Worker, WriteWorker, in_order_per_key};
use crate::stage::{Turn, TurnOver};

/// Marks the refusal of a write that a worker failed on. Nothing else in the writer refuses with it.
const FAILED: Code = Code::Unavailable;

type Workers = [Worker<dyn WriteWorker>];

/// Enriches each write or gives it its refusal.
pub(super) async fn screen(
    backend: &Backend,
    workers: &Workers,
    writes: &mut [Write],
) -> Result<(), TurnOver> {
    let results = in_order_per_key(
        writes,
        |write| (&write.app, &write.model, &write.id),
        |write| pass_through(workers, write, &backend.limits).boxed(),
    );
    let results = results.await;
    for (write, result) in writes.iter_mut().zip(results) {
        match result {
            Ok(None) => {}
            Ok(Some(action)) => {
                // The write is about to forget which revision of its app the writer must have caught up with.
                if let Err(error) = backend.catalog.at_least(&write.app, write.app_revision).await
                    && error.code == Code::Unavailable
                {
                    return Err(TurnOver::because(error));
                }
                (write.action, write.app_revision) = (action, 0);
            }
            Err(error) => write.refusal = Some(Box::new(error)),
        }
    }
    Ok(())
}

/// Gives the write's new action, if it has one.
async fn pass_through(workers: &Workers, write: &Write, limits: &Limits) -> Result<Option<Action>> {
    let mut write = Cow::Borrowed(write);
    for Worker { runner, code } in workers {
        if !runner.wants(&write.model) {
            continue;
        }
        let check = || async {
            match code.check(&write).await? {
                Verdict::Reject(error) if error.code == FAILED => Err(error.into()),
                verdict => Ok(verdict),
            }
        };
        match runner.run(|| check().boxed()).await.map_err(|cause| FAILED.error(cause))? {
            Verdict::Accept => {}
            Verdict::Enrich(fields) => enrich(&mut write.to_mut().action, &fields, limits)?,
            Verdict::Reject(error) => return Err(error),
        }
    }
    Ok(if let Cow::Owned(write) = write { Some(write.action) } else { None })
}

fn enrich(action: &mut Action, fields: &Fields, limits: &Limits) -> Result<()> {
    // Read as a caller's would be: JSON that nests too deep could be stored, and never read again.
    let fields: Fields = json::parse(&serde_json::to_vec(fields).expect("JSON always serialises"), limits)?;
    match action {
        Action::Create(draft) | Action::Put(draft) => Arc::make_mut(&mut draft.fields).extend(fields),
        Action::Patch(patches) => {
            patches
                .extend(fields.into_iter().map(|(name, value)| Patch::new(Op::Replace, name, Some(value))));
        }
        _ => {}
    }
    Ok(())
}

/// Makes a dead letter of each write that a worker failed on, and leaves its receipt at `queued`.
pub(super) async fn set_failures_aside(turn: &Turn, writes: &[Write], outcomes: &mut [Outcome]) {
    let queue = queues::of(Role::Writer, turn.fence.partition);
    for outcome in outcomes {
        let failed =
            outcome.receipt.take_if(|receipt| receipt.error.as_ref().is_some_and(|e| e.code == FAILED));
        let Some(error) = failed.and_then(|receipt| receipt.error) else { continue };
        outcome.is_new = false;
        let write = &writes[outcome.at];
        let body = Message::Writes(vec![write.clone()]).encode(usize::MAX).concat();
        let name = (write.accepted_at_micros, write.stamp.producer.wrapping_add(write.stamp.sequence));
        let keep = || turn.backend.dead_letters.add_once(name, &queue, &body, &error.message);
        persistently("keep a dead letter", keep).await;
    }
}
