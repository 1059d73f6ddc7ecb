//! Messages that could not be handled, kept in the database with the cause, so that none blocks its queue.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use nexxus_core::message::{Fence, Message};
use nexxus_core::{Code, Filter, ObjectId, Result};
use nexxus_database::Database;
use serde::{Deserialize, Serialize};

use crate::clock::{now_date, now_micros};
use crate::{Backend, Stats, Table, random};

/// Bodies can be megabytes each.
const PAGE_SIZE: usize = 20;

#[derive(Serialize, Deserialize)]
struct Letter {
    queue: String,
    cause: String,
    at: Arc<str>,
    /// The message as it was on the queue, in base 64.
    body: String,
}

/// A dead letter as it is listed.
#[derive(Debug, Serialize)]
pub struct DeadLetter {
    /// Names it for a retry or a purge.
    pub id: ObjectId,
    /// The queue that it came from.
    pub queue: String,
    /// Why it could not be handled.
    pub cause: String,
    /// When it was set aside.
    pub at: Arc<str>,
    /// The size of the message.
    pub bytes: usize,
}

/// The dead letters of a namespace.
pub struct DeadLetters {
    table: Table<Letter>,
    stats: Arc<Stats>,
}

impl DeadLetters {
    pub(crate) async fn open(
        database: &Arc<dyn Database>,
        stats: Arc<Stats>,
    ) -> nexxus_database::Result<Self> {
        Ok(Self { table: Table::open(database, "_dead_letters", []).await?, stats })
    }

    /// Sets aside `body`, which came from `queue`: what [`Message::encode`] gives, or bytes that were no message.
    pub async fn add(&self, queue: &str, body: &[u8], cause: &str) -> nexxus_database::Result<()> {
        self.add_once((now_micros(), random::number()), queue, body, cause).await
    }

    /// Likewise, unless the letter `name` is there: a time in microseconds and a number, by which letters are listed.
    pub async fn add_once(
        &self,
        name: (i64, u64),
        queue: &str,
        body: &[u8],
        cause: &str,
    ) -> nexxus_database::Result<()> {
        let id: String = random::spell(u128::from(name.0.cast_unsigned()) << 64 | u128::from(name.1));
        let letter = Letter {
            queue: queue.to_owned(),
            cause: cause.to_owned(),
            at: now_date(),
            body: STANDARD.encode(body),
        };
        if self.table.put(&id, None, &letter).await?.is_none() {
            return Ok(());
        }
        self.stats.dead_letters.add(1);
        tracing::error!(queue, cause, "a message was set aside as a dead letter");
        Ok(())
    }

    /// At most `limit` letters, oldest first, starting after the id `after`.
    pub async fn list(&self, after: Option<&str>, limit: usize) -> Result<Vec<DeadLetter>> {
        let mut listed: Vec<DeadLetter> = Vec::new();
        loop {
            let size = PAGE_SIZE.min(limit - listed.len());
            let after = listed.last().map(|letter| letter.id.as_str()).or(after);
            let page = self.table.search(Filter::EVERYTHING, after, size).await?;
            let is_last = page.len() < size;
            listed.extend(page.into_iter().map(|(id, Letter { queue, cause, at, body })| DeadLetter {
                id,
                queue,
                cause,
                at,
                bytes: body.trim_end_matches('=').len() * 3 / 4,
            }));
            if is_last || listed.len() >= limit {
                return Ok(listed);
            }
        }
    }

    /// How many there are.
    pub async fn count(&self) -> Result<u64> {
        Ok(self.table.count(&Filter::EVERYTHING).await?)
    }

    /// Removes one letter, and says whether it was there.
    pub async fn purge(&self, id: &ObjectId) -> Result<bool> {
        let Some(row) = self.table.get(id).await? else { return Ok(false) };
        Ok(self.table.remove(id, row.revision).await?)
    }

    /// Removes every letter, and gives their number.
    pub async fn purge_all(&self) -> Result<usize> {
        Ok(self.table.remove_where(Filter::EVERYTHING, PAGE_SIZE).await?)
    }
}

impl Backend {
    /// Puts a dead letter at the end of the queue that it came from, and removes it.
    pub async fn retry_dead_letter(&self, id: &ObjectId) -> Result<()> {
        let table = &self.dead_letters.table;
        let row = table
            .get(id)
            .await?
            .ok_or_else(|| Code::NotFound.error(format!("there is no dead letter `{id}`")))?;
        let message =
            Message::decode(&STANDARD.decode(&row.value.body).unwrap_or_default()).map_err(|unreadable| {
                Code::Conflict.error(format!("it is still unreadable: {}", unreadable.cause))
            })?;
        match message {
            // Records have moved on past these writes' stamps, so they need new ones.
            Message::Writes(writes) => self.enqueue(writes).await?,
            // Later changes have overtaken these. No turn has epoch 0, so they will only cause fresh snapshots.
            Message::Announcements(fence, late) => {
                self.queue
                    .publish(&row.value.queue, Message::Announcements(Fence { epoch: 0, ..fence }, late))
                    .await?
            }
            other => self.queue.publish(&row.value.queue, other).await?,
        }
        table.remove(id, row.revision).await?;
        Ok(())
    }
}
