//! HTTP/1.1 requests on a kept connection.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{excerpt, framing};

const ANSWER_WAIT_MAX: Duration = Duration::from_secs(120);
const READ_BYTES: usize = 16 << 10;
const UNAVAILABLE: u16 = 503;

pub struct Request {
    bytes: Vec<u8>,
    proof: &'static str,
    proofs: usize,
}

impl Request {
    /// Each line of `headers` ends in CRLF.
    pub fn new(method: &str, path: &str, headers: &str, body: impl AsRef<[u8]>) -> Self {
        let body = body.as_ref();
        let head = format!(
            "{method} {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\n\
             Content-Length: {}\r\n{headers}\r\n",
            body.len()
        );
        Self { bytes: [head.as_bytes(), body].concat(), proof: "", proofs: 0 }
    }

    /// The answer counts as a success only if it holds `proof` this many times, as a 200 for a batch says little.
    pub fn proved_by(self, proof: &'static str, proofs: usize) -> Self {
        Self { proof, proofs, ..self }
    }

    fn line(&self) -> String {
        excerpt(self.bytes.split(|byte| *byte == b'\r').next().unwrap_or_default())
    }
}

pub struct Connection {
    stream: TcpStream,
    /// What has come after the head of the last answer.
    received: Vec<u8>,
}

struct Head {
    status: u16,
    /// Absent if the body is chunked.
    body_bytes: Option<usize>,
}

impl Connection {
    pub async fn open(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address).await.with_context(|| format!("connecting to {address}"))?;
        stream.set_nodelay(true)?;
        Ok(Self { stream, received: Vec::new() })
    }

    /// Fails unless the request succeeds.
    pub async fn send(&mut self, request: &Request) -> Result<()> {
        let status = self.exchange(request).await?;
        self.check(request, status)
    }

    /// Like [`Self::send`], but a 503 gives false.
    pub async fn offer(&mut self, request: &Request) -> Result<bool> {
        match self.exchange(request).await? {
            UNAVAILABLE => Ok(false),
            status => self.check(request, status).map(|()| true),
        }
    }

    /// The body of the last answer.
    pub fn body(&self) -> &[u8] {
        &self.received
    }

    /// Sends a request whose answer never ends, and gives the socket with what has come of the body.
    pub(super) async fn into_stream(
        mut self,
        request: &Request,
        status: u16,
    ) -> Result<(TcpStream, Vec<u8>)> {
        let head = self.begin(request).await?;
        ensure!(head.status == status, "{} got {}: {}", request.line(), head.status, excerpt(self.body()));
        Ok((self.stream, self.received))
    }

    fn check(&self, request: &Request, status: u16) -> Result<()> {
        let proofs = memchr::memmem::find_iter(self.body(), request.proof).take(request.proofs).count();
        ensure!(
            (200..300).contains(&status) && proofs == request.proofs,
            "{} got {status}, with {proofs} of {} results: {}",
            request.line(),
            request.proofs,
            excerpt(self.body())
        );
        Ok(())
    }

    async fn exchange(&mut self, request: &Request) -> Result<u16> {
        let exchange = async {
            let head = self.begin(request).await?;
            match head.body_bytes {
                Some(length) => {
                    while self.received.len() < length {
                        self.read().await?;
                    }
                }
                None => self.read_chunks().await?,
            }
            anyhow::Ok(head.status)
        };
        let answer = tokio::time::timeout(ANSWER_WAIT_MAX, exchange).await;
        answer.unwrap_or_else(|late| Err(late.into())).with_context(|| request.line())
    }

    async fn begin(&mut self, request: &Request) -> Result<Head> {
        self.stream.write_all(&request.bytes).await?;
        self.received.clear();
        loop {
            self.read().await?;
            if let Some((head, length)) = parse_head(&self.received)? {
                self.received.drain(..length);
                return Ok(head);
            }
        }
    }

    async fn read_chunks(&mut self) -> Result<()> {
        let (mut body, mut at) = (Vec::new(), 0);
        loop {
            match framing::chunk(&self.received[at..])? {
                None => self.read().await?,
                Some(([], _)) => break,
                Some((chunk, length)) => {
                    body.extend_from_slice(chunk);
                    at += length;
                }
            }
        }
        self.received = body;
        Ok(())
    }

    async fn read(&mut self) -> Result<()> {
        self.received.reserve(READ_BYTES);
        ensure!(self.stream.read_buf(&mut self.received).await? > 0, "the server hung up");
        Ok(())
    }
}

fn parse_head(bytes: &[u8]) -> Result<Option<(Head, usize)>> {
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut answer = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(length) = answer.parse(bytes)? else { return Ok(None) };
    let header = |name: &str| answer.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
    let body_bytes = match (header("content-length"), header("transfer-encoding")) {
        (Some(length), _) => Some(str::from_utf8(length.value)?.parse()?),
        (None, Some(_)) => None,
        (None, None) => Some(0),
    };
    Ok(Some((Head { status: answer.code.unwrap_or_default(), body_bytes }, length)))
}

/// One JSON request outside any measurement.
pub async fn call(
    address: SocketAddr,
    method: &str,
    path: &str,
    headers: &str,
    body: Value,
) -> Result<Value> {
    let mut connection = Connection::open(address).await?;
    let body = if body.is_null() { String::new() } else { body.to_string() };
    connection.send(&Request::new(method, path, headers, body)).await?;
    Ok(if connection.body().is_empty() { Value::Null } else { serde_json::from_slice(connection.body())? })
}
