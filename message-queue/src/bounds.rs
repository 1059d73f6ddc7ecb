//! What every built-in adapter holds at most.

/// Messages on one work queue. Past this, publishing is refused.
pub(crate) const QUEUE_MESSAGES_MAX: usize = 100_000;
/// Bytes on one work queue.
pub(crate) const QUEUE_BYTES_MAX: usize = 128 << 20;
/// Messages in one inbox. Past this, its mail is dropped and its reader is told.
pub(crate) const INBOX_MESSAGES_MAX: usize = 50_000;
/// Bytes in one inbox.
pub(crate) const INBOX_BYTES_MAX: usize = 64 << 20;
/// A longer message goes to a broker in parts.
#[cfg(any(feature = "rabbitmq", feature = "redis"))]
pub(crate) const BODY_BYTES_MAX: usize = 512 << 10;
