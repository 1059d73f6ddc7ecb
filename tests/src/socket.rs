//! A live connection, over WebSocket or SSE. It reads in the background, and a breach of the protocol fails the test.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures_util::{SinkExt, StreamExt};
use tokio::sync::{mpsc, watch};
use tokio::task::AbortHandle;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self, Message};

use crate::connection::Connection;
use crate::view::{Phase, View};
use crate::{Client, DEADLINE, Objects, Subscription, Value, json, soon, text};

const NO_CLOSE_CODE: u16 = 1006;

/// A connection. It stays open while it, or one of its subscriptions, is held.
#[derive(Clone)]
pub struct Socket(Arc<Inner>);

struct Inner {
    client: Client,
    connection: watch::Sender<Connection>,
    outgoing: mpsc::UnboundedSender<Message>,
    is_reading: watch::Sender<bool>,
    tasks: Vec<AbortHandle>,
    next_ref: AtomicU64,
}

impl Socket {
    /// Opens a WebSocket at any `http://` URL and waits for no frame. Views are checked against `client`'s queries.
    pub async fn open(client: &Client, url: &str) -> Self {
        Self::try_open(client, url).await.unwrap_or_else(|error| panic!("could not connect: {error}"))
    }

    /// [`Socket::open`], for a handshake that may be refused.
    pub async fn try_open(client: &Client, url: &str) -> Result<Self, tungstenite::Error> {
        let config = WebSocketConfig::default().read_buffer_size(8 << 10).max_frame_size(None);
        let handshake =
            tokio_tungstenite::connect_async_with_config(url.replacen("http", "ws", 1), Some(config), true);
        let (mut sink, mut stream) = soon("a handshake", handshake).await?.0.split();
        let (connection, (outgoing, mut to_send)) =
            (watch::Sender::<Connection>::default(), mpsc::unbounded_channel());
        let (is_reading, mut may_read) = watch::channel(true);
        let writer = tokio::spawn(async move {
            while let Some(message) = to_send.recv().await {
                _ = sink.send(message).await;
            }
        });
        let state = connection.clone();
        let reader = tokio::spawn(async move {
            let mut code = NO_CLOSE_CODE;
            while may_read.wait_for(|&may| may).await.is_ok() {
                match stream.next().await {
                    Some(Ok(Message::Text(text))) => state.send_modify(|state| state.receive(&text)),
                    Some(Ok(Message::Binary(_))) => {
                        state.send_modify(|state| state.receive("(a binary frame)"))
                    }
                    Some(Ok(Message::Close(frame))) => code = frame.map_or(code, |frame| frame.code.into()),
                    Some(Ok(_)) => {}
                    Some(Err(_)) | None => break,
                }
            }
            state.send_modify(|state| state.close_code = Some(code));
        });
        let tasks = vec![reader.abort_handle(), writer.abort_handle()];
        let client = client.anywhere();
        Ok(Self(Arc::new(Inner { client, connection, outgoing, is_reading, tasks, next_ref: 0.into() })))
    }

    /// Opens an SSE stream, and gives a subscription for each query once its snapshot is done.
    pub async fn listen(client: &Client, queries: &[Value]) -> (Self, Vec<Subscription>) {
        let request =
            Client::new(client.deployment().clone()).request("GET", &client.stream_url("/sse", queries));
        let response = soon("an event stream", request.0.send()).await.expect("an answer");
        assert_eq!(response.status(), 200, "the event stream was refused");
        assert!(response.headers()["content-type"].as_bytes().starts_with(b"text/event-stream"));
        let (connection, (is_reading, may_read)) =
            (watch::Sender::<Connection>::default(), watch::channel(true));
        connection.send_modify(|state| {
            for (index, query) in queries.iter().enumerate() {
                state.asked.insert(index.to_string(), View::new(first_phase(query), Objects::new()));
                state.replies.insert(index.to_string(), None);
            }
        });
        let tasks = vec![tokio::spawn(read_events(response, connection.clone(), may_read)).abort_handle()];
        let (client, outgoing) = (client.anywhere(), mpsc::unbounded_channel().0);
        let socket =
            Self(Arc::new(Inner { client, connection, outgoing, is_reading, tasks, next_ref: 0.into() }));
        socket.expect("connected").await;
        let mut subscriptions = Vec::new();
        for (index, query) in queries.iter().enumerate() {
            let subscription = socket.subscription(socket.reply(&json!(index)).await, query.clone());
            let subscription = subscription.unwrap_or_else(|error| panic!("{query} was refused: {error}"));
            if first_phase(query) == Phase::BeforeSnapshot {
                subscription.snapshot().await;
            }
            subscriptions.push(subscription);
        }
        (socket, subscriptions)
    }

