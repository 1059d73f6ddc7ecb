//! Swaps on the table of one collection, touching no index whose value stays the same.
//!
//! A revision is the row's slot and a random number, so a swap finds its row without the index of ids.

use std::collections::BTreeSet;
use std::sync::Arc;

use nexxus_core::{Collection, Column, Object};
use rusqlite::{Connection, OptionalExtension, Result, Statement, params};

use super::schema::{Cell, scalar_columns, stored_columns, table_name};
use crate::layout::{column_key, column_name, indexed};
use crate::{Record, Revision, Swap, Swapped};

const INSERT_ROWS_MAX: usize = 16;
/// Id, revision, version, object and journal.
const FIXED_PARAMETERS: usize = 5;

/// A table, as one set of columns sees it.
pub(super) struct Table {
    pub collection: Arc<Collection>,
    name: String,
    /// Each stored column, and what fills it. One that the collection no longer has is emptied.
    scalars: Vec<(String, Option<Column>)>,
    arrays: Vec<(i64, Column)>,
    /// For 1, 2, 4… rows.
    inserts: Vec<String>,
    select: String,
    select_elements: String,
    insert_element: String,
}

impl Table {
    pub fn find(connection: &Connection, collection: &Arc<Collection>) -> Result<Option<Self>> {
        let name = table_name(collection);
        let Some(stored) = stored_columns(connection, &name)? else { return Ok(None) };
        let current: Vec<_> =
            scalar_columns(collection).map(|column| (column_name(column), column)).collect();
        let filler =
            |stored: &str| current.iter().find(|(name, _)| name == stored).map(|&(_, column)| column.clone());
        let list: String = stored.iter().map(|name| format!(", {name}")).collect();
        let arrays = collection.columns.iter().filter(|column| column.array);
        let insert = |size: u32| {
            let row = format!("({})", vec!["?"; FIXED_PARAMETERS + stored.len()].join(", "));
            let rows = vec![row; 1 << size].join(", ");
            format!(
                "INSERT OR IGNORE INTO {name} (id, revision, version, object, journal{list}) VALUES {rows}"
            )
        };
        Ok(Some(Self {
            inserts: (0..=INSERT_ROWS_MAX.ilog2()).map(insert).collect(),
            select: format!("SELECT slot{list} FROM {name} WHERE slot = ? AND revision = ? AND +id = ?"),
            select_elements: format!("SELECT field, value FROM {name}_elements WHERE slot = ?"),
            insert_element: format!("INSERT INTO {name}_elements VALUES (?, ?, ?)"),
            scalars: stored.iter().map(|name| (name.clone(), filler(name))).collect(),
            arrays: arrays.map(|column| (column_key(column).cast_signed(), column.clone())).collect(),
            collection: collection.clone(),
            name,
        }))
    }

    pub fn swap(&self, connection: &Connection, swaps: &[Swap], outcomes: &mut Vec<Swapped>) -> Result<()> {
        let mut rest = swaps;
        while let Some(Swap { key, expected, record }) = rest.first() {
            let creates = rest.iter().take(INSERT_ROWS_MAX).map_while(|swap| match swap {
                Swap { key, expected: None, record: Some(record) } => Some((key.id.as_str(), record)),
                _ => None,
            });
            let creates: Vec<_> = creates.collect();
            let before = outcomes.len();
            match (expected, creates.len().checked_ilog2()) {
                (_, Some(size)) => self.create(connection, &creates[..1 << size], outcomes)?,
                (Some(expected), _) => {
                    let revision = self.replace(connection, &key.id, *expected, record.as_ref())?;
                    outcomes.push(revision.map_or(Swapped::Conflict, Swapped::Done));
                }
                (None, _) => outcomes.push(Swapped::Conflict),
            }
            rest = &rest[outcomes.len() - before..];
        }
        Ok(())
    }

    /// One statement for all the rows, whose number is a power of two: it opens each index once, and
    /// appends to it without a search from the root.
    fn create(
        &self,
        connection: &Connection,
        rows: &[(&str, &Record)],
        outcomes: &mut Vec<Swapped>,
    ) -> Result<()> {
        let mut insert = connection.prepare_cached(&self.inserts[rows.len().ilog2() as usize])?;
        let mut revisions = Vec::with_capacity(rows.len());
        for (first, (id, record)) in (1..).step_by(FIXED_PARAMETERS + self.scalars.len()).zip(rows) {
            insert.raw_bind_parameter(first, id)?;
            revisions.push(self.bind(&mut insert, first + 1, record, 0..self.scalars.len())?);
        }
        let took_all = insert.raw_execute()? == rows.len();
        let first_slot = connection.last_insert_rowid() + 1 - rows.len() as i64;
        for ((slot, (id, record)), revision) in (first_slot..).zip(rows).zip(revisions) {
            let slot = if took_all { Some(slot) } else { self.slot_of(connection, id, revision)? };
            if let Some(slot) = slot {
                self.add_elements(connection, slot, self.elements(record.object.as_ref()))?;
            }
            outcomes.push(
                slot.map_or(Swapped::Conflict, |slot| {
                    Swapped::Done(Revision(slot.cast_unsigned(), revision))
                }),
            );
        }
        Ok(())
    }

