//! Listens on a port and serves HTTP/1.1 on it.
//!
//! A connection runs on a plain `TokioIo<TcpStream>`, and its task ends at an upgrade. The WebSocket edge relies
//! on both to take the bare socket back, so that an idle client holds no HTTP buffers.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::ConnectInfo;
use futures_util::TryFutureExt;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower::ServiceExt;

use crate::routes::count_response;

/// Room for a crowd that reconnects at once. The system caps it at its own maximum.
const BACKLOG: u32 = 65_535;
/// It also ends a kept-alive connection that stays idle this long.
const HEADER_READ_TIMEOUT: Duration = Duration::from_secs(30);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Opens `port` on `host`. `setting` names the flag that chooses another port.
pub(crate) async fn bind(host: &str, port: u16, setting: &str) -> Result<TcpListener> {
    let listen = async {
        let addresses = tokio::net::lookup_host((host.trim_matches(['[', ']']), port)).await?;
        let address = addresses.min_by_key(SocketAddr::is_ipv6).ok_or(ErrorKind::AddrNotAvailable)?;
        let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        #[cfg(unix)]
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen.await.with_context(|| format!("could not listen on {host}:{port} (see --host and --{setting})"))
}

/// Waits for the next connection. Running out of file descriptors only makes it wait longer.
pub(crate) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    let mut has_warned = false;
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                // This fails only on a socket that is dead already.
                _ = stream.set_nodelay(true);
                return (stream, SocketAddr::new(peer.ip().to_canonical(), peer.port()));
            }
            Err(error) if is_the_peers_doing(&error) => {}
            Err(error) => {
                if !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!(%error, "cannot accept connections for now");
                }
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

fn is_the_peers_doing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset | ErrorKind::Interrupted)
}

/// Routes being served on a port.
#[derive(Clone, Default)]
pub(crate) struct HttpServer {
    closing: CancellationToken,
    /// Requests that have no answer yet. A streamed answer counts as given once it begins.
    requests: TaskTracker,
    connections: TaskTracker,
}

impl HttpServer {
    pub fn start(listener: TcpListener, routes: Router) -> Self {
        let server = Self::default();
        // This turns handlers into routes once, rather than at each request.
        let routes = routes.with_state(());
        server.connections.spawn(server.clone().accept_until_closed(listener, routes));
        server
    }

    /// Closes the port and the idle connections. The others close after their answer.
    pub fn close(&self) {
        self.closing.cancel();
        self.requests.close();
        self.connections.close();
    }

    /// After [`HttpServer::close`], waits until every request has its answer.
    pub async fn answered(&self) {
        self.requests.wait().await;
    }

    /// After [`HttpServer::close`], waits until every answer is sent to its end.
    pub async fn finished(&self) {
        self.connections.wait().await;
    }

    async fn accept_until_closed(self, listener: TcpListener, routes: Router) {
        while let Some((stream, peer)) = self.closing.run_until_cancelled(accept(&listener)).await {
            // A token of its own, so that connections do not all lock the same one whenever they wake.
            let closing = self.closing.child_token();
            self.connections.spawn(serve(stream, peer, routes.clone(), self.requests.clone(), closing));
        }
    }
}

async fn serve(
    stream: TcpStream,
    peer: SocketAddr,
    routes: Router,
    requests: TaskTracker,
    closing: CancellationToken,
) {
    let service = hyper::service::service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(ConnectInfo(peer));
        let answer = routes.clone().oneshot(request);
        requests.track_future(answer.inspect_ok(|response| count_response(response.status())))
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEADER_READ_TIMEOUT);
    let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service).with_upgrades());
    let result = tokio::select! {
        biased;
        result = connection.as_mut() => result,
        () = closing.cancelled() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = result {
        tracing::trace!(%error, %peer, "a connection ended early");
    }
}
