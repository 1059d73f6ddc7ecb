//! Reading a stream under a lease. Reading changes nothing in Redis, so a reader that has lost its lease and does not
//! know it yet takes nothing from the next.

use std::collections::VecDeque;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use nexxus_connections::RedisLink;
use nexxus_core::message::Message;
use redis::Value;
use redis::streams::StreamReadReply;

use super::lease::{Claim, Lease};
use super::scripts::ACKNOWLEDGE;
use crate::{Batch, Consumer, Error, Inbox, Mail, Result};

const READ_ENTRIES_MAX: usize = 128;
/// Well within the link's time-out.
const BLOCK_MILLIS: u64 = 2_000;
/// An inbox acknowledges only to make room, so it lets this much gather.
const INBOX_SLACK: (usize, usize) = (64, 1 << 20);

pub(super) struct Reader {
    lease: Lease,
    /// A blocking read holds up its connection, so it has one to itself.
    link: Arc<RedisLink>,
    /// Kept when `next` is dropped, or abandoned reads would queue up on the connection.
    reading: Option<BoxFuture<'static, Result<Option<StreamReadReply>, String>>>,
    last_read: String,
    unread: VecDeque<(String, Vec<u8>)>,
    given: Vec<String>,
    given_bytes: usize,
}

impl Reader {
    pub fn new(claim: Claim) -> Self {
        Self {
            link: Arc::new(claim.link.another()),
            lease: Lease::request(claim),
            reading: None,
            last_read: "0".to_owned(),
            unread: VecDeque::new(),
            given: Vec::new(),
            given_bytes: 0,
        }
    }

    pub async fn held(&mut self) -> Result<()> {
        self.lease.held().await
    }

    async fn read(&mut self) -> Result<()> {
        let reading = self.reading.get_or_insert_with(|| {
            let (link, mut command) = (self.link.clone(), redis::cmd("XREAD"));
            command.arg(("COUNT", READ_ENTRIES_MAX, "BLOCK", BLOCK_MILLIS));
            command.arg(("STREAMS", &self.lease.claim.keys[0], &self.last_read));
            Box::pin(async move { link.query(&command).await })
        });
        let reply = tokio::select! {
            reply = reading => reply,
            error = self.lease.lost() => return Err(error),
        };
        self.reading = None;
        for mut entry in reply
            .map_err(Error::Unavailable)?
            .into_iter()
            .flat_map(|reply| reply.keys)
            .flat_map(|key| key.ids)
        {
            let body =
                if let Some(Value::BulkString(body)) = entry.map.remove("m") { body } else { Vec::new() };
            self.last_read.clone_from(&entry.id);
            self.unread.push_back((entry.id, body));
        }
        Ok(())
    }
}

#[async_trait]
impl Consumer for Reader {
    async fn next(&mut self, items_max: usize) -> Result<Batch> {
        self.lease.held().await?;
        while self.unread.is_empty() {
            self.read().await?;
            self.lease.check()?;
        }
        let (mut messages, mut items) = (Vec::new(), 0);
        while let Some((id, body)) = self.unread.pop_front() {
            let message = Message::decode(&body);
            items += message.as_ref().map_or(1, Message::items);
            messages.push(message);
            self.given.push(id);
            self.given_bytes += body.len();
            if items >= items_max {
                break;
            }
        }
        Ok(Batch { messages, may_return: true })
    }

    async fn ack(&mut self) -> Result<()> {
        if self.given.is_empty() {
            return Ok(());
        }
        let claim = &self.lease.claim;
        let arguments = (&claim.token, self.given_bytes, &self.given);
        if !claim.link.run::<bool>(&ACKNOWLEDGE, &claim.keys, arguments).await.map_err(Error::Unavailable)? {
            return Err(claim.gone());
        }
        self.given.clear();
        self.given_bytes = 0;
        Ok(())
    }

    async fn verify(&mut self) -> Result<()> {
        self.lease.verify().await
    }

    async fn release(self: Box<Self>) {
        self.lease.release().await;
    }
}

#[async_trait]
impl Inbox for Reader {
    async fn next(&mut self) -> Result<Mail> {
        if self.given.len() >= INBOX_SLACK.0 || self.given_bytes >= INBOX_SLACK.1 {
            self.ack().await?;
        }
        Mail::of(Consumer::next(self, usize::MAX).await?.messages)
    }
}
