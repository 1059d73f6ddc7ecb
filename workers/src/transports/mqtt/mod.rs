//! The MQTT edge: topics are subscriptions, and a publish is a write.
//!
//! Invariant: a PUBACK of success follows the queue's confirmation. Frames go out at QoS 0 and no session outlives
//! its connection, since a client that comes back gets a snapshot.

mod packets;
mod topics;
mod wire;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::poll_fn;
use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use nexxus_backend::auth::Caller;
use nexxus_core::{Code, Limits, Receipt, Result, WriteRequest, json};
use rmqtt_codec::v5::DisconnectReasonCode as Reason;
use serde_json::Value;
use tokio::net::TcpStream;

use self::packets::{Entry, Hello, Request};
use self::topics::{EVENTS, Topics};
use self::wire::{End, Wire};
use crate::Hub;
use crate::hub::{Chunk, Close, Connection, Outgoing};

const CONNECT_WAIT: Duration = Duration::from_secs(5);
const WRITE_REFUSED: Close = Close { code: 1008, reason: "a write was refused" };

/// Speaks MQTT 3.1.1 or 5 with one client, until either side ends the connection.
pub async fn serve_mqtt(hub: Arc<Hub>, stream: TcpStream) {
    let mut wire = Wire::new(stream);
    // Boxed, so that an idle connection holds no room for what came before.
    let connection = Box::pin(admit(&hub, &mut wire)).await;
    if let Ok(connection) = &connection {
        let limits = &hub.backend.limits;
        let mut client =
            Client { wire: &mut wire, connection, limits, topics: Topics::default(), is_reading: true };
        if let Err(End::Told(code, reason)) = client.serve().await {
            tracing::debug!(reason, "closing an MQTT connection");
            _ = wire.say_goodbye(code, &reason);
        }
    }
    // The last packet goes to the kernel first, since a draining node ends once it has no connections.
    _ = wire.flush().await;
    drop(connection);
    Box::pin(wire.close()).await;
}

async fn admit(hub: &Arc<Hub>, wire: &mut Wire) -> Result<Connection, End> {
    let hello = tokio::time::timeout(CONNECT_WAIT, wire.hello()).await.map_err(|_| End::Gone)??;
    match authenticate(hub, &hello).await {
        Ok(caller) => {
            wire.welcome(&hello, hub.backend.limits.max_message_bytes.try_into().unwrap_or(u32::MAX))?;
            Ok(hub.connect(caller, "mqtt").await)
        }
        Err(error) => wire.turn_away(&error).and(Err(End::Gone)),
    }
}

async fn authenticate(hub: &Hub, hello: &Hello) -> Result<Caller> {
    if let Some(feature) = hello.unsupported {
        return Err(Code::InvalidRequest.error(format!("this server does not support {feature}")));
    }
    let token = hello.password.as_deref().and_then(|password| str::from_utf8(password).ok());
    let token = token.ok_or_else(|| Code::Unauthorized.error("give a token or key as the password"))?;
    let (auth, app) = (&hub.backend.auth, hello.username.as_deref().filter(|name| !name.is_empty()));
    match auth.authenticate(token, app).await {
        // MQTT 3.1.1 has no password without a user name, so any will do beside a token that names its app.
        Err(error) if error.code == Code::Forbidden && app.is_some() => auth.authenticate(token, None).await,
        result => result,
    }
}

struct Client<'a> {
    wire: &'a mut Wire,
    connection: &'a Connection,
    limits: &'a Limits,
    topics: Topics,
    /// False once the connection is closing, and only its last frames are left to send.
    is_reading: bool,
}

