//! The contract of a queue adapter. There are two kinds of queue.
//!
//! A **work queue** has a name, keeps messages in order until they are acknowledged, and serves one consumer
//! at a time. An **inbox** belongs to one running node and ends with it; it may lose messages, but never silently.

use async_trait::async_trait;
use nexxus_core::NodeId;
use nexxus_core::message::{Message, Unreadable};

/// The result of a queue call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The text names the service and never holds a password.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The broker is away, or this consumer or inbox has ended. A publish may or may not have happened.
    #[error("{0}")]
    Unavailable(String),
    /// The queue is at its bound. Part of the message may have been taken.
    #[error("{0}")]
    Full(String),
    /// Trying again will not help: the settings are wrong.
    #[error("{0}")]
    Invalid(String),
    /// The writer gave up on writes whose publisher was waiting for it. Any of them may have been stored.
    #[error("the writer did not store the writes")]
    Unstored,
}

impl From<Error> for nexxus_core::Error {
    /// Gives what a caller may be told; the cause may name internal addresses.
    fn from(error: Error) -> Self {
        let message = match error {
            Error::Full(_) => "the queue is full",
            Error::Unstored => {
                "the database did not take the write; its disk may be full, and the server's log has the cause"
            }
            Error::Unavailable(_) | Error::Invalid(_) => "the queue is unavailable",
        };
        nexxus_core::Code::Unavailable.error(message).retry_after(1)
    }
}

/// What was waiting on a work queue, in order.
#[derive(Debug)]
pub struct Batch {
    /// At least one message, or bytes that were none.
    pub messages: Vec<Result<Message, Unreadable>>,
    /// Whether these can be delivered again. If not, their publisher is still waiting, and gets an error
    /// unless they are acknowledged.
    pub may_return: bool,
}

/// The one reader of a work queue. Dropping it hands the queue, and all that is unacknowledged, to the next.
#[async_trait]
pub trait Consumer: Send {
    /// Waits until this consumer holds the queue and something is on it, then takes what is waiting, with no
    /// timer. It stops adding messages once the batch has `items_max` items (see [`Message::items`]).
    ///
    /// Dropping the future loses nothing. After an error the consumer is dead: make a new one.
    async fn next(&mut self, items_max: usize) -> Result<Batch>;

    /// Acknowledges all that `next` has given. If the broker loses this, those messages come back, in order.
    async fn ack(&mut self) -> Result<()>;

    /// Asks the broker whether this consumer, which has been given a batch, still holds the queue.
    async fn verify(&mut self) -> Result<()>;

    /// Gives the queue up as dropping does, and waits until the broker knows. A process that stops calls this first.
    ///
    /// The default suits a broker that frees a queue when its consumer's connection closes.
    async fn release(self: Box<Self>) {}
}

/// What comes out of an inbox.
#[derive(Debug)]
pub enum Mail {
    /// The messages that were waiting, in order.
    Messages(Vec<Message>),
    /// Messages may have been lost here. Those sent from now on arrive.
    Gap,
}

impl Mail {
    /// What a broker delivered to an inbox. An unreadable message ends the inbox, like any other loss.
    #[cfg(any(feature = "rabbitmq", feature = "redis"))]
    pub(crate) fn of(messages: Vec<Result<Message, Unreadable>>) -> Result<Self> {
        let unreadable = |Unreadable { cause, .. }| Error::Unavailable(format!("unreadable mail: {cause}"));
        messages.into_iter().collect::<Result<_, _>>().map(Self::Messages).map_err(unreadable)
    }
}

/// The reading end of one node's inbox. Dropping it, or dying, removes the inbox.
#[async_trait]
pub trait Inbox: Send {
    /// Waits for mail. Dropping the future loses nothing. After an error, open the inbox again and assume a gap.
    async fn next(&mut self) -> Result<Mail>;
}

/// A broker. Every method may be called by many tasks at once, has a time-out, and reconnects when needed.
#[async_trait]
pub trait MessageQueue: Send + Sync + 'static {
    /// Succeeds if the broker answers and takes messages.
    async fn ping(&self) -> Result<()>;

    /// Adds `message` to the work queue `queue`, making the queue if need be. Names are of `a-z0-9.-`.
    ///
    /// Success means that it is safe from a crash, where that matters (see [`Message::must_survive_a_crash`]),
    /// and that it comes before anything published later. The adapter never repeats a publish by itself.
    async fn publish(&self, queue: &str, message: Message) -> Result<()>;

    /// Joins the line of consumers of `queue`, making the queue if need be.
    ///
    /// A holder that stops answering, such as a paused process, loses the queue within about 10 seconds.
    async fn consume(&self, queue: &str) -> Result<Box<dyn Consumer>>;

    /// How many messages wait on `queue`.
    async fn depth(&self, queue: &str) -> Result<u64>;

    /// Opens the inbox of `node`. Whatever is sent after this returns arrives, or is reported as a gap.
    async fn inbox(&self, node: &NodeId) -> Result<Box<dyn Inbox>>;

    /// Puts `message` in the inbox of `node`, before anything sent or broadcast after this returns.
    ///
    /// It succeeds when the node is gone or its inbox is full, so that no node can hold up the others.
    async fn send(&self, node: &NodeId, message: Message) -> Result<()>;

    /// Sends `message` to every open inbox.
    async fn broadcast(&self, message: Message) -> Result<()>;
}
