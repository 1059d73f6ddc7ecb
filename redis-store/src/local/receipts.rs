//! Receipts within the process. Keeping some only appends them to a list, which is written to SQLite in bulk,
//! one row for each group. Nothing is synced: a crash forgets the last second's.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use nexxus_core::{StoredReceipt, WriteId};
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};

use crate::packed::{Packed, group};
use crate::{Error, Result};

const FORMAT: i64 = 1;
/// This many start a spill without waiting for the next sweep.
const SPILL_AT: usize = 4_096;
/// Past this many, callers wait for the disk.
const PENDING_MAX: usize = 65_536;
/// Keeps the backlog of a long stop from holding the file for long.
const EXPIRED_ROWS_MAX: i64 = 20_000;

/// A write, when its receipt expires in seconds since 1970, and the receipt.
#[derive(Serialize, Deserialize)]
struct Entry(WriteId, i64, Packed);

pub(super) struct Receipts {
    pending: Mutex<Vec<Entry>>,
    /// Locked from before `pending` is taken until it is written, so that a reader misses nothing.
    file: Mutex<Connection>,
}

impl Receipts {
    pub fn open(path: &Path) -> Result<Self> {
        let invalid = |cause: &dyn std::fmt::Display| Error::Invalid(format!("{}: {cause}", path.display()));
        let file = Connection::open(path).map_err(|error| invalid(&error))?;
        let format = file.pragma_query_value(None, "user_version", |row| row.get::<_, i64>(0));
        if format.map_err(|error| invalid(&error))? > FORMAT {
            return Err(invalid(&"it was written by a later release of Nexxus"));
        }
        file.execute_batch(&format!(
            "PRAGMA page_size = 16384; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
             CREATE TABLE IF NOT EXISTS receipts
                 (name TEXT PRIMARY KEY, expires INTEGER NOT NULL, entries BLOB NOT NULL);
             CREATE INDEX IF NOT EXISTS receipts_by_expiry ON receipts (expires);
             PRAGMA user_version = {FORMAT};"
        ))
        .map_err(|error| invalid(&error))?;
        Ok(Self { pending: Mutex::default(), file: Mutex::new(file) })
    }

    pub async fn put(self: &Arc<Self>, receipts: Vec<StoredReceipt>, ttl: Duration) -> Result<()> {
        let expires = seconds_from_now(ttl);
        let entries = receipts.into_iter().filter_map(Packed::split);
        let (before, after) = {
            let mut pending = self.pending.lock();
            let before = pending.len();
            pending.extend(entries.map(|(write_id, packed)| Entry(write_id, expires, packed)));
            (before, pending.len())
        };
        if after >= PENDING_MAX {
            self.with_file(|_| Ok(())).await?;
        } else if before < SPILL_AT && after >= SPILL_AT {
            let this = self.clone();
            tokio::spawn(async move { this.sweep().await });
        }
        Ok(())
    }

    pub async fn get(self: &Arc<Self>, write_id: &str) -> Result<Option<StoredReceipt>> {
        let (write_id, now) = (write_id.to_owned(), seconds_from_now(Duration::ZERO));
        self.with_file(move |file| {
            let entry = read(file, group(&write_id))?.into_iter().find(|entry| *entry.0 == *write_id);
            Ok(entry.filter(|entry| entry.1 >= now).map(|entry| entry.2.join(&write_id)))
        })
        .await
    }

    /// Spills what is pending and removes what has expired.
    pub async fn sweep(self: &Arc<Self>) {
        let sql =
            "DELETE FROM receipts WHERE rowid IN (SELECT rowid FROM receipts WHERE expires < ? LIMIT ?)";
        let expired = (seconds_from_now(Duration::ZERO), EXPIRED_ROWS_MAX);
        if let Err(error) = self.with_file(move |file| file.prepare_cached(sql)?.execute(expired)).await {
            tracing::warn!(%error, "could not remove expired receipts");
        }
    }

    /// Runs `work` on a blocking thread, once the file is up to date.
    async fn with_file<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        let run = move || {
            let mut file = this.file.lock();
            this.spill(&mut file);
            work(&file).map_err(|error| error.to_string())
        };
        let result = tokio::task::spawn_blocking(run).await.unwrap_or_else(|error| Err(error.to_string()));
        result.map_err(|cause| Error::Unavailable(format!("the file of receipts: {cause}")))
    }

    fn spill(&self, file: &mut Connection) {
        let entries = std::mem::take(&mut *self.pending.lock());
        if !entries.is_empty()
            && let Err(error) = write(file, entries)
        {
            tracing::warn!(%error, "could not keep some receipts");
        }
    }
}

impl Drop for Receipts {
    fn drop(&mut self) {
        self.spill(&mut self.file.lock());
    }
}

fn write(file: &mut Connection, mut entries: Vec<Entry>) -> rusqlite::Result<()> {
    settle(&mut entries);
    let transaction = file.transaction()?;
    let (mut entries, mut body) = (entries.into_iter().peekable(), Vec::new());
    while let Some(first) = entries.peek().map(|entry| entry.0.clone()) {
        let name = group(&first);
        let mut row = read(&transaction, name)?;
        let is_new = row.is_empty();
        row.extend(std::iter::from_fn(|| entries.next_if(|entry| group(&entry.0) == name)));
        if !is_new {
            settle(&mut row);
        }
        body.clear();
        serde_json::to_writer(&mut body, &row).expect("receipts always serialise");
        let expires = row.iter().map(|entry| entry.1).max();
        transaction
            .prepare_cached("REPLACE INTO receipts VALUES (?, ?, ?)")?
            .execute((name, expires, &body))?;
    }
    transaction.commit()
}

/// Sorts by write and keeps one entry for each: the last that is not queued, or else the first.
fn settle(entries: &mut Vec<Entry>) {
    entries.sort_by(|a, b| a.0.cmp(&b.0));
    entries.dedup_by(|later, kept| {
        let is_same_write = later.0 == kept.0;
        if is_same_write && !later.2.is_queued() {
            std::mem::swap(later, kept);
        }
        is_same_write
    });
}

fn read(file: &Connection, name: &str) -> rusqlite::Result<Vec<Entry>> {
    let mut select = file.prepare_cached("SELECT entries FROM receipts WHERE name = ?")?;
    let body: Option<Vec<u8>> = select.query_row([name], |row| row.get(0)).optional()?;
    Ok(body.and_then(|body| serde_json::from_slice(&body).ok()).unwrap_or_default())
}

fn seconds_from_now(span: Duration) -> i64 {
    (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + span).as_secs() as i64
}