impl Client<'_> {
    async fn serve(&mut self) -> Result<Infallible, End> {
        loop {
            self.wire.flush().await?;
            let mut chunks = VecDeque::new();
            tokio::select! {
                packet = self.wire.next(), if self.is_reading => Box::pin(self.handle(Request::read(packet?)?)).await?,
                outgoing = poll_fn(|cx| self.connection.poll_take(cx, &mut chunks)) => match outgoing {
                    Outgoing::Chunks => chunks.iter().try_for_each(|chunk| self.deliver(chunk))?,
                    // In MQTT it is the client that pings.
                    Outgoing::Heartbeat => {}
                    Outgoing::Close(close) => return Err(End::told(reason_for(close), close.reason)),
                },
            }
        }
    }

    /// Carries out `first` and all that came with it. Writes that came together are queued together.
    async fn handle(&mut self, first: Request) -> Result<(), End> {
        let (mut next, mut entries) = (Ok(Some(first)), Vec::new());
        loop {
            if !matches!(next, Ok(Some(Request::Write(_)))) || entries.len() >= self.limits.max_batch_writes {
                self.write(std::mem::take(&mut entries)).await?;
            }
            if !self.is_reading {
                return Ok(());
            }
            match next? {
                Some(Request::Write(entry)) => entries.push(entry),
                Some(Request::Subscribe(id, topics)) => self.subscribe(id, topics).await?,
                Some(Request::Unsubscribe(id, topics)) => {
                    let existed: Vec<bool> = topics.iter().map(|topic| self.unsubscribe(topic)).collect();
                    self.wire.answer_unsubscribe(id, &existed)?;
                }
                Some(Request::Ping) => self.wire.answer_ping()?,
                None => return Ok(()),
            }
            next = self.wire.next_if_here().and_then(|packet| packet.map(Request::read).transpose());
        }
    }

    async fn write(&mut self, entries: Vec<Entry>) -> Result<(), End> {
        if entries.is_empty() {
            return Ok(());
        }
        let (mut requests, mut malformed) = (Vec::new(), Vec::new());
        for entry in &entries {
            malformed
                .push(parse_write(&entry.payload, self.limits).map(|request| requests.push(request)).err());
        }
        let mut receipts = match self.connection.write(requests).await {
            Ok(receipts) => receipts.into_iter(),
            // The outcome is unknown. A client sends what was not acknowledged again once it is back.
            Err(error) => {
                self.close(Close::after(&error));
                return Ok(());
            }
        };
        let mut is_all_answered = true;
        for (entry, malformed) in entries.iter().zip(malformed) {
            let receipt =
                malformed.map(|error| Receipt::rejected(None, None, error)).or_else(|| receipts.next());
            let receipt = receipt.expect("each write has a receipt");
            if receipt.error.is_some() {
                self.connection.send("write_rejected", &receipt, None);
            }
            if let Some(id) = entry.id {
                is_all_answered &= self.wire.answer_write(id, &receipt)?;
            }
        }
        if !is_all_answered {
            self.close(WRITE_REFUSED);
        }
        Ok(())
    }

    /// No frame is taken meanwhile, so the SUBACK comes before the snapshot.
    async fn subscribe(&mut self, id: NonZeroU16, topics: Vec<String>) -> Result<(), End> {
        let mut refusals = Vec::with_capacity(topics.len());
        for topic in topics {
            let refusal = self.subscribe_to(&topic).await.err();
            if let Some(error) = &refusal {
                self.connection.send("error", error, Some(&topic.into()));
            }
            refusals.push(refusal);
        }
        self.wire.answer_subscribe(id, &refusals)
    }

    async fn subscribe_to(&mut self, topic: &str) -> Result<()> {
        if topic == EVENTS {
            self.topics.has_events = true;
            return Ok(());
        }
        self.topics.check_room(topic, self.limits)?;
        let channel = self.connection.subscribe(topics::query_of(topic, self.limits)?, None).await?;
        self.topics.add(topic, channel);
        Ok(())
    }

    /// Says whether the client had the topic.
    fn unsubscribe(&mut self, topic: &str) -> bool {
        if topic == EVENTS {
            return std::mem::take(&mut self.topics.has_events);
        }
        let Some(channel) = self.topics.remove(topic) else { return false };
        if self.topics.of(&channel).is_empty() {
            self.connection.abandon(&channel);
        }
        true
    }

    fn deliver(&mut self, chunk: &Chunk) -> Result<(), End> {
        for frame in chunk.frames() {
            let ended = match frame.event {
                // MQTT has packets of its own for these.
                "connected" | "subscribed" | "unsubscribed" => continue,
                "error" => ended_channel(frame.json),
                _ => None,
            };
            let payload = frame.formatted.map_or(frame.json.as_bytes(), |(payload, _)| payload);
            let channel = chunk.channel().map(|channel| &**channel).or(ended.as_deref());
            match channel.map_or(&[][..], |channel| self.topics.of(channel)) {
                [] if self.topics.has_events => self.wire.publish(EVENTS, payload)?,
                topics => topics.iter().try_for_each(|topic| self.wire.publish(topic, payload))?,
            }
            ended.iter().for_each(|channel| self.topics.end(channel));
        }
        Ok(())
    }

    fn close(&mut self, close: Close) {
        self.connection.close(close);
        self.is_reading = false;
    }
}

fn parse_write(payload: &[u8], limits: &Limits) -> Result<WriteRequest> {
    // Serde would take a list as the fields in order.
    if payload.trim_ascii_start().starts_with(b"[") {
        return Err(Code::InvalidRequest.error("a publish holds one write, as a JSON object; got an array"));
    }
    // The entry's own level does not count, so that it takes whatever a request's body takes.
    let mut wrapped = limits.clone();
    wrapped.max_json_depth += 1;
    json::parse(payload, &wrapped).map_err(|mut error| {
        if error.limit.is_some() {
            error.message = format!("a write's JSON may nest at most {} levels deep", limits.max_json_depth);
        }
        error
    })
}

fn ended_channel(error: &str) -> Option<String> {
    Some(serde_json::from_str::<Value>(error).ok()?["metadata"]["channels"][0].as_str()?.to_owned())
}

fn reason_for(close: Close) -> Reason {
    match close {
        Close::UNAUTHORIZED => Reason::NotAuthorized,
        Close::EXPIRED => Reason::MaximumConnectTime,
        Close::TOO_SLOW => Reason::QuotaExceeded,
        Close::RESTARTING => Reason::ServerShuttingDown,
        _ => Reason::ServerBusy,
    }
}
