//! Cuts a sorted result into consecutive parts that an index on `(column, id)` can each serve.
//!
//! A later page is asked for as "beyond this value, or tied and later, or absent". No planner can seek on that,
//! so each page would read all earlier ones again. Apart, each of the three is one range.

use std::cmp::Ordering;

use nexxus_core::filter::Test;
use nexxus_core::{Column, Filter, Scalar, Sort, SortKey};

use crate::layout::{column_name, is_id};

/// One part of a result.
pub(crate) struct Segment<'a> {
    pub filter: Filter,
    /// The order within it.
    pub keys: &'a [SortKey],
    /// Whether all its objects have the first key, so that the index of that key holds them in order.
    pub follows_index: bool,
}

impl Segment<'_> {
    /// What follows `ORDER BY`.
    pub fn order(&self) -> String {
        let term = |(at, key): (usize, &SortKey)| {
            let is_present = is_id(&key.column) || (at == 0 && self.follows_index);
            let direction = if key.descending { " DESC" } else { "" };
            format!("{}{direction}{}", column_name(&key.column), if is_present { "" } else { " NULLS LAST" })
        };
        self.keys.iter().enumerate().map(term).collect::<Vec<_>>().join(", ")
    }
}

/// The parts of the result of `filter` in `sort` order, first to last.
pub(crate) fn segments<'a>(filter: &Filter, sort: &'a Sort) -> Vec<Segment<'a>> {
    let keys = sort.keys();
    let [first, rest @ ..] = keys else { return Vec::new() };
    let column = &first.column;
    if is_id(column) {
        return vec![Segment { filter: filter.clone(), keys, follows_index: true }];
    }
    let on = |test| Filter::Test(column.clone(), test);
    let part = |within: Filter, known: &dyn Fn(&Test) -> Option<bool>, keys: &'a [SortKey]| Segment {
        filter: Filter::all([within, assuming(filter, column, known)]),
        keys,
        follows_index: keys[0] == *first || is_id(&keys[0].column),
    };
    let mut parts = Vec::new();
    match start(filter, first) {
        Start::Open => {
            parts.push(part(on(Test::Exists), &|test| (*test == Test::Exists).then_some(true), keys))
        }
        Start::At(value) => {
            let tied = Test::Eq(value.clone());
            let beyond = if first.descending { Test::Lt(value.clone()) } else { Test::Gt(value.clone()) };
            let known = |test: &Test| {
                if *test == beyond || *test == Test::Exists {
                    Some(true)
                } else {
                    (*test == tied).then_some(false)
                }
            };
            parts.push(part(on(tied.clone()), &|test| Some(test.passes(value.datum())), rest));
            parts.push(part(on(beyond.clone()), &known, keys));
        }
        Start::Never => {}
    }
    if !matches!(&*column.path, "createdAt" | "updatedAt") {
        parts.push(part(on(Test::Exists).negated(), &|_| Some(false), rest));
    }
    parts.retain(|part| part.filter != Filter::NOTHING);
    parts
}

/// Where, in the order of one key, the values that can match begin.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Start<'a> {
    Open,
    At(&'a Scalar),
    Never,
}

fn start<'a>(filter: &'a Filter, key: &SortKey) -> Start<'a> {
    let order = |a: &Start<'_>, b: &Start<'_>| -> Ordering {
        match (a, b) {
            (Start::At(a), Start::At(b)) if key.descending => b.cmp(a),
            _ => a.cmp(b),
        }
    };
    match filter {
        Filter::Test(column, test) if *column == key.column => match (test, key.descending) {
            (Test::Eq(value), _)
            | (Test::Gt(value) | Test::Gte(value), false)
            | (Test::Lt(value) | Test::Lte(value), true) => Start::At(value),
            _ => Start::Open,
        },
        Filter::Not(inner) if matches!(&**inner, Filter::Test(column, Test::Exists) if *column == key.column) => {
            Start::Never
        }
        Filter::And(parts) => parts.iter().map(|part| start(part, key)).max_by(order).unwrap_or(Start::Open),
        Filter::Or(parts) => parts.iter().map(|part| start(part, key)).min_by(order).unwrap_or(Start::Never),
        _ => Start::Open,
    }
}

/// `filter` without the tests on `column` whose answer is `known`.
fn assuming(filter: &Filter, column: &Column, known: &dyn Fn(&Test) -> Option<bool>) -> Filter {
    match filter {
        Filter::Test(tested, test) => match (tested == column).then(|| known(test)).flatten() {
            Some(true) => Filter::EVERYTHING,
            Some(false) => Filter::NOTHING,
            None => filter.clone(),
        },
        Filter::And(parts) => Filter::all(parts.iter().map(|part| assuming(part, column, known))),
        Filter::Or(parts) => Filter::any(parts.iter().map(|part| assuming(part, column, known))),
        Filter::Not(inner) => assuming(inner, column, known).negated(),
    }
}
