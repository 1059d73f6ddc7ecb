//! Chooses the index for a query by counting, up to a bound, what each one would give.
//!
//! SQLite's own planner goes by statistics, which know nothing of a new or skewed table, and it prefers the
//! index that avoids a sort. So every statement here names its index, and the filter is hidden from it.

use nexxus_core::filter::Test;
use nexxus_core::{Column, Filter, Scalar};
use rusqlite::types::Value;
use rusqlite::{Connection, Result, params_from_iter};

use super::schema::Cell;
use crate::layout::{Class, column_key, column_name, conjuncts, is_id};
use crate::sql::{Dialect, Segment};

/// Counting stops here at first, and then at four times as much in each round.
const PROBE_FIRST: i64 = 128;
/// SQLite takes 500 terms in a union.
const RANGES_MAX: usize = 400;

#[cfg(test)]
thread_local! {
    /// The steps that SQLite's virtual machine has taken for this thread's queries.
    pub(super) static STEPS: std::cell::Cell<i32> = const { std::cell::Cell::new(0) };
}

/// The entries of one column's index that pass all these tests.
#[derive(Clone)]
pub(super) struct Range<'a> {
    column: &'a Column,
    tests: Vec<&'a Test>,
}

impl Range<'_> {
    /// Whether its entries have one value, and so are in the order of their ids.
    fn is_point(&self) -> bool {
        !self.column.array && self.tests.iter().any(|test| matches!(test, Test::Eq(_)))
    }
}

/// Where the rows to test come from.
pub(super) enum Source<'a> {
    Table,
    Ranges(Vec<Range<'a>>),
}

pub(super) struct Planner<'a> {
    pub connection: &'a Connection,
    pub table: &'a str,
}

impl Planner<'_> {
    /// Either follows an index that is in the right order until it has `limit` rows, or sorts all of a narrower one.
    pub fn for_search<'a>(&self, segment: &'a Segment<'_>, limit: usize) -> Result<Source<'a>> {
        let (filter, first) = (&segment.filter, &segment.keys[0].column);
        if !segment.follows_index {
            return self.for_count(filter);
        }
        let ranges = ranges(filter);
        let points = ranges.iter().filter(|range| is_id(first) && range.is_point());
        let point =
            points.min_by_key(|range| (!is_id(range.column), Class::of(range.column) == Class::Boolean));
        let own = || ranges.iter().find(|range| range.column == first);
        let ordered = point.or_else(own).cloned().unwrap_or(Range { column: first, tests: Vec::new() });
        let is_served = |part: &Filter| match part {
            Filter::Test(column, test) => column == ordered.column || (is_id(column) && is_bound(test)),
            Filter::Not(_) => true,
            _ => false,
        };
        if (is_id(ordered.column) && ordered.is_point()) || conjuncts(filter).iter().all(is_served) {
            return Ok(Source::Ranges(vec![ordered]));
        }
        // With m of n rows matching, following the order reads limit × n / m rows, and sorting reads m.
        let break_even = self.rows()?.saturating_mul(2 * limit as i64).isqrt();
        Ok(Source::Ranges(self.narrowest(filter, break_even)?.unwrap_or_else(|| vec![ordered])))
    }

    /// For a query that must read all its matches.
    pub fn for_count<'a>(&self, filter: &'a Filter) -> Result<Source<'a>> {
        let ranges = ranges(filter);
        if matches!(&ranges[..], [only] if only.tests.len() == conjuncts(filter).len()) {
            return Ok(Source::Ranges(ranges));
        }
        Ok(self.narrowest(filter, self.rows()? / 2)?.map_or(Source::Table, Source::Ranges))
    }

    /// At least the number of rows.
    fn rows(&self) -> Result<i64> {
        Sql::new(self.table)
            .number(self.connection, &format!("SELECT coalesce(max(slot), 0) FROM {}", self.table))
    }

    /// The smallest set of ranges that holds every match, if it is below `size_max`. Costs a multiple of its size.
    fn narrowest<'a>(&self, filter: &'a Filter, size_max: i64) -> Result<Option<Vec<Range<'a>>>> {
        let mut bound = PROBE_FIRST;
        loop {
            let found = self.smallest_below(filter, bound)?;
            if found.is_some() || bound >= size_max {
                return Ok(found.map(|(ranges, _)| ranges));
            }
            bound = size_max.min(bound * 4);
        }
    }

    fn smallest_below<'a>(
        &self,
        filter: &'a Filter,
        mut bound: i64,
    ) -> Result<Option<(Vec<Range<'a>>, i64)>> {
        let mut best = None;
        for range in ranges(filter) {
            let mut sql = Sql::new(self.table);
            let (entries, limit) = (sql.entries(&range), sql.parameter(bound.into()));
            let size =
                sql.number(self.connection, &format!("SELECT count(*) FROM ({entries} LIMIT {limit})"))?;
            if size < bound {
                (best, bound) = (Some(vec![range]), size);
            }
        }
        'unions: for part in conjuncts(filter) {
            let Filter::Or(branches) = part else { continue };
            let (mut union, mut total) = (Vec::new(), 0);
            for branch in branches {
                let Some((ranges, size)) = self.smallest_below(branch, bound - total)? else {
                    continue 'unions;
                };
                union.extend(ranges);
                total += size;
            }
            if union.len() <= RANGES_MAX {
                (best, bound) = (Some(union), total);
            }
        }
        Ok(best.map(|ranges| (ranges, bound)))
    }
}

