//! PostgreSQL: a table per collection, with an indexed column per filterable field.
//!
//! Every call is one round trip, and leaves no state in its session, so a pooler may stand in between.

mod pool;
mod query;
mod schema;
mod swap;

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::future::try_join_all;
use nexxus_core::{Collection, Filter, Object};
use tokio_postgres::Client;

use self::pool::{Failure, Pool, TIMEOUT};
use self::query::Sql;
use self::schema::Schema;
use crate::sql::{Dialect, segments};
use crate::{Database, Key, Record, Result, Revision, Search, Stored, Swap, Swapped};

pub(crate) struct Postgres {
    schema: Schema,
    /// For loads and swaps.
    records: Pool,
    /// For what may take long, so that it never holds up the writer.
    queries: Pool,
}

pub(crate) async fn connect(url: &str, namespace: &str) -> Result<Postgres> {
    let (records, schema) = (Pool::new(url, 8)?, Schema::new(namespace));
    let session = records.session().await?;
    session.within(TIMEOUT, schema.check_format(&session)).await?;
    drop(session);
    Ok(Postgres { schema, queries: records.sibling(4)?, records })
}

#[async_trait]
impl Database for Postgres {
    async fn ping(&self) -> Result<()> {
        let session = self.records.session().await?;
        session.within(TIMEOUT, async { Ok(session.check_connection().await?) }).await
    }

    async fn prepare(&self, collection: &Collection) -> Result<()> {
        let session = self.queries.session().await?;
        // A new index on a large table takes a scan.
        session.within(10 * TIMEOUT, self.schema.create(&session, collection)).await
    }

    async fn remove(&self, collection: &Collection) -> Result<()> {
        let session = self.queries.session().await?;
        session.within(TIMEOUT, self.schema.remove(&session, collection)).await
    }

    async fn load(&self, keys: &[Key]) -> Result<Vec<Option<Stored>>> {
        let (groups, session) = (groups(keys.iter()), self.records.session().await?);
        let loads = groups.iter().map(|group| {
            let keys: Vec<&Key> = group.iter().map(|&at| &keys[at]).collect();
            load(&session, self.schema.table(&keys[0].collection), keys)
        });
        let results = session.within(TIMEOUT, try_join_all(loads)).await?;
        Ok(in_order(groups, results))
    }

    async fn swap(&self, swaps: Vec<Swap>) -> Result<Vec<Swapped>> {
        let (groups, session) = (groups(swaps.iter().map(|swap| &swap.key)), self.records.session().await?);
        let statements = groups.iter().map(|group| {
            let swaps: Vec<&Swap> = group.iter().map(|&at| &swaps[at]).collect();
            swap::swap(&session, self.schema.table(&swaps[0].key.collection), swaps)
        });
        let results = session.within(TIMEOUT, try_join_all(statements)).await?;
        Ok(in_order(groups, results))
    }

    async fn search(&self, collection: &Arc<Collection>, search: &Search) -> Result<Vec<Object>> {
        let (table, limit, mut sql) = (self.schema.table(collection), search.limit, Sql::default());
        let mut parts = Vec::new();
        for segment in segments(&search.filter, &search.sort) {
            let (condition, order) = (sql.condition(&segment.filter), segment.order());
            parts.push(format!(
                "(SELECT object FROM {table} WHERE object IS NOT NULL AND {condition} ORDER BY {order} LIMIT {limit})"
            ));
        }
        if parts.is_empty() {
            return Ok(Vec::new());
        }
        // Parts with a limit are never run in parallel, so they come in order, and only as far as needed.
        let text = format!("SELECT object FROM ({}) parts LIMIT {limit}", parts.join(" UNION ALL "));
        let session = self.queries.session().await?;
        let read = async {
            sql.rows_or_none(&session, &text).await?.iter().map(|row| object(row.try_get(0)?)).collect()
        };
        session.within(TIMEOUT, read).await
    }

    async fn count(&self, collection: &Arc<Collection>, filter: &Filter) -> Result<u64> {
        let (table, mut sql) = (self.schema.table(collection), Sql::default());
        let text =
            format!("SELECT count(*) FROM {table} WHERE object IS NOT NULL AND {}", sql.condition(filter));
        let session = self.queries.session().await?;
        let read = async {
            Ok(sql.rows_or_none(&session, &text).await?.first().map_or(Ok(0), |row| row.try_get(0))?)
        };
        session.within(TIMEOUT, read).await.map(i64::cast_unsigned)
    }
}

async fn load(client: &Client, table: String, keys: Vec<&Key>) -> Result<Vec<Option<Stored>>, Failure> {
    let mut sql = Sql::default();
    let ids = sql.texts(keys.iter().map(|key| Some(key.id.as_str())));
    let text = format!("SELECT id, revision, version, object, journal FROM {table} WHERE id = ANY({ids})");
    let rows = sql.rows_or_none(client, &text).await?;
    let by_id =
        rows.iter().map(|row| Ok((row.try_get(0)?, row))).collect::<Result<HashMap<&str, _>, Failure>>()?;
    let stored = |row: &&tokio_postgres::Row| {
        let number = |at: usize| row.try_get(at).map(i64::cast_unsigned);
        let object = row.try_get::<_, Option<String>>(3)?.map(object).transpose()?;
        let record = Record { version: number(2)?, object, journal: row.try_get(4)? };
        Ok(Stored { record, revision: Revision(number(1)?, 0) })
    };
    keys.iter().map(|key| by_id.get(key.id.as_str()).map(stored).transpose()).collect()
}

fn object(json: String) -> Result<Object, Failure> {
    Object::from_json(json).map_err(|error| Failure::Data(format!("holds an unreadable object: {error}")))
}

/// The positions of the keys of each collection. Two sets of columns of one collection are kept apart.
fn groups<'a>(keys: impl Iterator<Item = &'a Key>) -> Vec<Vec<usize>> {
    let mut groups: HashMap<*const Collection, Vec<usize>> = HashMap::new();
    for (at, key) in keys.enumerate() {
        groups.entry(Arc::as_ptr(&key.collection)).or_default().push(at);
    }
    groups.into_values().collect()
}

/// Puts what each group gave back in the order of the keys.
fn in_order<T>(groups: Vec<Vec<usize>>, results: Vec<Vec<T>>) -> Vec<T> {
    let mut placed: Vec<_> = groups.into_iter().flatten().zip(results.into_iter().flatten()).collect();
    placed.sort_by_key(|(at, _)| *at);
    placed.into_iter().map(|(_, result)| result).collect()
}
