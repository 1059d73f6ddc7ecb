//! Reads FilterQuery JSON against a model. One grammar serves queries and access rules.

use serde_json::Value;

use super::rule::{Fact, Rule};
use super::{Filter, Scalar, Test};
use crate::json::describe;
use crate::schema::{Fault, normalize_scalar};
use crate::{Code, Collection, Column, Datum, Error, Identity, Kind, Limits, Result, Schema};

/// The operators that take a value. `ne` and `nin` are read as complements.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Operator {
    Eq,
    In,
    Gt,
    Gte,
    Lt,
    Lte,
    Prefix,
}

impl Operator {
    pub(super) fn test(self, value: Scalar) -> Test {
        match (self, value) {
            (Self::Prefix, Scalar::Text(prefix)) => Test::Prefix(prefix),
            (Self::Gt, value) => Test::Gt(value),
            (Self::Gte, value) => Test::Gte(value),
            (Self::Lt, value) => Test::Lt(value),
            (Self::Lte, value) => Test::Lte(value),
            (Self::Eq | Self::In | Self::Prefix, value) => Test::Eq(value),
        }
    }

    fn fits(self, kind: Kind, array: bool) -> bool {
        match self {
            Self::Eq | Self::In => true,
            Self::Prefix => kind == Kind::String && !array,
            Self::Gt | Self::Gte | Self::Lt | Self::Lte => kind != Kind::Boolean && !array,
        }
    }
}

pub(super) fn scalar(value: &Value, kind: Kind) -> Result<Scalar, Fault> {
    let mut value = value.clone();
    normalize_scalar(&mut value, kind, true)?;
    Ok(Datum::of(&value, kind).expect("a normalised value has its kind").into())
}

impl Filter {
    pub(crate) fn parse(
        json: &Value,
        collection: &Collection,
        schema: &Schema,
        limits: &Limits,
    ) -> Result<Self> {
        let mut parser = Parser { collection, schema, limits, in_rule: false, conditions: 0, values: 0 };
        Ok(parser.filter(json, 1)?.bind(&Identity::default()))
    }
}

impl Rule {
    pub(crate) fn parse(
        json: &Value,
        collection: &Collection,
        schema: &Schema,
        limits: &Limits,
    ) -> Result<Self> {
        Parser { collection, schema, limits, in_rule: true, conditions: 0, values: 0 }.filter(json, 1)
    }
}

/// What stands on the left of a condition.
enum Subject<'a> {
    Field(&'a Column),
    Caller(Fact),
}

struct Parser<'a> {
    collection: &'a Collection,
    schema: &'a Schema,
    limits: &'a Limits,
    in_rule: bool,
    conditions: usize,
    values: usize,
}

impl<'a> Parser<'a> {
    fn filter(&mut self, json: &Value, depth: usize) -> Result<Rule> {
        within(depth, self.limits.max_filter_depth, "levels of nesting", "max-filter-depth")?;
        let Value::Object(entries) = json else {
            return Err(
                Code::InvalidFilter.error(format!("a filter must be an object; got {}", describe(json)))
            );
        };
        if entries.is_empty() {
            self.count_condition()?;
        }
        let parts = entries.iter().map(|(key, value)| match without_dollar(key) {
            "and" => self.list(key, value, depth).map(Rule::And),
            "or" => self.list(key, value, depth).map(Rule::Or),
            "not" => self.filter(value, depth + 1).map(negated),
            _ => self.conditions_on(key, value),
        });
        parts.collect::<Result<_>>().map(Rule::And)
    }

    fn list(&mut self, key: &str, json: &Value, depth: usize) -> Result<Vec<Rule>> {
        match json {
            Value::Array(filters) if !filters.is_empty() => {
                filters.iter().map(|filter| self.filter(filter, depth + 1)).collect()
            }
            _ => Err(invalid(key, "takes a non-empty list of filters")),
        }
    }

    fn conditions_on(&mut self, key: &str, json: &Value) -> Result<Rule> {
        let subject = self.subject(key)?;
        match json {
            Value::Object(operators) if operators.is_empty() => Err(invalid(key, "has no operator")),
            Value::Object(operators) if !(self.in_rule && operators.contains_key("$auth")) => {
                let parts =
                    operators.iter().map(|(name, operand)| self.condition(key, &subject, name, operand));
                parts.collect::<Result<_>>().map(Rule::And)
            }
            value => self.condition(key, &subject, "eq", value),
        }
    }

