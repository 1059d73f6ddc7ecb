//! Request bodies: bounded in size and in how long they may stall, and parsed once.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, BodyDataStream, HttpBody};
use axum::extract::{FromRequest, Request};
use axum::http::header;
use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use nexxus_core::{Code, Limits, Result, json};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use crate::Api;
use crate::reply::Refusal;

const SILENCE_MAX: Duration = Duration::from_secs(30);
/// A body up to this size is in the socket's buffer before it is refused, and needs no draining.
const BUFFERED_BYTES: u64 = 16 << 10;
const DRAIN_MAX: Duration = Duration::from_secs(5);

/// A body that is a JSON object of the shape `T`.
pub(crate) struct Json<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Api> for Json<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, api: &Api) -> Result<Self, Refusal> {
        let limits = &api.backend.limits;
        Ok(Self(parse_object(&read(request.into_body(), limits).await?, limits)?))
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
pub(crate) async fn read(body: Body, limits: &Limits) -> Result<Bytes> {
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
    let mut whole = BytesMut::from(first);
    check_size(whole.len() as u64)?;
    while let Some(chunk) = next_chunk(&mut chunks).await? {
        check_size((whole.len() + chunk.len()) as u64)?;
        whole.extend_from_slice(&chunk);
    }
    Ok(whole.freeze())
}

pub(crate) async fn next_chunk(chunks: &mut BodyDataStream) -> Result<Option<Bytes>> {
    let stalled = || Code::InvalidRequest.error(format!("the body stalled for {} s", SILENCE_MAX.as_secs()));
    let chunk = timeout(SILENCE_MAX, chunks.next()).await.map_err(|_| stalled())?;
    chunk.transpose().map_err(|_| Code::InvalidRequest.error("the body broke off"))
}

/// Has a large body read to its end for a while even if it is refused.
///
/// Closing a socket with bytes unread resets it, and the caller would get that in place of the refusal.
pub(crate) fn drained_if_refused(request: Request) -> Request {
    if request.body().size_hint().upper().is_some_and(|bytes| bytes <= BUFFERED_BYTES) {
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
