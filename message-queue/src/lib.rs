//! How roles reach each other: the [`MessageQueue`] trait and its adapters.

mod bounds;
#[cfg(any(test, feature = "conformance"))]
pub mod conformance;
mod local;
mod queue;
#[cfg(feature = "rabbitmq")]
mod rabbitmq;
#[cfg(feature = "redis")]
mod streams;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

pub use queue::{Batch, Consumer, Error, Inbox, Mail, MessageQueue, Result};

/// Opens the queue of a single process. Messages that must survive a crash are kept in the SQLite file `path`.
pub async fn open_local(path: &Path) -> Result<Arc<dyn MessageQueue>> {
    Ok(Arc::new(local::LocalQueue::open(path).await?))
}

/// Connects to RabbitMQ (`amqp://`, `amqps://`) or to Redis Streams (`redis://`, `rediss://`; several, parted by
/// commas, mean a cluster). Every queue and key starts with `namespace`.
#[cfg_attr(not(any(feature = "rabbitmq", feature = "redis")), allow(unused_variables))]
pub async fn connect(url: &str, namespace: &str) -> Result<Arc<dyn MessageQueue>> {
    let invalid = |cause: &str| Err(Error::Invalid(cause.to_owned()));
    match url.split_once("://").map_or("", |(scheme, _)| scheme) {
        #[cfg(feature = "rabbitmq")]
        "amqp" | "amqps" => Ok(Arc::new(rabbitmq::RabbitQueue::connect(url, namespace).await?)),
        #[cfg(not(feature = "rabbitmq"))]
        "amqp" | "amqps" => invalid("this build lacks the feature `rabbitmq`"),
        #[cfg(feature = "redis")]
        "redis" | "rediss" => Ok(Arc::new(streams::StreamsQueue::connect(url, namespace).await?)),
        #[cfg(not(feature = "redis"))]
        "redis" | "rediss" => invalid("this build lacks the feature `redis`"),
        _ => invalid("a queue URL starts with amqp://, amqps://, redis:// or rediss://"),
    }
}
