//! The parameters of one statement, and PostgreSQL's spelling of lists and arrays.

use nexxus_core::filter::Test;
use nexxus_core::{Column, Scalar};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error, Row};

use crate::layout::column_name;
use crate::sql::Dialect;

#[derive(Default)]
pub(super) struct Sql<'a>(Vec<(Box<dyn ToSql + Send + Sync + 'a>, Type)>);

impl<'a> Sql<'a> {
    /// A placeholder for `value`.
    pub fn parameter(&mut self, value: impl ToSql + Send + Sync + 'a, kind: Type) -> String {
        self.0.push((Box::new(value), kind));
        format!("${}", self.0.len())
    }

    pub fn texts(&mut self, texts: impl Iterator<Item = Option<&'a str>>) -> String {
        self.parameter(texts.collect::<Vec<_>>(), Type::TEXT_ARRAY)
    }

    /// The statement is planned for these very values, as a prepared one would not be.
    pub async fn rows(&self, client: &Client, text: &str) -> Result<Vec<Row>, Error> {
        let parameters: Vec<_> = self.0.iter().map(|(value, kind)| (&**value as _, kind.clone())).collect();
        client.query_typed(text, &parameters).await
    }

    /// A collection without a table reads as empty.
    pub async fn rows_or_none(&self, client: &Client, text: &str) -> Result<Vec<Row>, Error> {
        match self.rows(client, text).await {
            Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => Ok(Vec::new()),
            result => result,
        }
    }

    /// An array of `values`, which have one type.
    fn list(&mut self, values: &[Scalar]) -> String {
        let (mut flags, mut numbers, mut texts) = (Vec::new(), Vec::new(), Vec::new());
        for value in values {
            match value {
                Scalar::Bool(flag) => flags.push(*flag),
                Scalar::Number(number) => numbers.push(*number),
                Scalar::Text(text) => texts.push(text.to_string()),
            }
        }
        match values.first() {
            Some(Scalar::Bool(_)) => self.parameter(flags, Type::BOOL_ARRAY),
            Some(Scalar::Number(_)) => self.parameter(numbers, Type::FLOAT8_ARRAY),
            Some(Scalar::Text(_)) => self.parameter(texts, Type::TEXT_ARRAY),
            None => "'{}'".to_owned(),
        }
    }
}

impl Dialect for Sql<'_> {
    fn value(&mut self, value: &Scalar) -> String {
        match value {
            Scalar::Bool(flag) => self.parameter(*flag, Type::BOOL),
            Scalar::Number(number) => self.parameter(*number, Type::FLOAT8),
            Scalar::Text(text) => self.parameter(text.to_string(), Type::TEXT),
        }
    }

    fn one_of(&mut self, operand: &str, values: &[Scalar]) -> String {
        format!("{operand} = ANY({})", self.list(values))
    }

    fn any_element(&mut self, column: &Column, test: &Test) -> String {
        let name = column_name(column);
        match test {
            Test::Eq(value) => format!("{name} && {}", self.list(std::slice::from_ref(value))),
            Test::In(values) => format!("{name} && {}", self.list(values)),
            // An empty array is stored as null.
            Test::Exists => self.test(&name, test),
            _ => format!("EXISTS (SELECT FROM unnest({name}) element WHERE {})", self.test("element", test)),
        }
    }
}
