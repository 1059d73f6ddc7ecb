//! The one thread that writes. All swaps that are waiting share a transaction, and so an fsync.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nexxus_core::{Collection, Topic};
use rusqlite::Connection;
use tokio::sync::{mpsc, oneshot};

use super::table::Table;
use super::{failure, in_time, stopped};
use crate::layout::NO_COLLECTION;
use crate::{Error, Result, Swap, Swapped};

const WAITING_CALLS_MAX: usize = 1024;
/// A transaction takes no further call once it has this many swaps.
const GROUP_SWAPS: usize = 4096;
const LOG_BYTES_MAX: u64 = 128 << 20;
const LOG_CHECK_EVERY: Duration = Duration::from_secs(2);
const READERS_WAIT: Duration = Duration::from_millis(500);

type Reply<T> = oneshot::Sender<Result<T>>;
type Alteration = fn(&Connection, &Collection) -> rusqlite::Result<()>;

enum Job {
    Swap(Vec<Swap>, Reply<Vec<Swapped>>),
    Alter(Collection, Alteration, Reply<()>),
}

/// The thread ends when this is dropped.
pub(super) struct Writer(mpsc::Sender<Job>);

impl Writer {
    pub fn start(connection: Connection, file: &Path) -> Result<Self> {
        connection.busy_timeout(READERS_WAIT).map_err(failure)?;
        let (sender, jobs) = mpsc::channel(WAITING_CALLS_MAX);
        let mut log = file.as_os_str().to_owned();
        log.push("-wal");
        let thread =
            Thread { connection, tables: HashMap::new(), log: log.into(), log_checked_at: Instant::now() };
        match std::thread::Builder::new().name("sqlite-writer".to_owned()).spawn(|| thread.run(jobs)) {
            Ok(_) => Ok(Self(sender)),
            Err(error) => Err(Error::Unavailable(format!("SQLite: could not start a thread: {error}"))),
        }
    }

    pub fn is_running(&self) -> bool {
        !self.0.is_closed()
    }

    pub async fn swap(&self, swaps: Vec<Swap>) -> Result<Vec<Swapped>> {
        self.ask(|reply| Job::Swap(swaps, reply)).await
    }

    pub async fn alter(&self, collection: &Collection, alteration: Alteration) -> Result<()> {
        self.ask(|reply| Job::Alter(collection.clone(), alteration, reply)).await
    }

    async fn ask<T>(&self, job: impl FnOnce(Reply<T>) -> Job) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        in_time(async {
            self.0.send(job(reply)).await.map_err(|_| stopped())?;
            answer.await.map_err(|_| stopped())?
        })
        .await
    }
}

struct Thread {
    connection: Connection,
    tables: HashMap<Topic, Table>,
    log: PathBuf,
    log_checked_at: Instant,
}

impl Thread {
    fn run(mut self, mut jobs: mpsc::Receiver<Job>) {
        while let Some(first) = jobs.blocking_recv() {
            let (mut group, mut size, mut next) = (Vec::new(), 0, Some(first));
            while let Some(job) = next {
                match job {
                    Job::Swap(swaps, reply) => {
                        size += swaps.len();
                        group.push((swaps, reply));
                    }
                    Job::Alter(collection, alteration, reply) => {
                        self.tables.remove(&collection.topic);
                        _ = reply
                            .send(self.transaction(|thread| alteration(&thread.connection, &collection)));
                    }
                }
                next = if size < GROUP_SWAPS { jobs.try_recv().ok() } else { None };
            }
            self.commit(group);
            self.bound_log();
        }
    }

    fn commit(&mut self, group: Vec<(Vec<Swap>, Reply<Vec<Swapped>>)>) {
        let swap_all = |thread: &mut Self| group.iter().map(|(swaps, _)| thread.swap(swaps)).collect();
        match self.transaction::<Vec<_>>(swap_all) {
            Ok(outcomes) => {
                group.into_iter().zip(outcomes).for_each(|((_, reply), done)| _ = reply.send(Ok(done)))
            }
            Err(error) => group.into_iter().for_each(|(_, reply)| _ = reply.send(Err(error.clone()))),
        }
    }

    fn transaction<T>(&mut self, work: impl FnOnce(&mut Self) -> rusqlite::Result<T>) -> Result<T> {
        let result = self.execute("BEGIN IMMEDIATE").and_then(|()| work(self));
        let result = result.and_then(|done| self.execute("COMMIT").map(|()| done));
        // SQLite rolls back by itself after some errors only.
        if !self.connection.is_autocommit() {
            _ = self.execute("ROLLBACK");
        }
        result.map_err(failure)
    }

    fn execute(&self, sql: &str) -> rusqlite::Result<()> {
        self.connection.prepare_cached(sql)?.execute([]).map(drop)
    }

    fn swap(&mut self, swaps: &[Swap]) -> rusqlite::Result<Vec<Swapped>> {
        let mut outcomes = Vec::with_capacity(swaps.len());
        for run in swaps.chunk_by(|a, b| Arc::ptr_eq(&a.key.collection, &b.key.collection)) {
            let collection = &run[0].key.collection;
            let fits = |table: &Table| {
                Arc::ptr_eq(&table.collection, collection) || table.collection.columns == collection.columns
            };
            if !self.tables.get(&collection.topic).is_some_and(fits)
                && let Some(table) = Table::find(&self.connection, collection)?
            {
                self.tables.insert(collection.topic.clone(), table);
            }
            match self.tables.get(&collection.topic) {
                Some(table) => table.swap(&self.connection, run, &mut outcomes)?,
                None => outcomes.extend(run.iter().map(|_| Swapped::Refused(NO_COLLECTION.to_owned()))),
            }
        }
        Ok(outcomes)
    }

    /// The log starts over only at a moment when nobody reads it. If none comes by itself, this waits for one.
    fn bound_log(&mut self) {
        if self.log_checked_at.elapsed() < LOG_CHECK_EVERY {
            return;
        }
        if self.log.metadata().is_ok_and(|log| log.len() > LOG_BYTES_MAX)
            && let Err(error) = self.connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")
        {
            tracing::warn!(%error, "could not shorten SQLite's log");
        }
        self.log_checked_at = Instant::now();
    }
}
