//! One WebSocket's bytes, in both directions. Shared chunks go to the kernel as they are, many in one call.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Sleep;

use super::incoming::{Incoming, Message};
use crate::hub::{Chunk, Close, TAKE_CHUNKS_MAX};

pub(super) const CLOSE: u8 = 0x8;
pub(super) const PING: u8 = 0x9;
pub(super) const PONG: u8 = 0xa;
const READ_BYTES: usize = 16 << 10;
/// A peer that takes no byte for this long is gone.
const STALL_MAX: Duration = Duration::from_secs(60);
/// Closing with unread bytes would reset the connection, and the peer might never see the close code.
const LINGER: Duration = Duration::from_secs(5);
const IDLE_CAPACITY: usize = 8;

/// Why a socket is done with.
pub(super) enum End {
    /// Tell the peer this.
    Close(Close),
    Broken,
}

impl From<io::Error> for End {
    fn from(_: io::Error) -> Self {
        Self::Broken
    }
}

pub(super) struct Socket {
    stream: TcpStream,
    incoming: Incoming,
    /// What is being written, less `written` bytes of the first.
    pub sending: VecDeque<Chunk>,
    written: usize,
    /// There while the kernel takes no more.
    stall: Option<Pin<Box<Sleep>>>,
    /// How many pings have gone out since the peer last gave a sign of life.
    pub unanswered_pings: u8,
}

impl Socket {
    /// `early` is what was read together with the HTTP request.
    pub fn new(stream: TcpStream, early: &[u8], message_bytes_max: usize) -> Self {
        let mut incoming = Incoming::new(message_bytes_max);
        incoming.extend(early);
        Self { stream, incoming, sending: VecDeque::new(), written: 0, stall: None, unanswered_pings: 0 }
    }

    /// The next text message, or `None` for a binary one. Control frames are dealt with here.
    pub fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Vec<u8>>, End>> {
        loop {
            match self.incoming.next().map_err(End::Close)? {
                Some(Message::Text(text)) => return Poll::Ready(Ok(Some(text))),
                Some(Message::Binary) => return Poll::Ready(Ok(None)),
                Some(Message::Close) => {
                    return Poll::Ready(Err(End::Close(Close { code: 1000, reason: "" })));
                }
                // A peer that pings without reading gets no more answers.
                Some(Message::Ping(payload)) if self.sending.len() <= TAKE_CHUNKS_MAX => {
                    self.sending.push_back(Chunk::control(PONG, &payload));
                    _ = self.poll_flush(cx)?;
                }
                Some(Message::Ping(_) | Message::Pong) => {}
                None => {
                    let mut buffer = [MaybeUninit::uninit(); READ_BYTES];
                    let mut buffer = ReadBuf::uninit(&mut buffer);
                    ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer))?;
                    if buffer.filled().is_empty() {
                        return Poll::Ready(Err(End::Broken));
                    }
                    self.incoming.extend(buffer.filled());
                    self.unanswered_pings = 0;
                }
            }
        }
    }

    /// Writes all of `sending`.
    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Some(first) = self.sending.front() {
            let (stream, first) = (Pin::new(&mut self.stream), &first.wire()[self.written..]);
            let result = if self.sending.len() == 1 {
                stream.poll_write(cx, first)
            } else {
                let mut slices = [IoSlice::new(first); TAKE_CHUNKS_MAX];
                let others = slices.iter_mut().zip(&self.sending).skip(1);
                others.for_each(|(slice, chunk)| *slice = IoSlice::new(chunk.wire()));
                stream.poll_write_vectored(cx, &slices[..self.sending.len().min(TAKE_CHUNKS_MAX)])
            };
            let Poll::Ready(count) = result? else {
                let stall = self.stall.get_or_insert_with(|| Box::pin(tokio::time::sleep(STALL_MAX)));
                return stall.as_mut().poll(cx).map(|()| Err(ErrorKind::TimedOut.into()));
            };
            // Room in a full buffer shows that the peer reads, though its pongs are stuck behind the rest.
            if self.stall.take().is_some() {
                self.unanswered_pings = 0;
            }
            self.written += count;
            while let Some(sent) = self.sending.pop_front_if(|first| first.wire().len() <= self.written) {
                self.written -= sent.wire().len();
            }
        }
        if self.sending.capacity() > IDLE_CAPACITY {
            self.sending = VecDeque::new();
        }
        Poll::Ready(Ok(()))
    }

    /// Sends what is under way and the close frame, and gives the peer a moment to read them.
    pub async fn close(mut self, close: Close) -> io::Result<()> {
        self.sending
            .push_back(Chunk::control(CLOSE, &[&close.code.to_be_bytes(), close.reason.as_bytes()].concat()));
        poll_fn(|cx| self.poll_flush(cx)).await?;
        self.stream.shutdown().await?;
        tokio::time::timeout(LINGER, tokio::io::copy(&mut self.stream, &mut tokio::io::sink()))
            .await?
            .map(drop)
    }
}
