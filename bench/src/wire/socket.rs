//! A connection that a server pushes messages down: a WebSocket, or a stream of server-sent events.

use std::cell::RefCell;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::Mutex;

use super::framing::{self, Decoder, Framing, Piece};
use super::{Connection, Request, excerpt, has};

const UPGRADE: &str = "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n\
                       Sec-WebSocket-Key: bmV4eHVzLWJlbmNobWFyaw==\r\n";
const REPLY_WAIT_MAX: Duration = Duration::from_secs(120);

thread_local! {
    /// One for all sockets, so that it stays in the processor's cache.
    static READ_BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; 256 << 10]);
}

pub struct Socket {
    reader: OwnedReadHalf,
    sender: Sender,
    decoder: Decoder,
    /// What came along with the HTTP answer.
    early: Vec<u8>,
    /// A protocol's own ping, and the answer to it.
    heartbeat: Option<(&'static str, &'static str)>,
}

#[derive(Clone)]
pub struct Sender(Rc<Mutex<OwnedWriteHalf>>);

impl Sender {
    pub async fn send(&self, text: &str) -> Result<()> {
        self.write(&framing::client_text_frame(text)).await
    }

    async fn write(&self, frames: &[u8]) -> Result<()> {
        Ok(self.0.lock().await.write_all(frames).await?)
    }
}

impl Socket {
    pub async fn websocket(address: SocketAddr, path: &str) -> Result<Self> {
        Self::open(address, Request::new("GET", path, UPGRADE, b""), 101, Framing::WebSocket).await
    }

    pub async fn events(address: SocketAddr, path: &str) -> Result<Self> {
        Self::open(address, Request::new("GET", path, "", b""), 200, Framing::Events).await
    }

    async fn open(address: SocketAddr, request: Request, status: u16, framing: Framing) -> Result<Self> {
        let open = async { Connection::open(address).await?.into_stream(&request, status).await };
        let (stream, early) =
            tokio::time::timeout(REPLY_WAIT_MAX, open).await.context("opening a socket")??;
        let (reader, writer) = stream.into_split();
        let sender = Sender(Rc::new(Mutex::new(writer)));
        Ok(Self { reader, sender, decoder: Decoder::new(framing), early, heartbeat: None })
    }

    pub fn with_heartbeat(self, ping: &'static str, pong: &'static str) -> Self {
        Self { heartbeat: Some((ping, pong)), ..self }
    }

    pub fn sender(&self) -> Sender {
        self.sender.clone()
    }

    /// Sends `text`, and waits for a message that holds `reply`.
    pub async fn ask(&mut self, text: &str, reply: &str) -> Result<()> {
        self.sender.send(text).await?;
        self.wait_for(reply, 1).await.map(drop)
    }

    /// Reads until `count` messages have held `text`, and gives the last. Any that speaks of an error fails.
    pub async fn wait_for(&mut self, text: &str, count: usize) -> Result<String> {
        let mut found = Vec::new();
        while found.len() < count {
            let receive = self.receive(|message| {
                ensure!(!has(message, r#""error""#), "the server sent {}", excerpt(message));
                found.extend(has(message, text).then(|| excerpt(message)));
                Ok(())
            });
            tokio::time::timeout(REPLY_WAIT_MAX, receive)
                .await
                .with_context(|| format!("waiting for {text}"))??;
        }
        Ok(found.pop().unwrap_or_default())
    }

    /// Reads once, hands each whole message to `each`, and answers pings.
    pub async fn receive(&mut self, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut answers = Vec::new();
        let mut take = |piece: Piece| {
            match (piece, self.heartbeat) {
                (Piece::Ping(payload), _) => answers.extend(framing::client_pong_frame(payload)),
                (Piece::Message(message), Some((ping, pong))) if message == ping.as_bytes() => {
                    answers.extend(framing::client_text_frame(pong));
                }
                (Piece::Message(message), _) => each(message)?,
            }
            Ok(())
        };
        let early = std::mem::take(&mut self.early);
        if early.is_empty() {
            poll_fn(|context| {
                READ_BUFFER.with_borrow_mut(|buffer| {
                    let mut buffer = ReadBuf::new(buffer);
                    ready!(Pin::new(&mut self.reader).poll_read(context, &mut buffer))?;
                    Poll::Ready(match buffer.filled() {
                        [] => Err(anyhow!("the server hung up")),
                        bytes => self.decoder.feed(bytes, &mut take),
                    })
                })
            })
            .await?;
        } else {
            self.decoder.feed(&early, &mut take)?;
        }
        if answers.is_empty() { Ok(()) } else { self.sender.write(&answers).await }
    }
}
