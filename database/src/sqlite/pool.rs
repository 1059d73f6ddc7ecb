//! A few read-only connections, used off the async threads.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, InterruptHandle, OpenFlags};
use tokio::sync::Semaphore;

use super::{connect, failure, in_time, stopped};
use crate::Result;

const CONNECTIONS: usize = 8;

pub(super) struct Pool {
    file: PathBuf,
    cache_kib: i32,
    idle: Mutex<Vec<Connection>>,
    turns: Arc<Semaphore>,
}

/// Stops the statement of a caller who has gone away or run out of time.
struct Abandon(Option<InterruptHandle>);

impl Drop for Abandon {
    fn drop(&mut self) {
        self.0.iter().for_each(InterruptHandle::interrupt);
    }
}

impl Pool {
    pub fn new(file: PathBuf, cache_kib: i32) -> Self {
        Self { file, cache_kib, idle: Mutex::default(), turns: Arc::new(Semaphore::new(CONNECTIONS)) }
    }

    /// Runs `read` on one snapshot of the database.
    pub async fn run<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        in_time(async {
            let turn = self.turns.clone().acquire_owned().await.map_err(|_| stopped())?;
            let connection = self.take().await?;
            let mut abandon = Abandon(Some(connection.get_interrupt_handle()));
            let work = move || (in_snapshot(&connection, read), connection, turn);
            let (result, connection, _turn) =
                tokio::task::spawn_blocking(work).await.map_err(|_| stopped())?;
            abandon.0 = None;
            if connection.is_autocommit() {
                self.idle.lock().push(connection);
            }
            result.map_err(failure)
        })
        .await
    }

    async fn take(&self) -> Result<Connection> {
        if let Some(connection) = self.idle.lock().pop() {
            return Ok(connection);
        }
        let (file, cache_kib) = (self.file.clone(), self.cache_kib);
        let open = move || connect(&file, OpenFlags::SQLITE_OPEN_READ_ONLY, cache_kib);
        tokio::task::spawn_blocking(open).await.map_err(|_| stopped())?.map_err(failure)
    }
}

fn in_snapshot<T>(
    connection: &Connection,
    read: impl FnOnce(&Connection) -> rusqlite::Result<T>,
) -> rusqlite::Result<T> {
    connection.prepare_cached("BEGIN")?.execute([])?;
    let result = read(connection)?;
    connection.prepare_cached("COMMIT")?.execute([])?;
    Ok(result)
}
