//! The one order of results: absent values last in both directions, ties by `id` ascending.

use std::cmp::Ordering;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Serialize;

use crate::filter::Test;
use crate::{Code, Collection, Column, Filter, Kind, Object, Result, Scalar};

const KEYS_MAX: usize = 8;

/// One step of a sort.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SortKey {
    /// The column, never an array.
    pub column: Column,
    /// Whether the largest comes first.
    pub descending: bool,
}

/// A total order on a collection's objects. The default is by `id`.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Sort(Vec<SortKey>);

impl Default for Sort {
    fn default() -> Self {
        Self::new([])
    }
}

impl Sort {
    /// Sorts by each `(column, descending)` in turn, and then by `id`.
    pub fn new(keys: impl IntoIterator<Item = (Column, bool)>) -> Self {
        let mut sort = Vec::new();
        for (column, descending) in keys.into_iter().chain([(Column::id(), false)]) {
            let is_last = &*column.path == "id";
            sort.push(SortKey { column, descending });
            if is_last {
                break;
            }
        }
        Self(sort)
    }

    /// Reads field names, each with an optional `-` for descending.
    pub fn parse(names: &[String], collection: &Collection) -> Result<Self> {
        if names.len() > KEYS_MAX {
            return Err(Code::InvalidQuery
                .error(format!("`sort` takes at most {KEYS_MAX} fields"))
                .at("sort"));
        }
        let mut keys: Vec<(Column, bool)> = Vec::new();
        for name in names {
            let path = name.strip_prefix('-').unwrap_or(name);
            let cause = match collection.column(path) {
                None => "it is not a filterable field",
                Some(column) if column.array => "it is an array",
                Some(column) if keys.iter().any(|(earlier, _)| earlier == column) => "it is listed twice",
                Some(column) => {
                    keys.push((column.clone(), path.len() < name.len()));
                    continue;
                }
            };
            return Err(Code::InvalidQuery.error(format!("cannot sort by `{path}`: {cause}")).at(path));
        }
        Ok(Self::new(keys))
    }

    /// The steps of the sort. The last one is always on `id`.
    pub fn keys(&self) -> &[SortKey] {
        &self.0
    }

    /// Which of two objects comes first.
    pub fn compare(&self, a: &Object, b: &Object) -> Ordering {
        let step = |key: &SortKey| match (a.value(&key.column), b.value(&key.column)) {
            (Some(a), Some(b)) => {
                if key.descending { b.partial_cmp(&a) } else { a.partial_cmp(&b) }.unwrap_or(Ordering::Equal)
            }
            (a, b) => a.is_none().cmp(&b.is_none()),
        };
        self.0.iter().map(step).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }

    /// The objects that come after `object`. Paging is a filter, so databases need no cursors of their own.
    pub fn after(&self, object: &Object) -> Filter {
        self.after_position(self.position(object))
    }

    /// An opaque name for the place just after `object`.
    pub fn cursor(&self, object: &Object) -> String {
        let json = serde_json::to_vec(&(self.fingerprint(), self.position(object)));
        URL_SAFE_NO_PAD.encode(json.expect("scalars always serialise"))
    }

    /// The objects that come after the place that [`Sort::cursor`] named.
    pub fn after_cursor(&self, cursor: &str) -> Result<Filter> {
        let fits = |(key, value): (&SortKey, &Option<Scalar>)| match (key.column.kind, value) {
            (Kind::String | Kind::Date, Some(Scalar::Text(text))) => !text.contains('\0'),
            (Kind::Integer, Some(Scalar::Number(number))) => number.fract() == 0.0 && number.abs() < 1e16,
            (Kind::Number, Some(Scalar::Number(_))) | (Kind::Boolean, Some(Scalar::Bool(_))) | (_, None) => {
                true
            }
            _ => false,
        };
        let bytes = URL_SAFE_NO_PAD.decode(cursor).unwrap_or_default();
        match serde_json::from_slice::<(u32, Vec<Option<Scalar>>)>(&bytes) {
            Ok((made_for, position))
                if made_for == self.fingerprint()
                    && position.len() == self.0.len()
                    && self.0.iter().zip(&position).all(fits) =>
            {
                Ok(self.after_position(position))
            }
            _ => Err(Code::InvalidQuery.error("`cursor` is not from a query with this sort").at("cursor")),
        }
    }

    fn fingerprint(&self) -> u32 {
        crc32fast::hash(&serde_json::to_vec(self).expect("a sort always serialises"))
    }

    fn position(&self, object: &Object) -> Vec<Option<Scalar>> {
        self.0.iter().map(|key| object.value(&key.column).map(Scalar::from)).collect()
    }

    fn after_position(&self, position: Vec<Option<Scalar>>) -> Filter {
        self.0.iter().zip(position).rev().fold(Filter::NOTHING, |tie_break, (key, value)| {
            let test = |test| Filter::Test(key.column.clone(), test);
            let always_present = matches!(&*key.column.path, "id" | "createdAt" | "updatedAt");
            let absent = if always_present { Filter::NOTHING } else { test(Test::Exists).negated() };
            let Some(value) = value else { return Filter::all([absent, tie_break]) };
            let tied = Filter::all([test(Test::Eq(value.clone())), tie_break]);
            let later = match value {
                Scalar::Bool(flag) if flag == key.descending => test(Test::Eq(Scalar::Bool(!flag))),
                Scalar::Bool(_) => Filter::NOTHING,
                value if key.descending => test(Test::Lt(value)),
                value => test(Test::Gt(value)),
            };
            Filter::any([later, tied, absent])
        })
    }
}
