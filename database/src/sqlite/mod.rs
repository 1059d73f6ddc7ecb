//! The embedded database: one SQLite file in WAL mode.
//!
//! One thread writes, and a swap is reported only after its transaction's fsync. Loads and searches have
//! separate connections, so that no query can hold up the writer's loads.

mod plan;
mod pool;
mod read;
mod schema;
mod table;
#[cfg(test)]
mod tests;
mod writer;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use nexxus_core::{Collection, Filter, Object};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use self::pool::Pool;
use self::writer::Writer;
use crate::layout::{FORMAT, unknown_format};
use crate::{Database, Error, Key, Result, Search, Stored, Swap, Swapped};

const TIMEOUT: Duration = Duration::from_secs(60);
/// "NXDB", in the file's header.
const APPLICATION_ID: i32 = 0x4e58_4442;
const WRITER_CACHE_KIB: i32 = 8 << 10;
/// Readers get little, since each commit empties their caches. This holds the inner pages of a million records.
const LOADER_CACHE_KIB: i32 = 2 << 10;
const SEARCHER_CACHE_KIB: i32 = 512;
const CACHED_STATEMENTS: usize = 128;

struct Sqlite {
    loaders: Pool,
    searchers: Pool,
    writer: Writer,
}

/// Opens the SQLite database in `file`, making it if need be. One process may have it open at a time.
pub async fn open_sqlite(file: &Path) -> Result<Arc<dyn Database>> {
    let file = file.to_owned();
    let open = move || {
        let named = |error| {
            let explain = |cause| format!("{}: {cause}", file.display());
            match error {
                Error::Unavailable(cause) => Error::Unavailable(explain(cause)),
                Error::Invalid(cause) => Error::Invalid(explain(cause)),
            }
        };
        let writer =
            open_for_writing(&file).and_then(|connection| Writer::start(connection, &file)).map_err(named)?;
        let pool = |cache_kib| Pool::new(file.clone(), cache_kib);
        Ok(Arc::new(Sqlite { loaders: pool(LOADER_CACHE_KIB), searchers: pool(SEARCHER_CACHE_KIB), writer })
            as Arc<dyn Database>)
    };
    tokio::task::spawn_blocking(open).await.map_err(|_| stopped())?
}

fn open_for_writing(file: &Path) -> Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
    let connection = connect(file, flags, WRITER_CACHE_KIB).map_err(failure)?;
    let number = |sql| connection.query_one(sql, [], |row| row.get::<_, i32>(0)).map_err(failure);
    match (number("PRAGMA application_id")?, number("PRAGMA user_version")?) {
        (APPLICATION_ID, FORMAT) => {}
        (APPLICATION_ID, format) => return Err(Error::Invalid(unknown_format(format))),
        (0, 0) if number("SELECT count(*) FROM sqlite_schema")? == 0 => {
            let stamp = format!(
                "BEGIN; PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}; COMMIT"
            );
            connection.execute_batch(&stamp).map_err(failure)?;
        }
        _ => return Err(Error::Invalid("this is not a Nexxus database".to_owned())),
    }
    // macOS flushes the drive only with `fullfsync`. A longer log lets one checkpoint copy a hot page once.
    let settings = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
        PRAGMA wal_autocheckpoint = 4000; PRAGMA journal_size_limit = 33554432; PRAGMA foreign_keys = OFF";
    connection.execute_batch(settings).map_err(failure)?;
    Ok(connection)
}

fn connect(file: &Path, flags: OpenFlags, cache_kib: i32) -> rusqlite::Result<Connection> {
    let connection = Connection::open_with_flags(file, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    // Otherwise a statement is compiled again whenever a value is bound to it.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
    connection.pragma_update(None, "cache_size", -cache_kib)?;
    Ok(connection)
}

fn failure(error: rusqlite::Error) -> Error {
    use ErrorCode::*;
    let message = format!("SQLite: {error}");
    match error.sqlite_error_code() {
        Some(
            DiskFull
            | SystemIoFailure
            | DatabaseBusy
            | DatabaseLocked
            | OutOfMemory
            | CannotOpen
            | ReadOnly
            | OperationInterrupted
            | FileLockingProtocolFailed,
        ) => Error::Unavailable(message),
        _ => Error::Invalid(message),
    }
}

fn stopped() -> Error {
    Error::Unavailable("SQLite: the database has stopped".to_owned())
}

async fn in_time<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Error::Unavailable(format!("SQLite: no answer within {} s", TIMEOUT.as_secs()));
    tokio::time::timeout(TIMEOUT, call).await.map_err(late)?
}

#[async_trait]
impl Database for Sqlite {
    async fn ping(&self) -> Result<()> {
        if !self.writer.is_running() {
            return Err(stopped());
        }
        self.loaders.run(|connection| connection.query_one("PRAGMA user_version", [], |_| Ok(()))).await
    }

    async fn prepare(&self, collection: &Collection) -> Result<()> {
        self.writer.alter(collection, schema::create).await
    }

    async fn remove(&self, collection: &Collection) -> Result<()> {
        self.writer.alter(collection, schema::remove).await
    }

    async fn load(&self, keys: &[Key]) -> Result<Vec<Option<Stored>>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let keys = keys.to_vec();
        self.loaders.run(move |connection| read::load(connection, &keys)).await
    }

    async fn swap(&self, swaps: Vec<Swap>) -> Result<Vec<Swapped>> {
        if swaps.is_empty() {
            return Ok(Vec::new());
        }
        self.writer.swap(swaps).await
    }

    async fn search(&self, collection: &Arc<Collection>, search: &Search) -> Result<Vec<Object>> {
        let (table, search) = (schema::table_name(collection), search.clone());
        self.searchers.run(move |connection| read::search(connection, &table, &search)).await
    }

    async fn count(&self, collection: &Arc<Collection>, filter: &Filter) -> Result<u64> {
        let (table, filter) = (schema::table_name(collection), filter.clone());
        self.searchers.run(move |connection| read::count(connection, &table, &filter)).await
    }
}