    fn subject(&self, key: &str) -> Result<Subject<'a>> {
        if let Some(name) = key.strip_prefix("$auth.").filter(|_| self.in_rule) {
            let unknown = || invalid(key, "is neither `$auth.id` nor `$auth.claims.NAME`");
            return Fact::named(name).map(Subject::Caller).ok_or_else(unknown);
        }
        self.collection.column(key).map(Subject::Field).ok_or_else(|| match self.schema.find(key) {
            Some(_) => invalid(key, "is not filterable"),
            None => invalid(key, &format!("is not a filterable field of `{}`", self.collection.model)),
        })
    }

    fn condition(&mut self, key: &str, subject: &Subject<'_>, name: &str, operand: &Value) -> Result<Rule> {
        self.count_condition()?;
        let operator = match without_dollar(name) {
            "eq" => Operator::Eq,
            "in" => Operator::In,
            "gt" => Operator::Gt,
            "gte" => Operator::Gte,
            "lt" => Operator::Lt,
            "lte" => Operator::Lte,
            "prefix" => Operator::Prefix,
            "ne" => return self.comparison(key, subject, Operator::Eq, operand).map(negated),
            "nin" => return self.comparison(key, subject, Operator::In, operand).map(negated),
            "exists" => {
                let wanted =
                    operand.as_bool().ok_or_else(|| invalid(key, "needs true or false after `exists`"))?;
                return Ok(if wanted { exists(subject) } else { negated(exists(subject)) });
            }
            _ => return Err(invalid(key, &format!("has the unknown operator `{name}`"))),
        };
        let fits = match subject {
            Subject::Field(column) => operator.fits(column.kind, column.array),
            Subject::Caller(_) => kind_of(operand).is_none_or(|kind| operator.fits(kind, false)),
        };
        if !fits {
            return Err(invalid(key, &format!("is of a type that `{name}` does not work on")));
        }
        self.comparison(key, subject, operator, operand)
    }

    fn comparison(
        &mut self,
        key: &str,
        subject: &Subject<'_>,
        operator: Operator,
        operand: &Value,
    ) -> Result<Rule> {
        match (subject, operator, operand) {
            (Subject::Field(column), _, Value::Object(hole)) if self.in_rule => {
                let name = hole.get("$auth").and_then(Value::as_str).filter(|_| hole.len() == 1);
                let expected = r#"needs a value, {"$auth": "id"} or {"$auth": "claims.NAME"}"#;
                let fact = name.and_then(Fact::named).ok_or_else(|| invalid(key, expected))?;
                if matches!(fact, Fact::Id) && (column.kind != Kind::String || operator == Operator::In) {
                    return Err(invalid(
                        key,
                        "cannot be compared in this way with a user id, which is one string",
                    ));
                }
                Ok(Rule::Field((*column).clone(), operator, fact))
            }
            (_, Operator::In, Value::Array(operands)) => self.membership(key, subject, operands),
            (_, Operator::In, _) => Err(invalid(key, "needs a list after `in` or `nin`")),
            (_, Operator::Eq, Value::Null) => Ok(negated(exists(subject))),
            (Subject::Field(column), ..) => Ok(Rule::Fixed(Filter::Test(
                (*column).clone(),
                operator.test(typed(key, operand, column.kind)?),
            ))),
            (Subject::Caller(fact), ..) => {
                let kind =
                    kind_of(operand).ok_or_else(|| invalid(key, "needs a string, number or boolean"))?;
                Ok(Rule::Caller(fact.clone(), Some(kind), operator.test(typed(key, operand, kind)?)))
            }
        }
    }

    fn membership(&mut self, key: &str, subject: &Subject<'_>, operands: &[Value]) -> Result<Rule> {
        self.values += operands.len();
        within(self.values, self.limits.max_filter_values, "values in its lists", "max-filter-values")?;
        let (mut values, mut options, mut has_null) = (Vec::new(), Vec::new(), false);
        for operand in operands {
            match (subject, operand) {
                (_, Value::Null) => has_null = true,
                (Subject::Field(column), _) if !operand.is_object() => {
                    values.push(typed(key, operand, column.kind)?)
                }
                _ => options.push(self.comparison(key, subject, Operator::Eq, operand)?),
            }
        }
        options.extend(has_null.then(|| negated(exists(subject))));
        if let Subject::Field(column) = subject {
            options.push(Rule::Fixed(Filter::one_of((*column).clone(), values)));
        }
        Ok(Rule::Or(options))
    }

    fn count_condition(&mut self) -> Result<()> {
        self.conditions += 1;
        within(self.conditions, self.limits.max_filter_conditions, "conditions", "max-filter-conditions")
    }
}

fn exists(subject: &Subject<'_>) -> Rule {
    match subject {
        Subject::Field(column) => Rule::Fixed(Filter::Test((*column).clone(), Test::Exists)),
        Subject::Caller(fact) => Rule::Caller(fact.clone(), None, Test::Exists),
    }
}

fn negated(rule: Rule) -> Rule {
    Rule::Not(Box::new(rule))
}

fn kind_of(value: &Value) -> Option<Kind> {
    match value {
        Value::Bool(_) => Some(Kind::Boolean),
        Value::Number(_) => Some(Kind::Number),
        Value::String(_) => Some(Kind::String),
        _ => None,
    }
}

fn typed(key: &str, value: &Value, kind: Kind) -> Result<Scalar> {
    scalar(value, kind).map_err(|fault| fault.error(Code::InvalidFilter, key))
}

fn without_dollar(name: &str) -> &str {
    name.strip_prefix('$').unwrap_or(name)
}

fn invalid(key: &str, cause: &str) -> Error {
    Code::InvalidFilter.error(format!("`{key}` {cause}")).at(key)
}

fn within(count: usize, max: usize, what: &str, setting: &str) -> Result<()> {
    if count > max {
        return Err(Code::LimitExceeded
            .error(format!("a filter may have at most {max} {what}"))
            .past(setting));
    }
    Ok(())
}
