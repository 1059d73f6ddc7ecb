//! The messages that must survive a crash, in SQLite, written by one thread that commits all that waits at once.
//!
//! That thread also puts them on their queues, so their order is the same in memory and after a restart.

use std::path::Path;
use std::sync::{Arc, mpsc};

use nexxus_core::message::{Message, Unreadable};
use rusqlite::Connection;
use tokio::sync::oneshot;

use super::load::Load;
use super::work::{Body, WorkQueue};
use crate::{Error, Result};

const FORMAT: i64 = 1;

/// Where a message is in the journal.
pub(super) type Row = i64;

#[derive(Clone)]
pub(super) struct Journal(mpsc::Sender<Job>);

enum Job {
    Append(Append),
    Read(Vec<Row>, oneshot::Sender<Result<Vec<Result<Message, Unreadable>>>>),
    Remove(Vec<Row>, oneshot::Sender<()>),
}

struct Append {
    queue: Arc<WorkQueue>,
    message: Message,
    load: Load,
    done: oneshot::Sender<Result<()>>,
}

impl Journal {
    /// Also gives the messages that were never acknowledged, in order, each with the name of its queue.
    pub async fn open(path: &Path) -> Result<(Self, Vec<(String, Row, Load)>)> {
        let ((jobs, waiting), (opened, rows)) = (mpsc::channel(), oneshot::channel());
        let path = path.to_owned();
        let run = move || match File::open(&path) {
            Ok((file, rows)) => {
                _ = opened.send(Ok(rows));
                file.serve(&waiting);
            }
            Err(cause) => _ = opened.send(Err(Error::Invalid(format!("{}: {cause}", path.display())))),
        };
        std::thread::Builder::new().name("queue-journal".to_owned()).spawn(run).map_err(failed)?;
        Ok((Self(jobs), rows.await.map_err(failed)??))
    }

    /// Syncs `message` to the disk, then puts it on `queue`.
    pub async fn append(&self, queue: Arc<WorkQueue>, message: Message, load: Load) -> Result<()> {
        queue.reserve(load)?;
        self.ask(|done| Job::Append(Append { queue, message, load, done })).await?
    }

    pub async fn read(&self, rows: Vec<Row>) -> Result<Vec<Result<Message, Unreadable>>> {
        self.ask(|done| Job::Read(rows, done)).await?
    }

    /// Does not sync: at worst, a power cut brings the messages back.
    pub async fn remove(&self, rows: Vec<Row>) {
        _ = self.ask(|done| Job::Remove(rows, done)).await;
    }

    async fn ask<T>(&self, job: impl FnOnce(oneshot::Sender<T>) -> Job) -> Result<T> {
        let (done, answer) = oneshot::channel();
        _ = self.0.send(job(done));
        answer.await.map_err(failed)
    }
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("the queue's file: {cause}"))
}

struct File {
    connection: Connection,
    /// Rows to delete. They stay here while the disk refuses.
    acknowledged: Vec<Row>,
}

type Opened = (File, Vec<(String, Row, Load)>);

impl File {
    fn open(path: &Path) -> Result<Opened, Box<dyn std::error::Error>> {
        let connection = Connection::open(path)?;
        let format: i64 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if format > FORMAT {
            return Err("it was written by a later release of Nexxus".into());
        }
        connection.execute_batch(&format!(
            "PRAGMA journal_mode = WAL; PRAGMA fullfsync = ON; PRAGMA journal_size_limit = 8388608;
             CREATE TABLE IF NOT EXISTS messages
                 (id INTEGER PRIMARY KEY, queue TEXT NOT NULL, bytes INTEGER NOT NULL, body BLOB NOT NULL);
             PRAGMA user_version = {FORMAT};"
        ))?;
        let rows = connection
            .prepare("SELECT queue, id, bytes FROM messages ORDER BY id")?
            .query_map([], |row| {
                Ok((row.get(0)?, row.get(1)?, Load { messages: 1, bytes: row.get::<_, i64>(2)? as usize }))
            })?
            .collect::<rusqlite::Result<_>>()?;
        Ok((Self { connection, acknowledged: Vec::new() }, rows))
    }

    fn serve(mut self, jobs: &mpsc::Receiver<Job>) {
        while let Ok(first) = jobs.recv() {
            let (mut appends, mut removals) = (Vec::new(), Vec::new());
            for job in [first].into_iter().chain(jobs.try_iter()) {
                match job {
                    Job::Append(append) => appends.push(append),
                    Job::Read(rows, done) => _ = done.send(self.read(&rows).map_err(failed)),
                    Job::Remove(rows, done) => {
                        self.acknowledged.extend(rows);
                        removals.push(done);
                    }
                }
            }
            if let Err(error) = self.delete_acknowledged() {
                tracing::warn!(%error, "could not remove handled messages from the queue's file");
            }
            removals.into_iter().for_each(|done| _ = done.send(()));
            if !appends.is_empty() {
                self.append(appends);
            }
        }
    }

    fn append(&mut self, appends: Vec<Append>) {
        let rows = self.insert(&appends).map_err(failed);
        for (at, Append { queue, message, load, done }) in appends.into_iter().enumerate() {
            match &rows {
                Ok(rows) => queue.fill(Body::Journaled(rows[at], Some(Ok(message))), load),
                Err(_) => queue.release(load),
            }
            _ = done.send(rows.as_ref().map(drop).map_err(Error::clone));
        }
    }

    fn insert(&mut self, appends: &[Append]) -> rusqlite::Result<Vec<Row>> {
        self.connection.execute_batch("PRAGMA synchronous = FULL")?;
        let transaction = self.connection.transaction()?;
        let mut rows = Vec::with_capacity(appends.len());
        for Append { queue, message, load, .. } in appends {
            let body = message.encode(usize::MAX).swap_remove(0);
            let sql = "INSERT INTO messages (queue, bytes, body) VALUES (?, ?, ?)";
            rows.push(transaction.prepare_cached(sql)?.insert((&queue.name, load.bytes as i64, body))?);
        }
        transaction.commit().map(|()| rows)
    }

    fn delete_acknowledged(&mut self) -> rusqlite::Result<()> {
        if self.acknowledged.is_empty() {
            return Ok(());
        }
        self.connection.execute_batch("PRAGMA synchronous = NORMAL")?;
        let transaction = self.connection.transaction()?;
        for row in &self.acknowledged {
            transaction.prepare_cached("DELETE FROM messages WHERE id = ?")?.execute([row])?;
        }
        transaction.commit().map(|()| self.acknowledged.clear())
    }

    fn read(&self, rows: &[Row]) -> rusqlite::Result<Vec<Result<Message, Unreadable>>> {
        let mut select = self.connection.prepare_cached("SELECT body FROM messages WHERE id = ?")?;
        let decode = |row: &rusqlite::Row| Ok(Message::decode(&row.get::<_, Vec<u8>>(0)?));
        rows.iter().map(|row| select.query_row([row], decode)).collect()
    }
}
