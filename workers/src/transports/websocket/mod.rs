//! The WebSocket edge: the handshake, the token, and one task per connection that moves frames both ways.

mod incoming;
mod socket;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::response::Response;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use nexxus_core::{Code, Error, Result};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;

use self::socket::{End, PING, Socket};
use super::{Opening, refuse};
use crate::Hub;
use crate::hub::{Chunk, Close, Connection, Credentials, Outgoing, Request};

const AUTH_WAIT: Duration = Duration::from_secs(5);
const UNANSWERED_PINGS_MAX: u8 = 2;

/// The client's message that is being carried out. The next is not read until it is done.
type Handling<'a> = Option<Pin<Box<dyn Future<Output = ()> + Send + 'a>>>;

pub(super) async fn upgrade(State(hub): State<Arc<Hub>>, mut request: axum::extract::Request) -> Response {
    let response = match create_response_with_body(&request, Body::empty) {
        Ok(response) => response,
        Err(error) => {
            return refuse(&Code::InvalidRequest.error(format!("this route takes a WebSocket: {error}")));
        }
    };
    let opening = Opening::read(request.uri(), request.headers());
    let upgraded = hyper::upgrade::on(&mut request);
    // The task that lasts is spawned apart, so that an idle connection holds no room for what came before.
    tokio::spawn(async move {
        let Some(mut socket) = take_socket(&hub, upgraded).await else { return };
        match admit(&hub, &mut socket, opening).await {
            Ok(connection) => drop(tokio::spawn(serve(socket, connection))),
            Err(End::Close(close)) => _ = socket.close(close).await,
            Err(End::Broken) => {}
        }
    });
    response
}

async fn take_socket(hub: &Hub, upgraded: OnUpgrade) -> Option<Socket> {
    let parts = upgraded.await.ok()?.downcast::<TokioIo<TcpStream>>();
    let parts =
        parts.inspect_err(|_| tracing::error!("WebSockets must be served on a plain TCP stream")).ok()?;
    Some(Socket::new(parts.io.into_inner(), &parts.read_buf, hub.backend.limits.max_message_bytes))
}

/// A browser cannot read the status of a refused handshake, so a bad token is told by a close code.
async fn admit(hub: &Arc<Hub>, socket: &mut Socket, mut opening: Opening) -> Result<Connection, End> {
    let (mut reference, is_by_message) = (None, opening.token.is_none());
    let mut credentials = Ok(());
    if is_by_message {
        let first = tokio::time::timeout(AUTH_WAIT, poll_fn(|cx| socket.poll_message(cx))).await;
        let first = first.unwrap_or(Ok(None))?.unwrap_or_default();
        credentials = read_auth(hub, &first, &mut reference).map(|Credentials { token, app }| {
            (opening.token, opening.app) = (Some(token), opening.app.take().or(app));
        });
    }
    match async {
        credentials?;
        opening.authenticate(hub).await
    }
    .await
    {
        Ok(caller) => {
            let connection = hub.connect(caller, "websocket").await;
            if is_by_message {
                connection.send("authenticated", json!({}), reference.as_ref());
            }
            Ok(connection)
        }
        Err(error) => {
            socket.sending.push_back(Chunk::plain("error", &error, reference.as_ref()));
            Err(End::Close(Close::after(&error)))
        }
    }
}

fn read_auth(hub: &Hub, text: &[u8], reference: &mut Option<Value>) -> Result<Credentials> {
    let mut request = Request::parse(text, &hub.backend.limits).map_err(|_| no_auth())?;
    *reference = request.reference.take();
    if request.event == "auth" { request.credentials() } else { Err(no_auth()) }
}

fn no_auth() -> Error {
    Code::Unauthorized.error("without `?token=`, the first message must be `auth`, within 5 seconds")
}

async fn serve(mut socket: Socket, connection: Connection) {
    let end = {
        let mut handling = None;
        poll_fn(|cx| match pump(cx, &mut socket, &connection, &mut handling) {
            Ok(()) => Poll::Pending,
            Err(end) => Poll::Ready(end),
        })
        .await
    };
    if let End::Close(close) = end {
        // The close frame goes to the kernel first, since a draining node ends once it has no connections.
        let mut closing = Box::pin(socket.close(close));
        let is_closed = futures_util::poll!(&mut closing).is_ready();
        drop(connection);
        if !is_closed {
            _ = closing.await;
        }
    }
}

/// Does all that can be done without waiting.
fn pump<'a>(
    cx: &mut Context<'_>,
    socket: &mut Socket,
    connection: &'a Connection,
    handling: &mut Handling<'a>,
) -> Result<(), End> {
    loop {
        if let Some(request) = handling {
            if request.as_mut().poll(cx).is_pending() {
                break;
            }
            *handling = None;
        }
        let Poll::Ready(message) = socket.poll_message(cx) else { break };
        match message? {
            Some(text) => *handling = Some(Box::pin(async move { connection.handle(&text).await })),
            None => connection.send(
                "error",
                Code::InvalidRequest.error("a message must be text, not binary"),
                None,
            ),
        }
    }
    while socket.poll_flush(cx)?.is_ready() {
        let Poll::Ready(outgoing) = connection.poll_take(cx, &mut socket.sending) else { break };
        match outgoing {
            Outgoing::Chunks => {}
            Outgoing::Heartbeat if socket.unanswered_pings >= UNANSWERED_PINGS_MAX => {
                return Err(End::Broken);
            }
            Outgoing::Heartbeat => {
                socket.unanswered_pings += 1;
                socket.sending.push_back(Chunk::control(PING, &[]));
            }
            Outgoing::Close(close) => return Err(End::Close(close)),
        }
    }
    Ok(())
}
