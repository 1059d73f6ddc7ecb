//! The tables of a collection, and how values are kept in them.
//!
//! A record is one row, with a copy of each filterable value in a column of its own. Array elements are rows
//! of a second table. Indexes leave out absent values, so they never hold a tombstone.

use nexxus_core::{Collection, Column, Datum};
use rusqlite::types::{Assign, Value, ValueRef};
use rusqlite::{Connection, Result, ToSql};

use crate::layout::{collection_name, column_name, own_columns, without_negative_zero};

pub(super) fn table_name(collection: &Collection) -> String {
    format!("c_{}", collection_name(collection))
}

pub(super) fn create(connection: &Connection, collection: &Collection) -> Result<()> {
    let table = table_name(collection);
    let wanted: Vec<String> = scalar_columns(collection).map(column_name).collect();
    // The large values come last, so that reading a filterable one never follows their overflow pages.
    let columns: String = wanted.iter().map(|name| format!("{name}, ")).collect();
    connection.execute_batch(&format!(
        "CREATE TABLE IF NOT EXISTS {table}
           (slot INTEGER PRIMARY KEY, id, revision, version, {columns} object, journal);
         CREATE UNIQUE INDEX IF NOT EXISTS {table}_id ON {table} (id);
         CREATE INDEX IF NOT EXISTS {table}_tombstones ON {table} (slot) WHERE object IS NULL;
         CREATE TABLE IF NOT EXISTS {table}_elements
           (slot INTEGER, field INTEGER, value, PRIMARY KEY (slot, field, value)) WITHOUT ROWID;
         CREATE INDEX IF NOT EXISTS {table}_values ON {table}_elements (field, value);"
    ))?;
    let existing = stored_columns(connection, &table)?.unwrap_or_default();
    for name in wanted {
        if !existing.contains(&name) {
            connection.execute_batch(&format!("ALTER TABLE {table} ADD COLUMN {name}"))?;
        }
        connection.execute_batch(&format!(
            "CREATE INDEX IF NOT EXISTS {table}_{name} ON {table} ({name}, id) WHERE {name} IS NOT NULL"
        ))?;
    }
    Ok(())
}

pub(super) fn remove(connection: &Connection, collection: &Collection) -> Result<()> {
    let table = table_name(collection);
    connection.execute_batch(&format!("DROP TABLE IF EXISTS {table}; DROP TABLE IF EXISTS {table}_elements"))
}

pub(super) fn scalar_columns(collection: &Collection) -> impl Iterator<Item = &Column> {
    own_columns(collection).filter(|column| !column.array)
}

/// Every filterable column that `table` has ever had; `None` if there is no such table.
pub(super) fn stored_columns(connection: &Connection, table: &str) -> Result<Option<Vec<String>>> {
    let mut statement = connection.prepare_cached("SELECT name FROM pragma_table_info(?)")?;
    let names: Vec<String> = statement.query_map([table], |row| row.get(0))?.collect::<Result<_>>()?;
    Ok((!names.is_empty()).then(|| names.into_iter().filter(|name| name.starts_with("f_")).collect()))
}

/// A filterable value as it is stored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cell<'a> {
    Integer(i64),
    Text(&'a str),
}

impl<'a> From<Datum<'a>> for Cell<'a> {
    /// A float becomes the integer with its rank, so that lists pass through SQLite's JSON parser exactly.
    fn from(value: Datum<'a>) -> Self {
        match without_negative_zero(value) {
            Datum::Text(text) => Self::Text(text),
            Datum::Bool(flag) => Self::Integer(flag.into()),
            Datum::Number(number) => {
                let bits = number.to_bits().cast_signed();
                Self::Integer(if bits < 0 { bits ^ i64::MAX } else { bits })
            }
        }
    }
}

impl<'a> Cell<'a> {
    pub fn read(value: ValueRef<'a>) -> Option<Self> {
        value.as_i64().map(Self::Integer).or_else(|_| value.as_str().map(Self::Text)).ok()
    }

    pub fn owned(self) -> Value {
        match self {
            Self::Integer(number) => number.into(),
            Self::Text(text) => text.to_owned().into(),
        }
    }

    pub fn json(self) -> serde_json::Value {
        match self {
            Self::Integer(number) => number.into(),
            Self::Text(text) => text.into(),
        }
    }
}

impl ToSql for Cell<'_> {
    fn to_sql(&self, assign: Assign<'_>) -> Result<()> {
        match self {
            Self::Integer(number) => number.to_sql(assign),
            Self::Text(text) => text.to_sql(assign),
        }
    }
}
