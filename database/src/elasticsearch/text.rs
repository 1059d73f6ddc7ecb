//! Ranges and prefixes on long strings, which Lucene refuses once a bound passes 1,000 bytes.
//!
//! A long value is indexed whole, and again without its first piece, and without its first two. A long bound is
//! then compared piece by piece. Where a piece ends depends only on its own bytes, so all strings that start with
//! it are cut at the same place.

use std::iter::successors;

use nexxus_core::{Column, Kind};
use serde_json::{Value, json};

use crate::layout::{column_name, prefix_end};

const PIECE_BYTES: usize = 900;
/// Enough for the 2,048 bytes of a filterable string.
const TAILS: usize = 2;

/// The fields that hold the tails of a column's long values.
pub(super) fn tail_fields(column: &Column) -> Vec<String> {
    let count = if column.kind == Kind::String && !column.array { TAILS } else { 0 };
    successors(Some(column_name(column)), |field| Some(tail_field(field))).skip(1).take(count).collect()
}

/// What those fields hold for `text`.
pub(super) fn tails(text: &str) -> impl Iterator<Item = &str> {
    successors(Some(text), |text| Some(split(text)?.1)).skip(1)
}

pub(super) fn starts_with(field: &str, prefix: &str) -> Value {
    let range = |prefix| json!({"range": {field: {"gte": prefix, "lt": prefix_end(prefix)}}});
    match split(prefix).filter(|(_, rest)| !rest.is_empty()) {
        None => range(prefix),
        Some((piece, rest)) => {
            json!({"bool": {"filter": [range(piece), starts_with(&tail_field(field), rest)]}})
        }
    }
}

/// `operator` is `gt`, `gte`, `lt` or `lte`.
pub(super) fn compare(field: &str, operator: &str, bound: &str) -> Value {
    // No value is this long, so what follows decides nothing.
    let bound = &bound[..bound.floor_char_boundary((TAILS + 1) * PIECE_BYTES)];
    let Some((piece, rest)) = split(bound).filter(|(_, rest)| !rest.is_empty()) else {
        return json!({"range": {field: {operator: bound}}});
    };
    let by_piece = match prefix_end(piece) {
        _ if operator.starts_with("lt") => json!({"range": {field: {"lt": piece}}}),
        Some(end) => json!({"range": {field: {"gte": end}}}),
        None => json!({"match_none": {}}),
    };
    let by_rest = [starts_with(field, piece), compare(&tail_field(field), operator, rest)];
    json!({"bool": {"should": [by_piece, {"bool": {"filter": by_rest}}]}})
}

/// The first piece and the rest; `None` if `text` is shorter than a piece.
fn split(text: &str) -> Option<(&str, &str)> {
    (text.len() >= PIECE_BYTES).then(|| text.split_at(text.ceil_char_boundary(PIECE_BYTES)))
}

fn tail_field(field: &str) -> String {
    format!("{field}_tail")
}