    fn slot_of(&self, connection: &Connection, id: &str, revision: u64) -> Result<Option<i64>> {
        let sql = format!("SELECT slot FROM {} WHERE id = ? AND revision = ?", self.name);
        connection.prepare_cached(&sql)?.query_row((id, revision.cast_signed()), |row| row.get(0)).optional()
    }

    fn replace(
        &self,
        connection: &Connection,
        id: &str,
        expected: Revision,
        record: Option<&Record>,
    ) -> Result<Option<Revision>> {
        let (table, slot) = (&self.name, expected.0.cast_signed());
        let object = record.and_then(|record| record.object.as_ref());
        let changed = |row: &rusqlite::Row<'_>| {
            let differs = |&at: &usize| Cell::read(row.get_ref_unwrap(at + 1)) != self.cell(at, object);
            Ok((0..self.scalars.len()).filter(differs).collect::<Vec<_>>())
        };
        let found =
            connection.prepare_cached(&self.select)?.query_row((slot, expected.1.cast_signed(), id), changed);
        let Some(changed) = found.optional()? else { return Ok(None) };
        self.replace_elements(connection, slot, object)?;
        let Some(record) = record else {
            connection.prepare_cached(&format!("DELETE FROM {table} WHERE slot = ?"))?.execute([slot])?;
            return Ok(Some(expected));
        };
        let more: String = changed.iter().flat_map(|&at| [", ", &self.scalars[at].0, " = ?"]).collect();
        let mut update = connection.prepare_cached(&format!(
            "UPDATE OR FAIL {table} SET revision = ?2, version = ?, object = ?, journal = ?{more} WHERE slot = ?1"
        ))?;
        update.raw_bind_parameter(1, slot)?;
        let revision = self.bind(&mut update, 2, record, changed)?;
        update.raw_execute()?;
        Ok(Some(Revision(expected.0, revision)))
    }

    /// Binds a new revision, the record and these columns, from the parameter `first` on.
    fn bind(
        &self,
        statement: &mut Statement<'_>,
        first: usize,
        record: &Record,
        columns: impl IntoIterator<Item = usize>,
    ) -> Result<u64> {
        let (revision, object) = (fastrand::u64(..), record.object.as_ref());
        statement.raw_bind_parameter(first, revision.cast_signed())?;
        statement.raw_bind_parameter(first + 1, record.version.cast_signed())?;
        statement.raw_bind_parameter(first + 2, object.map(Object::json))?;
        statement.raw_bind_parameter(first + 3, record.journal.as_deref())?;
        for (parameter, at) in (first + 4..).zip(columns) {
            statement.raw_bind_parameter(parameter, self.cell(at, object))?;
        }
        Ok(revision)
    }

    fn cell<'a>(&self, at: usize, object: Option<&'a Object>) -> Option<Cell<'a>> {
        indexed(object, self.scalars[at].1.as_ref()?).next().map(Cell::from)
    }

    fn elements<'a>(&self, object: Option<&'a Object>) -> BTreeSet<(i64, Cell<'a>)> {
        let of = |&(field, ref column): &(i64, Column)| {
            indexed(object, column).map(move |value| (field, value.into()))
        };
        self.arrays.iter().flat_map(of).collect()
    }

    fn add_elements<'a>(
        &self,
        connection: &Connection,
        slot: i64,
        elements: impl IntoIterator<Item = (i64, Cell<'a>)>,
    ) -> Result<()> {
        for (field, value) in elements {
            connection.prepare_cached(&self.insert_element)?.execute((slot, field, value))?;
        }
        Ok(())
    }

    fn replace_elements(&self, connection: &Connection, slot: i64, object: Option<&Object>) -> Result<()> {
        let wanted: Vec<_> = self.elements(object).into_iter().collect();
        let (mut is_stored, mut stale) = (vec![false; wanted.len()], Vec::new());
        let mut select = connection.prepare_cached(&self.select_elements)?;
        let mut rows = select.query([slot])?;
        while let Some(row) = rows.next()? {
            let (field, Some(value)) = (row.get(0)?, Cell::read(row.get_ref(1)?)) else { continue };
            match wanted.binary_search_by(|element| element.cmp(&(field, value))) {
                Ok(at) => is_stored[at] = true,
                Err(_) => stale.push((field, value.owned())),
            }
        }
        for (field, value) in stale {
            let delete =
                format!("DELETE FROM {}_elements WHERE slot = ? AND field = ? AND value = ?", self.name);
            connection.prepare_cached(&delete)?.execute(params![slot, field, value])?;
        }
        let new = wanted.into_iter().zip(is_stored).filter(|(_, is_stored)| !is_stored);
        self.add_elements(connection, slot, new.map(|(element, _)| element))
    }
}
