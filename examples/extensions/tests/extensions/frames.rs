//! Workers that format the frames of a transport.

use std::sync::Mutex;

use nexxus::tokio::sync::oneshot;
use nexxus::transport::{Frame, Gateway, Transport};
use nexxus::worker::{FrameWorker, Payload, WorkerOptions};
use nexxus::{BoxError, Builder, async_trait, tokio};
use nexxus_tests::{Kind, Socket, Value, json, soon};

use crate::site::Site;

/// Marks a frame, and fails on one that mentions poison.
pub struct Wrap;

#[async_trait]
impl FrameWorker for Wrap {
    async fn format(&self, frame: &Frame) -> Result<Payload, BoxError> {
        if frame.json().contains("poison") {
            return Err("it is poison".into());
        }
        let mut marked: Value = frame.json().parse()?;
        marked["wrapped"] = json!(frame.channel().unwrap_or(frame.event()));
        Ok(Payload::Text(marked.to_string()))
    }
}

struct Compact;

#[async_trait]
impl FrameWorker for Compact {
    async fn format(&self, frame: &Frame) -> Result<Payload, BoxError> {
        Ok(Payload::Binary([&[0xff], frame.event().as_bytes()].concat()))
    }
}

/// Hands its gateway to the test.
struct Direct(Mutex<Option<oneshot::Sender<Gateway>>>);

#[async_trait]
impl Transport for Direct {
    fn name(&self) -> &'static str {
        "direct"
    }

    async fn serve(&self, gateway: Gateway) -> Result<(), BoxError> {
        _ = self.0.lock().unwrap().take().unwrap().send(gateway);
        std::future::pending().await
    }
}

#[tokio::test]
async fn each_transport_has_its_own_format_and_a_failure_closes_the_connection() {
    let (sender, gateway) = oneshot::channel();
    let builder = Builder::new()
        .transport(Direct(Mutex::new(Some(sender))))
        .before_transport("direct", "compact", Compact)
        .before_transport("websocket", WorkerOptions::new("wrap").attempts(1), Wrap)
        .before_transport("sse", WorkerOptions::new("wrap-sse").attempts(1), Wrap);
    let (site, query) = (Site::start(Kind::Embedded, builder).await, json!({"model": "task"}));
    let session = gateway.await.unwrap().connect(site.admin.token(), Some("team")).await.unwrap();
    session.request(json!({"event": "subscribe", "data": query}).to_string().as_bytes()).await;
    let mut subscriptions = Socket::listen(&site.admin, std::slice::from_ref(&query)).await.1;
    for _ in 0..2 {
        subscriptions.push(site.admin.connect().await.subscribe(query.clone()).await);
    }

    let task = site.admin.create("task", json!({"title": "Buy milk"})).await;
    for subscription in &subscriptions {
        let frame = subscription.expect("model_created").await;
        assert_eq!((&frame["data"], &frame["wrapped"]), (&task, &json!(subscription.channel)));
    }
    site.admin.create("task", json!({"title": "Buy poison"})).await;
    for subscription in &subscriptions {
        assert_eq!(subscription.socket.closed().await, 1013);
    }
    assert_eq!(site.dead_letters(2).await.len(), 2, "one for each worker");

    for event in ["connected", "subscribed", "snapshot", "model_created", "model_created"] {
        let frame = soon(event, session.next()).await.unwrap();
        assert_eq!((frame.event(), frame.payload()), (event, &[&[0xff], event.as_bytes()].concat()[..]));
    }
    let closed = async move { session.next().await.unwrap_err().code };
    assert_eq!(tokio::join!(site.node.stop(), closed).1, 1012);
}
