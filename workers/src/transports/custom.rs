//! What a transport of the user's own sees of the hub.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, ready};

use async_trait::async_trait;
use nexxus_core::{Receipt, Result, WriteRequest};
use parking_lot::Mutex;

use crate::Hub;
use crate::custom::BoxError;
use crate::hub::{Chunk, Close, Connection, Outgoing};

/// A way for clients to connect. It only moves bytes: snapshots, access rules and limits are the hub's.
#[async_trait]
pub trait Transport: Send + Sync + 'static {
    /// What the console and a [`FrameWorker`](crate::FrameWorker) call it: 1 to 40 of `a-z`, `0-9` and `-`.
    fn name(&self) -> &'static str;

    /// Accepts clients, and spawns a task for each.
    ///
    /// It is dropped when the node begins to stop, and each [`Session`] is then closed with 1012. If it returns,
    /// `Builder::run` stops the node with an error.
    async fn serve(&self, gateway: Gateway) -> Result<(), BoxError>;
}

/// Admits a transport's clients to the hub.
#[derive(Clone)]
pub struct Gateway {
    hub: Arc<Hub>,
    transport: &'static str,
}

/// One connected client. Dropping it ends its subscriptions.
pub struct Session {
    connection: Connection,
    frames: Mutex<VecDeque<Frame>>,
}

/// One frame of the protocol, on its way to a client.
#[derive(Clone, Debug)]
pub struct Frame {
    event: String,
    channel: Option<Arc<str>>,
    json: String,
    formatted: Option<Vec<u8>>,
}

/// Why the server has ended a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Closed {
    /// The close code that a WebSocket would get.
    pub code: u16,
    /// The cause, for people.
    pub reason: &'static str,
}

impl Hub {
    /// Runs `transport` on this hub. It ends only when the transport does, and says why.
    pub async fn serve_transport(self: Arc<Self>, transport: Arc<dyn Transport>) -> String {
        let name = transport.name();
        match transport.serve(Gateway { hub: self, transport: name }).await {
            Ok(()) => format!("the transport `{name}` ended"),
            Err(error) => format!("the transport `{name}` failed: {error}"),
        }
    }
}

impl Gateway {
    /// Checks a token or key and opens a session, whose first frame is `connected`. The admin key needs `app`.
    pub async fn connect(&self, token: &str, app: Option<&str>) -> Result<Session> {
        let caller = self.hub.backend.auth.authenticate(token, app).await?;
        Ok(Session { connection: self.hub.connect(caller, self.transport).await, frames: Mutex::default() })
    }

    /// The setting `max-message-bytes`. A transport should read no longer message from a client.
    pub fn message_bytes_max(&self) -> usize {
        self.hub.backend.limits.max_message_bytes
    }
}

impl Session {
    /// Carries out one message of the WebSocket protocol, such as `subscribe`. The reply or refusal is a frame.
    pub async fn request(&self, message: &[u8]) {
        self.connection.handle(message).await;
    }

    /// Queues entries of `POST /write` as this client, and gives a receipt for each.
    ///
    /// After an error, any of them may have been queued.
    pub async fn write(&self, writes: Vec<WriteRequest>) -> Result<Vec<Receipt>> {
        self.connection.write(writes).await
    }

    /// Waits for the next frame, which must reach the client unless the session ends.
    ///
    /// One task at a time may wait, and dropping the future loses nothing. A session that is not read falls behind
    /// and is closed.
    pub async fn next(&self) -> Result<Frame, Closed> {
        poll_fn(|cx| {
            let mut frames = self.frames.lock();
            loop {
                if let Some(frame) = frames.pop_front() {
                    return Poll::Ready(Ok(frame));
                }
                let mut chunks = VecDeque::new();
                match ready!(self.connection.poll_take(cx, &mut chunks)) {
                    Outgoing::Chunks => frames.extend(chunks.iter().flat_map(Frame::all_of)),
                    Outgoing::Heartbeat => {}
                    Outgoing::Close(Close { code, reason }) => {
                        return Poll::Ready(Err(Closed { code, reason }));
                    }
                }
            }
        })
        .await
    }
}

impl Frame {
    pub(crate) fn all_of(chunk: &Chunk) -> Vec<Self> {
        let frames = chunk.frames().map(|frame| Self {
            event: frame.event.to_owned(),
            channel: chunk.channel().cloned(),
            json: frame.json.to_owned(),
            formatted: frame.formatted.map(|(payload, _)| payload.to_vec()),
        });
        frames.collect()
    }

    /// Its `event`, such as `model_created`.
    pub fn event(&self) -> &str {
        &self.event
    }

    /// The subscription that a `snapshot`, `gap` or `model_*` frame is for.
    pub fn channel(&self) -> Option<&str> {
        self.channel.as_deref()
    }

    /// The whole frame, as one line of JSON.
    pub fn json(&self) -> &str {
        &self.json
    }

    /// What to send: the JSON, or what the transport's [`FrameWorker`](crate::FrameWorker) has made of it.
    pub fn payload(&self) -> &[u8] {
        self.formatted.as_deref().unwrap_or(self.json.as_bytes())
    }
}
