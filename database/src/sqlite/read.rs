//! Loads, searches and counts, each within one snapshot.

use std::sync::Arc;

use nexxus_core::{Filter, Object};
use rusqlite::types::Type;
use rusqlite::{Connection, Error, OptionalExtension, Result, Row};

use super::plan::{Planner, Sql};
use super::schema::table_name;
use crate::sql::segments;
use crate::{Key, Record, Revision, Search, Stored};

pub(super) fn load(connection: &Connection, keys: &[Key]) -> Result<Vec<Option<Stored>>> {
    let mut found = Vec::with_capacity(keys.len());
    for run in keys.chunk_by(|a, b| Arc::ptr_eq(&a.collection, &b.collection)) {
        let table = table_name(&run[0].collection);
        let mut records: Vec<_> = or_empty(|| {
            let sql = format!("SELECT object, slot, revision, version, journal FROM {table} WHERE id = ?");
            let mut select = connection.prepare_cached(&sql)?;
            run.iter().map(|key| select.query_row([key.id.as_str()], stored).optional()).collect()
        })?;
        records.resize(run.len(), None);
        found.extend(records);
    }
    Ok(found)
}

pub(super) fn search(connection: &Connection, table: &str, search: &Search) -> Result<Vec<Object>> {
    or_empty(|| {
        // Only slots are sorted, so an object is read once it is known to be in the page.
        let mut slots = Vec::new();
        for segment in segments(&search.filter, &search.sort) {
            let wanted = search.limit - slots.len();
            if wanted == 0 {
                break;
            }
            let source = Planner { connection, table }.for_search(&segment, wanted)?;
            let mut sql = Sql::new(table);
            let (rows, limit) =
                (sql.matching(&source, &segment.filter), sql.parameter((wanted as i64).into()));
            let text = format!("SELECT slot {rows} ORDER BY {} LIMIT {limit}", segment.order());
            slots.extend(sql.numbers(connection, &text)?);
        }
        let mut select = connection.prepare_cached(&format!("SELECT object FROM {table} WHERE slot = ?"))?;
        slots.into_iter().map(|slot| select.query_row([slot], |row| object(row.get(0)?))).collect()
    })
}

pub(super) fn count(connection: &Connection, table: &str, filter: &Filter) -> Result<u64> {
    or_empty(|| {
        let mut sql = Sql::new(table);
        let text = if *filter == Filter::EVERYTHING {
            // Both counts read an index only.
            let tombstones = format!("{table} INDEXED BY {table}_tombstones WHERE object IS NULL");
            format!("SELECT (SELECT count(*) FROM {table}) - (SELECT count(*) FROM {tombstones})")
        } else {
            format!(
                "SELECT count(*) {}",
                sql.matching(&Planner { connection, table }.for_count(filter)?, filter)
            )
        };
        sql.number(connection, &text).map(i64::cast_unsigned)
    })
}

fn stored(row: &Row<'_>) -> Result<Stored> {
    let number = |at| row.get(at).map(i64::cast_unsigned);
    let object = row.get::<_, Option<String>>(0)?.map(object).transpose()?;
    let record = Record { version: number(3)?, object, journal: row.get(4)? };
    Ok(Stored { record, revision: Revision(number(1)?, number(2)?) })
}

fn object(json: String) -> Result<Object> {
    Object::from_json(json).map_err(|error| Error::FromSqlConversionFailure(0, Type::Text, error.into()))
}

/// A collection without a table reads as empty. SQLite has no error code for that.
fn or_empty<T: Default>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    read().or_else(
        |error| if error.to_string().starts_with("no such table") { Ok(T::default()) } else { Err(error) },
    )
}