    /// Sends any text as one message.
    pub fn send(&self, text: impl ToString) {
        self.0.outgoing.send(Message::text(text.to_string())).expect("this connection can send");
    }

    /// Sends a binary message, which the protocol has no use for.
    pub fn send_binary(&self, bytes: &[u8]) {
        self.0.outgoing.send(Message::binary(bytes.to_vec())).expect("this connection can send");
    }

    /// Sends a request at once. The future gives the frame that repeats its `ref`.
    pub fn call(&self, event: &str, data: Value) -> impl Future<Output = Value> + use<'_> {
        self.call_with(event, data, None)
    }

    fn call_with(
        &self,
        event: &str,
        data: Value,
        view: Option<View>,
    ) -> impl Future<Output = Value> + use<'_> {
        let reference = json!(format!("call-{}", self.0.next_ref.fetch_add(1, Relaxed)));
        self.0.connection.send_modify(|state| {
            state.replies.insert(reference.to_string(), None);
            state.asked.extend(view.map(|view| (reference.to_string(), view)));
        });
        self.send(json!({"event": event, "data": data, "ref": reference}));
        async move { self.reply(&reference).await }
    }

    async fn reply(&self, reference: &Value) -> Value {
        let key = reference.to_string();
        self.wait_for("a reply", |state| state.replies.get(&key).cloned().flatten()).await
    }

    /// Subscribes, and takes the first snapshot unless the query has `"snapshot": false`.
    pub async fn subscribe(&self, query: Value) -> Subscription {
        let subscription = self.try_subscribe(query.clone()).await;
        let subscription = subscription.unwrap_or_else(|error| panic!("{query} was refused: {error}"));
        if first_phase(&query) == Phase::BeforeSnapshot {
            subscription.snapshot().await;
        }
        subscription
    }

    /// Sends `subscribe` at once. The future gives the subscription when it is acknowledged, or the `error`.
    pub fn try_subscribe(&self, query: Value) -> impl Future<Output = Result<Subscription, Value>> + use<'_> {
        self.subscribe_from(View::new(first_phase(&query), Objects::new()), query)
    }

    /// Subscribes to a transient model, which has no snapshot.
    pub async fn subscribe_transient(&self, query: Value) -> Subscription {
        let view = View::new(Phase::ChangesOnly, Objects::new());
        self.subscribe_from(view, query).await.expect("the subscription is accepted")
    }

    /// Sends at once a `subscribe` that goes on from what `earlier` holds. Its snapshot is left to be taken.
    pub fn resume(&self, earlier: &Subscription) -> impl Future<Output = Subscription> + use<'_> {
        let (objects, mut query) = (earlier.objects(), earlier.query.clone());
        query["have"] = objects.iter().map(|(id, object)| (id.clone(), object["version"].clone())).collect();
        query["generation"] = earlier.generation();
        let asked = self.subscribe_from(View::new(Phase::BeforeSnapshot, objects), query);
        async { asked.await.expect("the subscription is resumed") }
    }

    fn subscribe_from(
        &self,
        view: View,
        query: Value,
    ) -> impl Future<Output = Result<Subscription, Value>> + use<'_> {
        let reply = self.call_with("subscribe", query.clone(), Some(view));
        async { self.subscription(reply.await, query) }
    }

    fn subscription(&self, mut reply: Value, query: Value) -> Result<Subscription, Value> {
        match text(&reply["event"]) {
            "subscribed" => Ok(self.follow(text(&reply["data"]["channel"]), query)),
            "error" => Err(reply["data"].take()),
            _ => panic!("`subscribe` was answered by {reply}"),
        }
    }

    /// The subscription to a channel that was asked for in another way, such as over REST.
    pub fn follow(&self, channel: &str, mut query: Value) -> Subscription {
        if let Some(keys) = query.as_object_mut() {
            keys.retain(|key, _| !["snapshot", "have", "generation", "connectionId"].contains(&key.as_str()));
        }
        Subscription { socket: self.clone(), channel: channel.to_owned(), query }
    }

    /// The next frame that is neither a channel's nor the reply to a [`Socket::call`]. It must be this event.
    pub async fn expect(&self, event: &str) -> Value {
        self.wait_for(event, |state| state.unread.front().map(drop)).await;
        let frame = self.take(|state| state.unread.pop_front()).expect("there is one");
        assert_eq!(frame["event"], event, "{frame}");
        (*frame).clone()
    }

    /// Every frame so far.
    pub fn frames(&self) -> Vec<Value> {
        self.inspect(|state| state.frames.iter().map(|frame| (**frame).clone()).collect())
    }

    /// Stops reading, as a stalled client does, or goes on again.
    pub fn set_reading(&self, is_reading: bool) {
        self.0.is_reading.send_replace(is_reading);
    }

    /// The close code, if the connection has ended. It is 1006 if none came.
    pub fn close_code(&self) -> Option<u16> {
        self.inspect(|state| state.close_code)
    }

    /// Waits for the connection to end, and gives its close code.
    pub async fn closed(&self) -> u16 {
        self.wait_for("the connection to close", |state| state.close_code).await
    }

    /// Closes a WebSocket politely.
    pub async fn close(&self) {
        self.0.outgoing.send(Message::Close(None)).expect("this connection can send");
        self.closed().await;
    }

    /// Drops the connection with no goodbye. Its views stay as they are.
    pub fn cut(&self) {
        self.0.tasks.iter().for_each(AbortHandle::abort);
        self.0.connection.send_modify(|state| _ = state.close_code.get_or_insert(NO_CLOSE_CODE));
    }

    pub(crate) fn client(&self) -> &Client {
        &self.0.client
    }

    pub(crate) fn inspect<T>(&self, look: impl FnOnce(&Connection) -> T) -> T {
        let state = self.0.connection.borrow();
        assert!(
            state.breach.is_none(),
            "the server broke the protocol: {:?}\n{}",
            state.breach,
            state.describe()
        );
        look(&state)
    }

    pub(crate) fn take<T: Default>(&self, take: impl FnOnce(&mut Connection) -> T) -> T {
        let mut taken = T::default();
        self.0.connection.send_modify(|state| taken = take(state));
        taken
    }

    pub(crate) async fn wait_for<T>(&self, what: &str, find: impl Fn(&Connection) -> Option<T>) -> T {
        let found = self.find_in_time(find).await;
        found.unwrap_or_else(|| panic!("gave up waiting for {what}; {}", self.inspect(Connection::describe)))
    }

    /// `None` if the connection ends or the deadline passes first.
    pub(crate) async fn find_in_time<T>(&self, find: impl Fn(&Connection) -> Option<T>) -> Option<T> {
        let mut changes = self.0.connection.subscribe();
        let search = async {
            loop {
                match self.inspect(|state| (find(state), state.close_code)) {
                    (None, None) => changes.changed().await.ok()?,
                    (found, _) => return found,
                }
            }
        };
        tokio::time::timeout(DEADLINE, search).await.ok()?
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.tasks.iter().for_each(AbortHandle::abort);
        if let Some(breach) = self.connection.borrow().breach.as_ref().filter(|_| !std::thread::panicking()) {
            panic!("the server broke the protocol: {breach}");
        }
    }
}

fn first_phase(query: &Value) -> Phase {
    if query["snapshot"] == false { Phase::ChangesOnly } else { Phase::BeforeSnapshot }
}

async fn read_events(
    mut response: reqwest::Response,
    state: watch::Sender<Connection>,
    mut may_read: watch::Receiver<bool>,
) {
    let (mut pending, mut code) = (Vec::new(), NO_CLOSE_CODE);
    while may_read.wait_for(|&may| may).await.is_ok() {
        let Ok(Some(chunk)) = response.chunk().await else { break };
        pending.extend_from_slice(&chunk);
        let Some(end) = pending.iter().rposition(|&byte| byte == b'\n') else { continue };
        let lines: Vec<u8> = pending.drain(..=end).collect();
        for data in String::from_utf8_lossy(&lines).lines().filter_map(|line| line.strip_prefix("data:")) {
            state.send_modify(|state| {
                state.receive(data);
                if let Some(last) = state.frames.last().filter(|frame| frame["event"] == "closed") {
                    code = last["data"]["code"].as_u64().map_or(code, |given| given as u16);
                }
            });
        }
    }
    state.send_modify(|state| state.close_code = Some(code));
}
