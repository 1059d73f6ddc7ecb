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

/// A table, as one set of columns sees it.
pub(super) struct Table {
    pub collection: Arc<Collection>,
    name: String,
    /// Each stored column, and what fills it. One that the collection no longer has is emptied.
    scalars: Vec<(String, Option<Column>)>,
    arrays: Vec<(i64, Column)>,
    insert: String,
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
        Ok(Some(Self {
            insert: format!(
                "INSERT OR IGNORE INTO {name} (id, revision, version, object, journal{list}) VALUES (?, ?, ?, ?, ?{})",
                ", ?".repeat(stored.len())
            ),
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
        let mut insert = connection.prepare_cached(&self.insert)?;
        for Swap { key, expected, record } in swaps {
            let revision = match (expected, record) {
                (None, Some(record)) => self.create(connection, &mut insert, &key.id, record)?,
                (Some(expected), record) => self.replace(connection, &key.id, *expected, record.as_ref())?,
                (None, None) => None,
            };
            outcomes.push(revision.map_or(Swapped::Conflict, Swapped::Done));
        }
        Ok(())
    }

    fn create(
        &self,
        connection: &Connection,
        insert: &mut Statement<'_>,
        id: &str,
        record: &Record,
    ) -> Result<Option<Revision>> {
        let object = record.object.as_ref();
        insert.raw_bind_parameter(1, id)?;
        let revision = self.bind(insert, record, 0..self.scalars.len())?;
        if insert.raw_execute()? == 0 {
            return Ok(None);
        }
        let slot = connection.last_insert_rowid();
        self.add_elements(connection, slot, self.elements(object))?;
        Ok(Some(Revision(slot.cast_unsigned(), revision)))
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
        let revision = self.bind(&mut update, record, changed)?;
        update.raw_execute()?;
        Ok(Some(Revision(expected.0, revision)))
    }

    /// Binds a new revision, the record and these columns, from the second parameter on.
    fn bind(
        &self,
        statement: &mut Statement<'_>,
        record: &Record,
        columns: impl IntoIterator<Item = usize>,
    ) -> Result<u64> {
        let (revision, object) = (fastrand::u64(..), record.object.as_ref());
        statement.raw_bind_parameter(2, revision.cast_signed())?;
        statement.raw_bind_parameter(3, record.version.cast_signed())?;
        statement.raw_bind_parameter(4, object.map(Object::json))?;
        statement.raw_bind_parameter(5, record.journal.as_deref())?;
        for (parameter, at) in (6usize..).zip(columns) {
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
