//! How roles reach each other: the [`MessageQueue`] trait and its adapters.

mod queue;

pub use queue::{Batch, Consumer, Error, Inbox, Mail, MessageQueue, Result};