fn is_bound(test: &Test) -> bool {
    !matches!(test, Test::Eq(_) | Test::In(_))
}

/// The ranges that each hold every match of `filter`.
fn ranges(filter: &Filter) -> Vec<Range<'_>> {
    let mut ranges: Vec<Range<'_>> = Vec::new();
    for part in conjuncts(filter) {
        let Filter::Test(column, test) = part else { continue };
        // Two tests on an array may hold for different elements.
        match ranges.iter_mut().find(|range| range.column == column && !column.array) {
            Some(range) => range.tests.push(test),
            None => ranges.push(Range { column, tests: vec![test] }),
        }
    }
    ranges
}

/// The parameters of one statement, collected while its text is put together.
pub(super) struct Sql<'a> {
    table: &'a str,
    parameters: Vec<Value>,
}

impl<'a> Sql<'a> {
    pub fn new(table: &'a str) -> Self {
        Self { table, parameters: Vec::new() }
    }

    pub fn parameter(&mut self, value: Value) -> String {
        self.parameters.push(value);
        format!("?{}", self.parameters.len())
    }

    /// `FROM` and `WHERE` for the objects that match `filter`.
    pub fn matching(&mut self, source: &Source<'_>, filter: &Filter) -> String {
        let table = self.table;
        let rows = match source {
            Source::Table => format!("FROM {table} NOT INDEXED WHERE object IS NOT NULL"),
            Source::Ranges(ranges) => match &ranges[..] {
                [range] if is_id(range.column) => format!("{} AND object IS NOT NULL", self.within(range)),
                [range] if !range.column.array => self.within(range) + &self.id_bounds(filter),
                ranges => {
                    let union: Vec<String> = ranges.iter().map(|range| self.entries(range)).collect();
                    let slots = union.join(" UNION ALL ");
                    format!("FROM {table} NOT INDEXED WHERE slot IN ({slots}) AND object IS NOT NULL")
                }
            },
        };
        format!("{rows} AND ({}) IS TRUE", self.condition(filter))
    }

    /// Within one value, an index can seek to the id at which a page starts.
    fn id_bounds(&mut self, filter: &Filter) -> String {
        let bound = |part: &Filter| match part {
            Filter::Test(column, test) if is_id(column) && is_bound(test) => {
                Some(format!(" AND {}", self.test("id", test)))
            }
            _ => None,
        };
        conjuncts(filter).iter().filter_map(bound).collect()
    }

    fn entries(&mut self, range: &Range<'_>) -> String {
        format!("SELECT slot {}", self.within(range))
    }

    fn within(&mut self, Range { column, tests }: &Range<'_>) -> String {
        let (table, name) = (self.table, column_name(column));
        let (rows, operand) = if column.array {
            let field = column_key(column);
            (format!("FROM {table}_elements INDEXED BY {table}_values WHERE field = {field}"), "value")
        } else if is_id(column) {
            (format!("FROM {table} INDEXED BY {table}_id WHERE TRUE"), "id")
        } else {
            (format!("FROM {table} INDEXED BY {table}_{name} WHERE {name} IS NOT NULL"), &*name)
        };
        // SQLite seeks on one bound from each side, and the filter is tested whole in any case.
        tests.iter().take(8).fold(rows, |rows, test| format!("{rows} AND {}", self.test(operand, test)))
    }

    /// Runs `text`, which gives one column of integers.
    pub fn numbers(self, connection: &Connection, text: &str) -> Result<Vec<i64>> {
        let mut statement = connection.prepare_cached(text)?;
        let numbers = statement.query_map(params_from_iter(self.parameters), |row| row.get(0))?.collect();
        #[cfg(test)]
        STEPS.set(STEPS.get() + statement.reset_status(rusqlite::StatementStatus::VmStep));
        // The cache is bounded by count, so it must not keep statements of any size.
        if text.len() > 4096 {
            statement.discard();
        }
        numbers
    }

    pub fn number(self, connection: &Connection, text: &str) -> Result<i64> {
        self.numbers(connection, text)?.pop().ok_or(rusqlite::Error::QueryReturnedNoRows)
    }
}

impl Dialect for Sql<'_> {
    fn value(&mut self, value: &Scalar) -> String {
        self.parameter(Cell::from(value.datum()).owned())
    }

    fn one_of(&mut self, operand: &str, values: &[Scalar]) -> String {
        let list: serde_json::Value = values.iter().map(|value| Cell::from(value.datum()).json()).collect();
        format!("{operand} IN (SELECT value FROM json_each({}))", self.parameter(list.to_string().into()))
    }

    fn any_element(&mut self, column: &Column, test: &Test) -> String {
        let (table, field) = (self.table, column_key(column));
        // With `+`, a row's few elements are looked up in a long list, and not the other way round.
        let passes = self.test(if matches!(test, Test::Eq(_)) { "e.value" } else { "+e.value" }, test);
        format!(
            "EXISTS (SELECT 1 FROM {table}_elements e WHERE e.slot = {table}.slot AND e.field = {field} AND {passes})"
        )
    }
}
