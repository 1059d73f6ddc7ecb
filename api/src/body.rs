//! Request bodies: bounded in size, in their sum and in how long they may stall, and parsed once.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, BodyDataStream, HttpBody};
use axum::extract::{FromRequest, Request};
use axum::http::header;
use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use nexxus_backend::Counter;
use nexxus_core::{Code, Limits, Result, json};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use crate::Api;
use crate::reply::Refusal;

const SILENCE_MAX: Duration = Duration::from_secs(30);
const DRAIN_MAX: Duration = Duration::from_secs(5);
/// The bodies that are still arriving may together hold this many times `max-body-bytes`.
const ARRIVING_BODIES_MAX: u64 = 32;
/// A body up to this size is taken whatever the others hold.
const SMALL_BYTES: usize = 64 << 10;

/// A body that is a JSON object of the shape `T`.
pub(crate) struct Json<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Api> for Json<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, api: &Api) -> Result<Self, Refusal> {
        Ok(Self(parse_object(&read(api, request.into_body()).await?, &api.backend.limits)?))
    }
}

pub(crate) fn parse_object<T: DeserializeOwned>(bytes: &[u8], limits: &Limits) -> Result<T> {
    // Serde would take a list as the fields in order.
    if bytes.trim_ascii_start().starts_with(b"[") {
        return Err(Code::InvalidRequest.error("the body must be a JSON object; got an array"));
    }
    json::parse(bytes, limits)
}

/// The whole of a body that must hold JSON. One that declares too great a length is refused unread.
pub(crate) async fn read(api: &Api, body: Body) -> Result<Bytes> {
    let limits = &api.backend.limits;
    let check_size = |bytes: u64| {
        if bytes <= limits.max_body_bytes as u64 {
            return Ok(());
        }
        let message = format!("a request body may be at most {} bytes", limits.max_body_bytes);
        Err(Code::TooLarge.error(message).past("max-body-bytes"))
    };
    let declared = body.size_hint();
    check_size(declared.lower())?;
    let mut chunks = body.into_data_stream();
    let first = next_chunk(&mut chunks).await?;
    let first = first.ok_or_else(|| Code::InvalidRequest.error("the request has no body; it needs JSON"))?;
    if declared.exact() == Some(first.len() as u64) {
        return Ok(first);
    }
    let (mut whole, mut next) = (Arriving { bytes: BytesMut::new(), sum: &api.arriving_bytes }, Some(first));
    while let Some(chunk) = next {
        check_size((whole.bytes.len() + chunk.len()) as u64)?;
        whole.extend(&chunk, limits)?;
        next = next_chunk(&mut chunks).await?;
    }
    Ok(whole.finish())
}

/// The part of a body that has come, counted in the node's sum. A declared length costs nothing to send, so it is not counted.
struct Arriving<'a> {
    bytes: BytesMut,
    sum: &'a Counter,
}

impl Arriving<'_> {
    fn extend(&mut self, chunk: &[u8], limits: &Limits) -> Result<()> {
        let sum_max = ARRIVING_BODIES_MAX.saturating_mul(limits.max_body_bytes as u64);
        if self.bytes.len() + chunk.len() > SMALL_BYTES && self.sum.get() + chunk.len() as u64 > sum_max {
            return Err(Code::Unavailable.error("too many large request bodies are arriving").retry_after(1));
        }
        self.sum.add(chunk.len());
        self.bytes.extend_from_slice(chunk);
        Ok(())
    }

    fn finish(mut self) -> Bytes {
        self.sum.sub(self.bytes.len());
        self.bytes.split().freeze()
    }
}

impl Drop for Arriving<'_> {
    fn drop(&mut self) {
        self.sum.sub(self.bytes.len());
    }
}

pub(crate) async fn next_chunk(chunks: &mut BodyDataStream) -> Result<Option<Bytes>> {
    let stalled = || Code::InvalidRequest.error(format!("the body stalled for {} s", SILENCE_MAX.as_secs()));
    let chunk = timeout(SILENCE_MAX, chunks.next()).await.map_err(|_| stalled())?;
    chunk.transpose().map_err(|_| Code::InvalidRequest.error("the body broke off"))
}

/// Has a body read to its end for a while even if it is refused.
///
/// Closing a socket with bytes unread resets it, and the caller would get that in place of the refusal.
/// Even a small body can come after its refusal, as from a proxy, whose next request would then meet a closing socket.
pub(crate) fn drained_if_refused(request: Request) -> Request {
    if request.body().is_end_stream() {
        return request;
    }
    let is_coming = !request.headers().contains_key(header::EXPECT);
    request.map(|body| Body::new(Draining { body, is_coming }))
}

struct Draining {
    body: Body,
    /// Whether the caller is sending. One that expects `100 Continue` starts only once the body is read.
    is_coming: bool,
}

impl HttpBody for Draining {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<hyper::body::Frame<Bytes>, axum::Error>>> {
        self.is_coming = true;
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        self.is_coming = matches!(frame, Some(Ok(_))) && !self.body.is_end_stream();
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> hyper::body::SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Draining {
    fn drop(&mut self) {
        if let (true, Ok(runtime)) = (self.is_coming, tokio::runtime::Handle::try_current()) {
            let mut chunks = std::mem::take(&mut self.body).into_data_stream();
            let drain = async move { while let Some(Ok(_)) = chunks.next().await {} };
            runtime.spawn(timeout(DRAIN_MAX, drain));
        }
    }
}
