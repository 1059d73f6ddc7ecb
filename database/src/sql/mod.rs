//! Filters and sorts as SQL, for SQLite and PostgreSQL. Values are always parameters.

mod segments;

use nexxus_core::filter::Test;
use nexxus_core::{Column, Filter, Scalar};

#[cfg(feature = "sqlite")]
pub(crate) use self::segments::Segment;
pub(crate) use self::segments::segments;
use crate::layout::{column_name, prefix_end};

/// Collects the parameters of one statement, and spells what differs between databases.
pub(crate) trait Dialect {
    /// A placeholder for `value`.
    fn value(&mut self, value: &Scalar) -> String;

    /// `operand` equals one of `values`, which take a single parameter.
    fn one_of(&mut self, operand: &str, values: &[Scalar]) -> String;

    /// Some element of the array in `column` passes `test`.
    fn any_element(&mut self, column: &Column, test: &Test) -> String;

    /// True exactly where `filter` matches. Elsewhere it is false or null.
    fn condition(&mut self, filter: &Filter) -> String {
        match filter {
            Filter::Test(column, test) if column.array => self.any_element(column, test),
            Filter::Test(column, test) => self.test(&column_name(column), test),
            Filter::And(parts) => self.joined(parts, "AND", "TRUE"),
            Filter::Or(parts) => self.joined(parts, "OR", "FALSE"),
            Filter::Not(inner) => match &**inner {
                Filter::Test(column, Test::Exists) if !column.array => {
                    format!("{} IS NULL", column_name(column))
                }
                inner => format!("({}) IS NOT TRUE", self.condition(inner)),
            },
        }
    }

    /// Joins by halves, since parsers bound the depth of an expression.
    fn joined(&mut self, parts: &[Filter], operator: &str, empty: &str) -> String {
        match parts {
            [] => empty.to_owned(),
            [only] => self.condition(only),
            _ => {
                let (left, right) = parts.split_at(parts.len() / 2);
                format!(
                    "({} {operator} {})",
                    self.joined(left, operator, empty),
                    self.joined(right, operator, empty)
                )
            }
        }
    }

    /// `operand` passes `test`, in a form that an index can answer.
    fn test(&mut self, operand: &str, test: &Test) -> String {
        let (operator, value) = match test {
            Test::Eq(value) => ("=", value),
            Test::Gt(value) => (">", value),
            Test::Gte(value) => (">=", value),
            Test::Lt(value) => ("<", value),
            Test::Lte(value) => ("<=", value),
            Test::In(values) => return self.one_of(operand, values),
            Test::Exists => return format!("{operand} IS NOT NULL"),
            Test::Prefix(prefix) => {
                let from = self.test(operand, &Test::Gte(Scalar::Text(prefix.clone())));
                let Some(end) = prefix_end(prefix) else { return from };
                return format!("({from} AND {})", self.test(operand, &Test::Lt(end.as_str().into())));
            }
        };
        format!("{operand} {operator} {}", self.value(value))
    }
}
