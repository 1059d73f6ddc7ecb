//! Server-sent events: the hub's frames, each as the data of an event of the same name.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, Uri};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use nexxus_core::{Code, json};
use serde_json::json;
use tokio_util::task::AbortOnDropHandle;

use super::{Opening, refuse};
use crate::Hub;
use crate::hub::{Chunk, Connection, Outgoing};

const HEADERS: [(&str, &str); 3] = [
    ("content-type", "text/event-stream"),
    ("cache-control", "no-cache, no-transform"),
    // Without this, nginx holds events back until its buffer is full.
    ("x-accel-buffering", "no"),
];

pub(super) async fn stream(State(hub): State<Arc<Hub>>, uri: Uri, headers: HeaderMap) -> Response {
    let opening = Opening::read(&uri, &headers);
    let connection = match opening.authenticate(&hub).await {
        Ok(caller) => Arc::new(hub.connect(caller, "sse").await),
        Err(error) => return refuse(&error),
    };
    let subscribing =
        AbortOnDropHandle::new(tokio::spawn(subscribe(hub, connection.clone(), opening.subscriptions)));
    let mut open = Some((connection, subscribing));
    let events = futures_util::stream::poll_fn(move |cx| {
        let Some((connection, _)) = &open else { return Poll::Ready(None) };
        let (text, is_last) = ready!(poll_events(connection, cx));
        open.take_if(|_| is_last);
        Poll::Ready(Some(Ok::<_, Infallible>(text)))
    });
    (HEADERS, Body::from_stream(events)).into_response()
}

async fn subscribe(hub: Arc<Hub>, connection: Arc<Connection>, queries: Vec<String>) {
    for (at, query) in queries.into_iter().enumerate() {
        let result = match json::parse(query.as_bytes(), &hub.backend.limits) {
            Ok(query) => connection.subscribe(query, Some(at.into())).await.map(drop),
            Err(error) if error.code == Code::InvalidRequest => Err(error.at("subscribe")),
            Err(error) => Err(error),
        };
        if let Err(error) = result {
            connection.send("error", error, Some(&at.into()));
        }
    }
}

/// What a worker made of a frame, in a form that cannot end its event early.
fn event_data(payload: &[u8], is_text: bool) -> String {
    match is_text {
        true => String::from_utf8_lossy(payload).replace("\r\n", "\n").replace(['\r', '\n'], "\ndata: "),
        false => STANDARD.encode(payload),
    }
}

/// The next piece of the stream, and whether it is the last.
fn poll_events(connection: &Connection, cx: &mut Context<'_>) -> Poll<(String, bool)> {
    let mut chunks = VecDeque::new();
    let is_last = match ready!(connection.poll_take(cx, &mut chunks)) {
        Outgoing::Chunks => false,
        Outgoing::Heartbeat => return Poll::Ready((":\n\n".to_owned(), false)),
        Outgoing::Close(close) => {
            chunks.push_back(Chunk::plain(
                "closed",
                json!({ "code": close.code, "reason": close.reason }),
                None,
            ));
            true
        }
    };
    let mut text = String::with_capacity(chunks.iter().map(|chunk| chunk.wire().len() * 9 / 8).sum());
    for frame in chunks.iter().flat_map(Chunk::frames) {
        // EventSource has an `error` event of its own.
        let name = if frame.event == "error" { "failure" } else { frame.event };
        let formatted = frame.formatted.map(|(payload, is_text)| event_data(payload, is_text));
        text.extend(["event: ", name, "\ndata: ", formatted.as_deref().unwrap_or(frame.json), "\n\n"]);
    }
    Poll::Ready((text, is_last))
}

#[cfg(test)]
mod tests {
    use super::event_data;

    #[test]
    fn a_formatted_frame_stays_one_event() {
        assert_eq!(event_data(b"a\r\n\nevent: b\rc", true), "a\ndata: \ndata: event: b\ndata: c");
        assert_eq!(event_data(b"\n\n\xff", false), "Cgr/");
    }
}
