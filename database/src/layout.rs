//! How collections and columns are named and filled in every built-in adapter.
//!
//! Names are part of the stored format. Each is a readable hint and a digest, since databases fold case and
//! bound a name's length, and two fields may differ in case alone.

use nexxus_core::{Collection, Column, Datum, Kind, Object, digest};

/// The version of the stored format.
pub(crate) const FORMAT: i32 = 1;

/// Why a swap on a collection that was never prepared, or was removed, is refused.
pub(crate) const NO_COLLECTION: &str = "the model no longer exists";

pub(crate) fn unknown_format(found: impl std::fmt::Display) -> String {
    format!("the data has format {found}, and this version of Nexxus reads format {FORMAT}")
}

/// How a value is stored. Integers are exact as floats, and dates sort as text.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Class {
    Text,
    Number,
    Boolean,
}

impl Class {
    pub fn of(column: &Column) -> Self {
        match column.kind {
            Kind::Number | Kind::Integer => Self::Number,
            Kind::Boolean => Self::Boolean,
            _ => Self::Text,
        }
    }
}

/// At most 30 of `a-z`, `0-9` and `_`.
pub(crate) fn collection_name(collection: &Collection) -> String {
    let label = format!("{}_{}", collection.app, collection.model);
    format!("{}_{:016x}", hint(&label, 13), digest(&[&collection.topic]) as u64)
}

/// Tells a column from every other, and from the same path with another type.
pub(crate) fn column_key(column: &Column) -> u64 {
    let class = match Class::of(column) {
        Class::Text => "text",
        Class::Number => "number",
        Class::Boolean => "boolean",
    };
    digest(&[&column.path, class, if column.array { "array" } else { "one" }]) as u64 >> 16
}

/// `id`, or a name that starts with `f_`.
pub(crate) fn column_name(column: &Column) -> String {
    if is_id(column) {
        "id".to_owned()
    } else {
        format!("f_{}_{:012x}", hint(&column.path, 12), column_key(column))
    }
}

pub(crate) fn is_id(column: &Column) -> bool {
    &*column.path == "id"
}

/// The columns that need storage of their own, which `id` does not.
pub(crate) fn own_columns(collection: &Collection) -> impl Iterator<Item = &Column> {
    collection.columns.iter().filter(|column| !is_id(column))
}

/// What to index for an object; nothing for a tombstone.
///
/// Text that no index can hold gets here only if it was written while its field was becoming filterable.
pub(crate) fn indexed<'a>(
    object: Option<&'a Object>,
    column: &Column,
) -> impl Iterator<Item = Datum<'a>> + use<'a> {
    object.map(|object| object.values(column)).into_iter().flatten().filter_map(|value| match value {
        Datum::Text(text) if !Column::can_hold(text) => None,
        value => Some(without_negative_zero(value)),
    })
}

pub(crate) fn without_negative_zero(value: Datum<'_>) -> Datum<'_> {
    if let Datum::Number(number) = value { Datum::Number(number + 0.0) } else { value }
}

/// The conditions that must all hold.
#[cfg(any(feature = "elasticsearch", feature = "sqlite"))]
pub(crate) fn conjuncts(filter: &nexxus_core::Filter) -> &[nexxus_core::Filter] {
    if let nexxus_core::Filter::And(parts) = filter { parts } else { std::slice::from_ref(filter) }
}

/// The least string above all that start with `prefix`, if there is one.
pub(crate) fn prefix_end(prefix: &str) -> Option<String> {
    let mut end = prefix.trim_end_matches(char::MAX).to_owned();
    let last = end.pop()?;
    end.push((last..=char::MAX).nth(1)?);
    Some(end)
}

fn hint(name: &str, length_max: usize) -> String {
    let letter = |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' };
    name.trim_start_matches('_').chars().take(length_max).map(letter).collect()
}
