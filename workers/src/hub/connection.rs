//! One client's place in the hub, as a transport sees it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use nexxus_backend::auth::Caller;
use nexxus_backend::{clock, random};
use nexxus_core::{Code, ConnectionId, Error, Limits, Receipt, Result, WriteRequest, json};
use serde::Deserialize;
use serde_json::{Value, json};

use super::board::Client;
use super::chunk::Chunk;
use super::format::Formatter;
use super::outbox::{Close, Outbox, Outgoing};
use super::{HEARTBEAT_MILLIS, Hub};

/// A connected client. Dropping this ends its subscriptions.
pub(crate) struct Connection {
    hub: Arc<Hub>,
    id: ConnectionId,
    outbox: Arc<Outbox>,
    formatter: Option<Box<Formatter>>,
}

/// One message from a client.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Request {
    pub event: String,
    #[serde(default)]
    data: Value,
    #[serde(rename = "ref")]
    pub reference: Option<Value>,
    #[serde(rename = "metadata")]
    _metadata: Option<serde::de::IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Unsubscribe {
    channel: String,
}

/// The `data` of `auth`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Credentials {
    pub token: String,
    /// Needed with a key, unless the address names the app.
    pub app: Option<String>,
}

impl Request {
    /// A refusal comes with the message's `ref`, if that much of it could be read.
    pub fn parse(text: &[u8], limits: &Limits) -> Result<Self, Box<(Error, Option<Value>)>> {
        json::parse(text, limits).map_err(|error| {
            let reference =
                json::parse::<Value>(text, limits).ok().and_then(|message| message.get("ref").cloned());
            Box::new((error, reference))
        })
    }

    pub fn credentials(&mut self) -> Result<Credentials> {
        json::convert(self.data.take(), Code::InvalidRequest)
    }
}

impl Hub {
    /// Admits `caller`, who came by `transport`. The first frame in its outbox is `connected`.
    pub(crate) async fn connect(self: &Arc<Self>, caller: Caller, transport: &'static str) -> Connection {
        let (id, now): (ConnectionId, _) = (random::id(), clock::now_millis());
        let outbox = Outbox::new(self.backend.limits.max_unsent_bytes, self.backend.stats.clone());
        let mut greeting = json!({ "connectionId": id });
        if let Some(device) = &caller.identity.device_id {
            greeting["deviceId"] = json!(device);
        }
        outbox.push(&[Chunk::plain("connected", greeting, None)]);
        let client = Client {
            outbox: outbox.clone(),
            transport,
            connected_at_millis: now,
            expires_at_millis: caller.expires_at_millis,
            heartbeat_at_millis: now + HEARTBEAT_MILLIS,
            alarm_at_millis: 0,
            caller: Arc::new(caller),
            subscriptions: Default::default(),
            line: None,
            rechecking: Arc::default(),
            is_recheck_due: false,
        };
        let presence = self.presence(&id, &client);
        {
            let mut board = self.board.lock();
            if board.is_draining {
                outbox.close(Close::RESTARTING);
            }
            board.insert(&id, client);
            // A change made since the token was checked has found no connection to tell.
            self.recheck_after(&mut board, &id, Duration::ZERO);
        }
        self.backend.stats.connections.add(1);
        let worker = self.extensions.before_transport.iter().find(|(name, _)| name == transport);
        let formatter = worker.map(|(_, worker)| Formatter::new(&self.backend, worker));
        let connection = Connection { hub: self.clone(), id, outbox, formatter };
        if let Some(presence) = presence {
            self.arrive(presence).await;
        }
        connection
    }

    pub(super) fn disconnect(&self, id: &ConnectionId) {
        let mut board = self.board.lock();
        let channels: Vec<_> =
            board.clients.get(id).iter().flat_map(|client| client.subscriptions.keys()).cloned().collect();
        channels.iter().for_each(|channel| drop(self.detach(&mut board, id, channel)));
        let Some(client) = board.remove(id) else { return };
        drop(board);
        self.backend.stats.connections.sub(1);
        client.outbox.close(Close::RESTARTING);
        if let Some(presence) = self.presence(id, &client) {
            _ = self.departures.try_send(presence);
        }
    }
}

