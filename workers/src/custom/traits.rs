//! The four kinds of worker. What each may answer is too little to break a subscriber's view.

use async_trait::async_trait;
use nexxus_core::{Change, Error, Fields, Write};

use super::BoxError;
use crate::Frame;

/// Validates, enriches or rejects writes before the writer applies them.
///
/// It sees one object's writes in order, before the access rules are tested. After a fault it may see a write again,
/// which still takes effect once. A write that it keeps failing on stays `queued`, in a dead letter.
#[async_trait]
pub trait WriteWorker: Send + Sync + 'static {
    /// Decides on one write, as the workers that were added earlier have left it.
    async fn check(&self, write: &Write) -> Result<Verdict, BoxError>;
}

/// What becomes of a write.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Verdict {
    /// It goes on as it is.
    Accept,
    /// It goes on, and also sets these top-level fields; `null` removes one. The result must fit the schema and the
    /// author's access rules. A delete goes on as it is.
    Enrich(Fields),
    /// Its author gets this error. One with the code `unavailable` is a failure of the worker instead.
    Reject(Error),
}

/// Reacts to applied writes, from a durable queue of its own. Nothing waits for it.
///
/// It sees every change at least once, and one object's changes in order. A change that it keeps failing on becomes
/// a dead letter, and later ones pass it.
#[async_trait]
pub trait ChangeWorker: Send + Sync + 'static {
    /// Carries out the side effect of one change. [`Change::write_id`] tells a repeat.
    async fn react(&self, change: &Change) -> Result<(), BoxError>;
}

/// Drops or throttles the events of transient models before they are matched to subscriptions.
///
/// It never sees a stored object. An event that it keeps failing on becomes a dead letter, and the model's subscribers
/// are told `gap`.
#[async_trait]
pub trait EventWorker: Send + Sync + 'static {
    /// Decides on one event, which is [`Change::after`].
    async fn screen(&self, event: &Change) -> Result<Flow, BoxError>;
}

/// What becomes of a transient event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    /// It goes on.
    Pass,
    /// No subscriber hears of it.
    Drop,
}

/// Gives frames the form in which one transport sends them. It is called for each connection, in order.
///
/// It cannot leave a frame out. One that it keeps failing on becomes a dead letter, and closes the connection with 1013.
#[async_trait]
pub trait FrameWorker: Send + Sync + 'static {
    /// What to send in place of [`Frame::json`].
    async fn format(&self, frame: &Frame) -> Result<Payload, BoxError>;
}

/// A formatted frame.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Payload {
    /// Text. Server-sent events carry a line break of any kind as `\n`.
    Text(String),
    /// Bytes, which server-sent events carry in base 64.
    Binary(Vec<u8>),
}
