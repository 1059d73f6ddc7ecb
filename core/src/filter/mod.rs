//! FilterQuery after parsing: typed, self-contained and in one canonical form.
//!
//! [`Filter::matches`] is the one meaning of a filter. Each database translates a filter and is tested
//! against it. The logic has two values: a test on an absent field is false, and `Not` is its exact complement.

mod parse;
mod rule;

use std::cmp::Ordering;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub(crate) use self::rule::Rule;
use crate::{Column, Datum, Object};

/// A value in a filter. It always has its column's type.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Scalar {
    /// A boolean.
    Bool(bool),
    /// A number or an integer.
    Number(f64),
    /// A string or a date.
    Text(Arc<str>),
}

impl Scalar {
    /// The value, borrowed.
    pub fn datum(&self) -> Datum<'_> {
        match self {
            Self::Bool(flag) => Datum::Bool(*flag),
            Self::Number(number) => Datum::Number(*number),
            Self::Text(text) => Datum::Text(text),
        }
    }
}

impl From<Datum<'_>> for Scalar {
    fn from(datum: Datum<'_>) -> Self {
        match datum {
            Datum::Bool(flag) => Self::Bool(flag),
            Datum::Number(number) => Self::Number(number),
            Datum::Text(text) => Self::Text(text.into()),
        }
    }
}

impl From<&str> for Scalar {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

// JSON has no NaN, so the order of scalars is total.
impl Eq for Scalar {}

impl Ord for Scalar {
    fn cmp(&self, other: &Self) -> Ordering {
        self.datum().partial_cmp(&other.datum()).unwrap_or(Ordering::Equal)
    }
}

impl PartialOrd for Scalar {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A test on one column. On an array it holds if any element passes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Test {
    /// Equal to this.
    Eq(Scalar),
    /// Equal to one of these: two or more, in ascending order.
    In(Vec<Scalar>),
    /// Present. An empty array is absent.
    Exists,
    /// Above this.
    Gt(Scalar),
    /// This or above.
    Gte(Scalar),
    /// Below this.
    Lt(Scalar),
    /// This or below.
    Lte(Scalar),
    /// A string that starts with this, which may be empty.
    Prefix(Arc<str>),
}

impl Test {
    /// Whether one value passes.
    pub fn passes(&self, value: Datum<'_>) -> bool {
        match self {
            Self::Eq(wanted) => value == wanted.datum(),
            Self::In(wanted) => wanted
                .binary_search_by(|one| one.datum().partial_cmp(&value).unwrap_or(Ordering::Less))
                .is_ok(),
            Self::Exists => true,
            Self::Gt(bound) => value > bound.datum(),
            Self::Gte(bound) => value >= bound.datum(),
            Self::Lt(bound) => value < bound.datum(),
            Self::Lte(bound) => value <= bound.datum(),
            Self::Prefix(prefix) => matches!(value, Datum::Text(text) if text.starts_with(&**prefix)),
        }
    }
}

/// A condition on objects. Build one with the functions here, which keep it canonical.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Filter {
    /// A test on one column.
    Test(Column, Test),
    /// All of these; with none, everything.
    And(Vec<Filter>),
    /// Any of these; with none, nothing.
    Or(Vec<Filter>),
    /// Exactly the objects that the inner filter does not match.
    Not(Box<Filter>),
}

impl Filter {
    /// Matches every object.
    pub const EVERYTHING: Self = Self::And(Vec::new());
    /// Matches no object.
    pub const NOTHING: Self = Self::Or(Vec::new());

    /// Whether `object` is in the result.
    pub fn matches(&self, object: &Object) -> bool {
        match self {
            Self::Test(column, test) => object.values(column).any(|value| test.passes(value)),
            Self::And(parts) => parts.iter().all(|part| part.matches(object)),
            Self::Or(parts) => parts.iter().any(|part| part.matches(object)),
            Self::Not(inner) => !inner.matches(object),
        }
    }

    /// `column` equals `value`.
    pub fn equal(column: Column, value: impl Into<Scalar>) -> Self {
        Self::Test(column, Test::Eq(value.into()))
    }

    /// `column` equals one of `values`.
    pub fn one_of(column: Column, mut values: Vec<Scalar>) -> Self {
        values.sort();
        values.dedup();
        match values.len() {
            0 => Self::NOTHING,
            1 => Self::equal(column, values.remove(0)),
            _ => Self::Test(column, Test::In(values)),
        }
    }

    /// Every one of `parts` holds.
    pub fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        let flat =
            parts.into_iter().flat_map(|part| if let Self::And(inner) = part { inner } else { vec![part] });
        Self::joined(flat.collect(), Self::And, Self::NOTHING)
    }

    /// At least one of `parts` holds.
    pub fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        let flat =
            parts.into_iter().flat_map(|part| if let Self::Or(inner) = part { inner } else { vec![part] });
        Self::joined(flat.collect(), Self::Or, Self::EVERYTHING)
    }

    fn joined(mut parts: Vec<Self>, join: fn(Vec<Self>) -> Self, decisive: Self) -> Self {
        if parts.contains(&decisive) {
            return decisive;
        }
        parts.sort();
        parts.dedup();
        parts.shrink_to_fit();
        if parts.len() == 1 { parts.remove(0) } else { join(parts) }
    }

    /// The complement.
    pub fn negated(self) -> Self {
        match self {
            Self::Not(inner) => *inner,
            Self::And(parts) if parts.is_empty() => Self::NOTHING,
            Self::Or(parts) if parts.is_empty() => Self::EVERYTHING,
            other => Self::Not(Box::new(other)),
        }
    }

    /// The first column in this filter for which `wanted` holds.
    pub(crate) fn find_column(&self, wanted: &impl Fn(&Column) -> bool) -> Option<&Column> {
        match self {
            Self::Test(column, _) => wanted(column).then_some(column),
            Self::And(parts) | Self::Or(parts) => parts.iter().find_map(|part| part.find_column(wanted)),
            Self::Not(inner) => inner.find_column(wanted),
        }
    }
}
