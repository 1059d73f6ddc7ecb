//! A TCP proxy on loopback, to take a link away from one client or node without touching the others.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use url::Url;

#[derive(Clone, Copy, PartialEq)]
enum Link {
    Open,
    Slow,
    Stalled,
    Cut,
}

/// Forwards to one address until it is dropped.
pub struct Proxy {
    /// The URL that it was given, with its own host and port.
    pub url: String,
    link: watch::Sender<Link>,
    task: AbortHandle,
}

impl Proxy {
    /// Starts one in front of the host and port of `url`.
    pub async fn to(url: &str) -> Self {
        let mut url = Url::parse(url).expect("a URL");
        let target = url.socket_addrs(|| None).expect("a URL with a port");
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
        url.set_host(Some("127.0.0.1")).expect("the URL has a host");
        url.set_port(listener.local_addr().ok().map(|address| address.port())).expect("the URL has a port");
        let (link, state) = watch::channel(Link::Open);
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                let (target, state) = (target.clone(), state.clone());
                connections.spawn(async move {
                    forward(client, TcpStream::connect(&target[..]).await.ok()?, state).await
                });
            }
        });
        Self { url: url.into(), link, task: task.abort_handle() }
    }

    /// Closes every connection, and each new one at once.
    pub fn cut(&self) {
        self.link.send_replace(Link::Cut);
    }

    /// Forwards nothing more, and closes nothing.
    pub fn stall(&self) {
        self.link.send_replace(Link::Stalled);
    }

    /// Forwards a few megabytes a second.
    pub fn throttle(&self) {
        self.link.send_replace(Link::Slow);
    }

    /// Forwards again.
    pub fn restore(&self) {
        self.link.send_replace(Link::Open);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn forward(
    mut client: TcpStream,
    mut server: TcpStream,
    mut link: watch::Receiver<Link>,
) -> Option<()> {
    client.set_nodelay(true).and(server.set_nodelay(true)).ok()?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let (up, down) = (pipe(from_client, to_server, link.clone()), pipe(from_server, to_client, link.clone()));
    tokio::select! {
        biased;
        _ = link.wait_for(|&link| link == Link::Cut) => None,
        ended = up => ended,
        ended = down => ended,
    }
}

async fn pipe(
    mut from: tokio::net::tcp::ReadHalf<'_>,
    mut to: tokio::net::tcp::WriteHalf<'_>,
    mut link: watch::Receiver<Link>,
) -> Option<()> {
    let mut buffer = vec![0; 16 << 10];
    loop {
        let count = from.read(&mut buffer).await.ok().filter(|&count| count > 0)?;
        let now = *link.wait_for(|&link| link != Link::Stalled).await.ok()?;
        if now == Link::Slow {
            tokio::time::sleep(std::time::Duration::from_millis(4)).await;
        }
        to.write_all(&buffer[..count]).await.ok()?;
    }
}
