//! What roles send each other. In one process these move as they are; a broker carries them encoded.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    AppId, Change, ConnectionId, DeviceId, Effect, NodeId, Query, Receipt, Result, RouteKey, Topic, UserId,
    Write,
};

/// The version of the encoding, which is the first byte of every encoded message.
const FORMAT: u8 = b'1';

/// One message on a queue. A queue adapter never needs to look inside.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Message {
    /// From the API to the writer.
    Writes(Vec<Write>),
    /// From the writer to the transport manager.
    #[doc(hidden)]
    Announcements(Fence, Vec<Announcement>),
    /// From the transport manager to a node that holds connections.
    #[doc(hidden)]
    Notices(Fence, Vec<Notice>),
    /// From the writer to a side-effect worker.
    Changes(Vec<Arc<Change>>),
    /// From the writer to a node on which callers wait: each receipt, and whether its write created the object.
    #[doc(hidden)]
    Outcomes(Vec<(Receipt, bool)>),
    /// Between nodes.
    #[doc(hidden)]
    Signal(Signal),
    /// Means nothing to any role. Tests of queue adapters send it.
    Probe(String),
}

/// Which turn at holding a partition a message comes from. The next stage distrusts older turns.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fence {
    pub partition: u32,
    pub epoch: u64,
}

#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Announcement {
    Change(Arc<Change>),
    /// Some change to this model cannot be told, so its subscribers need a fresh snapshot.
    Resync(Topic),
    Rejection(Rejection),
}

#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Notice {
    /// A change, and what it does to each of this node's routes that it touches.
    Change(Arc<Change>, Vec<(RouteKey, Effect)>),
    /// The subscribers of this model, or of every model, need a fresh snapshot.
    Resync(Option<Topic>),
    Rejection(Rejection),
}

/// A refused write that nobody waited for, on its way to its author's device.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rejection {
    pub app: AppId,
    pub device: DeviceId,
    pub receipt: Receipt,
}

#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Signal {
    /// An app's definition changed. Nodes also poll, so this only makes them quicker.
    AppChanged(AppId),
    /// Likewise for sessions.
    AccessChanged(AccessChange),
    Ask {
        id: u64,
        from: NodeId,
        question: Box<Question>,
    },
    Answer {
        id: u64,
        result: Result<Value>,
    },
}

/// Whose sessions must be looked at again.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum AccessChange {
    User(AppId, UserId),
    Device(AppId, DeviceId),
    Key(AppId, String),
}

/// What the API asks of a node that holds connections.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Question {
    /// Answered with `{"channel"}`. `request` is what a client would send as the data of `subscribe`.
    Subscribe { connection: ConnectionId, request: Value },
    /// Answered with `{"channel"}`.
    Unsubscribe { connection: ConnectionId, query: Query },
    /// Answered with a list of at most `limit` of the app's connections, by id, starting after `after`.
    Connections { app: AppId, after: Option<ConnectionId>, limit: usize },
}

/// Why bytes from a queue are not a message.
#[derive(Clone, Debug, PartialEq)]
pub struct Unreadable {
    /// The bytes as they came.
    pub bytes: Vec<u8>,
    /// What is wrong with them.
    pub cause: String,
}

impl Message {
    /// The message as one or more bodies that, in order, mean the same.
    ///
    /// Each body is at most `bytes_max` long, unless it holds a single item that is longer.
    pub fn encode(&self, bytes_max: usize) -> Vec<Vec<u8>> {
        let mut body = vec![FORMAT];
        serde_json::to_writer(&mut body, self).expect("messages always serialise");
        let parts = body.len().div_ceil(bytes_max).min(self.items());
        if parts <= 1 {
            return vec![body];
        }
        drop(body);
        self.split(self.items().div_ceil(parts)).iter().flat_map(|part| part.encode(bytes_max)).collect()
    }

    /// Reads one body that [`Message::encode`] made.
    pub fn decode(bytes: &[u8]) -> Result<Self, Unreadable> {
        let parsed = match bytes.split_first() {
            Some((&FORMAT, json)) => serde_json::from_slice(json).map_err(|error| error.to_string()),
            _ => Err("it is not in a message format that this release knows".to_owned()),
        };
        parsed.map_err(|cause| Unreadable { bytes: bytes.to_vec(), cause })
    }

    /// How many writes, changes or receipts the message holds; 1 for the other kinds.
    pub fn items(&self) -> usize {
        match self {
            Self::Writes(items) => items.len(),
            Self::Announcements(_, items) => items.len(),
            Self::Notices(_, items) => items.len(),
            Self::Changes(items) => items.len(),
            Self::Outcomes(items) => items.len(),
            Self::Signal(_) | Self::Probe(_) => 1,
        }
    }

    /// Whether a queue inside the process must keep this message on disk until it is acknowledged.
    ///
    /// The other writes are done once their object is committed, and their publisher waits for that.
    /// The other kinds only matter to connections, which end with the process.
    pub fn must_survive_a_crash(&self) -> bool {
        match self {
            Self::Writes(writes) => writes.iter().any(|write| write.has_follow_up),
            Self::Changes(_) | Self::Probe(_) => true,
            Self::Announcements(..) | Self::Notices(..) | Self::Outcomes(_) | Self::Signal(_) => false,
        }
    }

    fn split(&self, items_each: usize) -> Vec<Self> {
        fn parts<T: Clone>(items: &[T], each: usize, wrap: impl Fn(Vec<T>) -> Message) -> Vec<Message> {
            items.chunks(each).map(|chunk| wrap(chunk.to_vec())).collect()
        }
        match self {
            Self::Writes(items) => parts(items, items_each, Self::Writes),
            Self::Announcements(fence, items) => {
                parts(items, items_each, |part| Self::Announcements(*fence, part))
            }
            Self::Notices(fence, items) => parts(items, items_each, |part| Self::Notices(*fence, part)),
            Self::Changes(items) => parts(items, items_each, Self::Changes),
            Self::Outcomes(items) => parts(items, items_each, Self::Outcomes),
            Self::Signal(_) | Self::Probe(_) => vec![self.clone()],
        }
    }
}
