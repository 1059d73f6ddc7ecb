//! The WebSocket under a watch: connects, subscribes, notices a dead link and resumes.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::sync::mpsc::Sender;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self, Message};
use url::Url;

use super::view::{Event, Frame, View};
use crate::client::{Refusal, pause};

/// After this much silence the server is pinged; after as much again the link counts as dead.
const QUIET: Duration = Duration::from_secs(15);
/// Just under the server's default limit on a client's message.
const RESUME_BYTES: usize = 1_000_000;
const MESSAGE_BYTES_MAX: usize = 256 << 20;

/// Why a connection ended.
enum End {
    /// Another may do better.
    Lost(String),
    /// Another would end the same way.
    Refused(anyhow::Error),
    /// Nobody reads the events any more.
    Unwanted,
}

impl From<tungstenite::Error> for End {
    fn from(error: tungstenite::Error) -> Self {
        Self::Lost(error.to_string())
    }
}

/// One subscription, over as many connections as it takes.
pub struct Link {
    url: Url,
    key: String,
    query: Value,
    view: View,
    resume_bytes_max: usize,
    /// Connections that have ended since the view was last live.
    failures: u32,
    has_connected: bool,
}

impl Link {
    /// A link to the server at the HTTP address `url`, not connected yet.
    pub fn new(mut url: Url, key: &str, app_id: &str, query: Value, transient: bool) -> Self {
        if !url.path().ends_with("/ws") {
            url.path_segments_mut().expect("http addresses have a path").pop_if_empty().push("ws");
        }
        url.set_scheme(if url.scheme() == "https" { "wss" } else { "ws" }).expect("these schemes are alike");
        url.query_pairs_mut().append_pair("app", app_id);
        let (key, view) = (key.to_owned(), View::new(transient));
        Self { url, key, query, view, resume_bytes_max: RESUME_BYTES, failures: 0, has_connected: false }
    }

    /// Sends events until the receiver goes away or the server refuses for good.
    pub async fn follow(mut self, events: Sender<Vec<Event>>) -> Result<()> {
        loop {
            let end = tokio::select! {
                Err(end) = self.converse(&events) => end,
                () = events.closed() => End::Unwanted,
            };
            match end {
                End::Unwanted => return Ok(()),
                End::Refused(error) => return Err(error),
                End::Lost(cause) if self.failures == 0 => {
                    // A receiver that has gone is noticed on the next round.
                    let _ = events.send(vec![Event::Offline { cause }]).await;
                }
                End::Lost(_) => {}
            }
            self.failures = self.failures.saturating_add(1);
            pause(self.failures).await;
        }
    }

    async fn converse(&mut self, events: &Sender<Vec<Event>>) -> Result<Infallible, End> {
        let silent = || End::Lost("the server does not answer".to_owned());
        let bytes_max = Some(MESSAGE_BYTES_MAX);
        let config = WebSocketConfig::default().max_message_size(bytes_max).max_frame_size(bytes_max);
        let connect = tokio_tungstenite::connect_async_with_config(self.url.as_str(), Some(config), true);
        let connected = timeout(QUIET, connect).await.map_err(|_| silent())?;
        let (mut socket, _) = connected.map_err(|error| self.not_connected(error))?;
        self.has_connected = true;
        let mut outgoing = Some(json!({"event": "auth", "data": {"token": self.key}}).to_string());
        let mut pinged = false;
        loop {
            if let Some(text) = outgoing.take() {
                timeout(QUIET, socket.send(Message::text(text))).await.map_err(|_| silent())??;
            }
            let message = match timeout(QUIET, socket.next()).await {
                Ok(message) => message.ok_or(tungstenite::Error::ConnectionClosed)??,
                Err(_) if pinged => return Err(silent()),
                Err(_) => {
                    (outgoing, pinged) = (Some(json!({"event": "ping"}).to_string()), true);
                    continue;
                }
            };
            pinged = false;
            let frame: Frame = match message {
                Message::Text(text) => {
                    serde_json::from_str(&text).map_err(|error| End::Refused(error.into()))?
                }
                Message::Close(close) => {
                    return Err(self.closed(close.map_or(1005, |close| close.code.into())));
                }
                _ => continue,
            };
            match &*frame.event {
                "connected" => outgoing = Some(self.subscription()),
                "error" => return Err(refused(frame.data)),
                _ => {
                    let happened = self.view.apply(frame).map_err(|fault| End::Lost(fault.to_string()))?;
                    if matches!(happened.last(), Some(Event::Live { .. })) {
                        self.failures = 0;
                    }
                    events.send(happened).await.map_err(|_| End::Unwanted)?;
                }
            }
        }
    }

    /// Once the address has proved right, any answer may be a proxy's while the server restarts.
    fn not_connected(&self, error: tungstenite::Error) -> End {
        match &error {
            tungstenite::Error::Http(answer)
                if !self.has_connected && matches!(answer.status().as_u16(), 200..=405 | 426) =>
            {
                End::Refused(anyhow!(
                    "{} answered {} in place of a WebSocket; if nexxus-websocket has an address of its own, \
                     pass it as --socket-url",
                    self.url,
                    answer.status()
                ))
            }
            _ => error.into(),
        }
    }

    fn subscription(&mut self) -> String {
        let message = |query: &Value| json!({"event": "subscribe", "data": query}).to_string();
        let resumed = self.view.resume(self.query.clone()).map(|query| message(&query));
        resumed.filter(|text| text.len() <= self.resume_bytes_max).unwrap_or_else(|| message(&self.query))
    }

    fn closed(&mut self, code: u16) -> End {
        match code {
            4001 => End::Refused(anyhow!("the server refused the key, or the app is gone")),
            1009 if self.resume_bytes_max == 0 => {
                End::Refused(anyhow!("the query is too large for the server"))
            }
            _ => {
                if code == 1009 {
                    self.resume_bytes_max = 0;
                }
                End::Lost(format!("the server closed the connection with code {code}"))
            }
        }
    }
}

fn refused(error: Value) -> End {
    match serde_json::from_value::<Refusal>(error) {
        Ok(refusal) if refusal.is_passing() => End::Lost(refusal.to_string()),
        Ok(refusal) => End::Refused(anyhow!("{refusal}")),
        Err(error) => End::Refused(error.into()),
    }
}