impl Connection {
    /// Carries out one message of the client's. The answer goes to its outbox.
    pub async fn handle(&self, text: &[u8]) {
        let mut request = match Request::parse(text, &self.hub.backend.limits) {
            Ok(request) => request,
            Err(refusal) => return self.send("error", &refusal.0, refusal.1.as_ref()),
        };
        let reference = request.reference.take();
        let result = match request.event.as_str() {
            "subscribe" => self.subscribe(request.data, reference.clone()).await.map(drop),
            "unsubscribe" => json::convert(request.data, Code::InvalidRequest)
                .and_then(|Unsubscribe { channel }| self.unsubscribe(&channel, reference.as_ref())),
            "auth" => {
                let renewed = async { self.renew(&request.credentials()?.token).await }.await;
                renewed.map(|()| self.send("authenticated", json!({}), reference.as_ref()))
            }
            "ping" => {
                self.send("pong", json!({}), reference.as_ref());
                Ok(())
            }
            other => {
                let message =
                    format!("`{other}` is not one of `subscribe`, `unsubscribe`, `auth` and `ping`");
                Err(Code::InvalidRequest.error(message).at("event"))
            }
        };
        if let Err(error) = result {
            self.send("error", error, reference.as_ref());
        }
    }

    /// Subscribes as the event `subscribe` does, and gives the channel. A refusal is returned and not sent.
    pub async fn subscribe(&self, request: Value, reference: Option<Value>) -> Result<Arc<str>> {
        self.hub.subscribe(&self.id, request, reference).await
    }

    pub fn unsubscribe(&self, channel: &str, reference: Option<&Value>) -> Result<()> {
        self.hub.unsubscribe(&self.id, channel, reference)
    }

    /// Ends a subscription, and takes back its frames that have not gone yet.
    pub fn abandon(&self, channel: &str) {
        self.hub.detach(&mut self.hub.board.lock(), &self.id, channel);
        self.outbox.recall(channel);
    }

    /// Queues writes as the connection's caller, and gives a receipt for each.
    pub async fn write(&self, writes: Vec<WriteRequest>) -> Result<Vec<Receipt>> {
        if self.outbox.is_closed() {
            return Err(super::subscription::gone());
        }
        let backend = &self.hub.backend;
        let caller = backend.auth.recheck(&*self.hub.caller(&self.id)?).await?;
        backend.submit(&caller.app, &caller.identity, writes, false).await
    }

    /// See [`Outbox::close`].
    pub fn close(&self, close: Close) {
        self.outbox.close(close);
    }

    /// Sends a frame that belongs to no channel.
    pub fn send(&self, event: &'static str, data: impl serde::Serialize, reference: Option<&Value>) {
        self.outbox.push(&[Chunk::plain(event, data, reference)]);
    }

    /// See [`Outbox::poll_take`].
    pub fn poll_take(&self, cx: &mut Context<'_>, taken: &mut VecDeque<Chunk>) -> Poll<Outgoing> {
        match &self.formatter {
            None => self.outbox.poll_take(cx, taken),
            Some(formatter) => formatter.poll_take(&self.outbox, cx, taken),
        }
    }

    /// Lets the connection last as long as a fresh token of the same device.
    async fn renew(&self, token: &str) -> Result<()> {
        let current = self.hub.caller(&self.id)?;
        let fresh = self.hub.backend.auth.authenticate(token, Some(current.app.id())).await?;
        let (was, is) = (&current.identity, &fresh.identity);
        if (&was.device_id, &was.key_id) != (&is.device_id, &is.key_id) {
            return Err(Code::Forbidden.error("the token is another device's; open a new connection for it"));
        }
        let mut board = self.hub.board.lock();
        if let Some(client) = board.clients.get_mut(&self.id) {
            client.expires_at_millis = fresh.expires_at_millis;
            board.set_alarm(&self.id);
        }
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.hub.disconnect(&self.id);
    }
}
