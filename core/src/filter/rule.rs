//! An access rule is a filter with holes for the caller. Binding fills them, once per query or write.
//!
//! A condition on an identity or claim that is missing or of the wrong type is unknown, as in SQL, and only
//! true grants access. So binding asks "where is this true?" or, under a `$not`, "where is this false?",
//! and an unknown condition answers "nowhere" to both.

use serde_json::Value;

use super::parse::{Operator, scalar};
use super::{Filter, Scalar, Test};
use crate::object::lookup;
use crate::{Column, Datum, Identity, Kind, Object};

/// Something known of the caller.
#[derive(Clone, Debug)]
pub(crate) enum Fact {
    Id,
    Claim(String),
}

impl Fact {
    pub(super) fn named(name: &str) -> Option<Self> {
        match name.strip_prefix("claims.") {
            Some(claim) => (!claim.is_empty()).then(|| Self::Claim(claim.to_owned())),
            None => (name == "id").then_some(Self::Id),
        }
    }

    fn of(&self, caller: &Identity) -> Option<Value> {
        match self {
            Self::Id => caller.user_id.as_deref().map(Value::from),
            Self::Claim(name) => caller
                .claims
                .get(name)
                .or_else(|| lookup(&caller.claims, name))
                .filter(|v| !v.is_null())
                .cloned(),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Rule {
    /// A condition that does not depend on the caller.
    Fixed(Filter),
    /// A field compared with a fact, as in `{"userId": {"$auth": "id"}}`.
    Field(Column, Operator, Fact),
    /// A fact compared with a value, as in `{"$auth.claims.role": "admin"}`. `Exists` has no kind.
    Caller(Fact, Option<Kind>, Test),
    And(Vec<Rule>),
    Or(Vec<Rule>),
    Not(Box<Rule>),
}

impl Rule {
    pub(crate) fn authenticated() -> Self {
        Self::Caller(Fact::Id, None, Test::Exists)
    }

    pub(crate) fn owner() -> Self {
        Self::Field(Column::user_id(), Operator::Eq, Fact::Id)
    }

    /// The objects to which this rule gives `caller` access.
    pub(crate) fn bind(&self, caller: &Identity) -> Filter {
        if caller.is_key() { Filter::EVERYTHING } else { self.where_it_is(true, caller) }
    }

    /// Whether the bound rule matches `object`, without the cost of building it.
    pub(crate) fn admits(&self, caller: &Identity, object: &Object) -> bool {
        caller.is_key() || self.is(true, caller, object)
    }

    fn is(&self, truth: bool, caller: &Identity, object: &Object) -> bool {
        let part_is = |part: &Self| part.is(truth, caller, object);
        match (self, truth) {
            (Self::Not(inner), _) => inner.is(!truth, caller, object),
            (Self::And(parts), true) | (Self::Or(parts), false) => parts.iter().all(part_is),
            (Self::And(parts), false) | (Self::Or(parts), true) => parts.iter().any(part_is),
            (Self::Fixed(filter), _) => filter.matches(object) == truth,
            (Self::Field(..) | Self::Caller(..), _) => self.where_it_is(truth, caller).matches(object),
        }
    }

    fn where_it_is(&self, truth: bool, caller: &Identity) -> Filter {
        let known = match self {
            Self::Not(inner) => return inner.where_it_is(!truth, caller),
            Self::And(parts) | Self::Or(parts) => {
                let bound = parts.iter().map(|part| part.where_it_is(truth, caller));
                return if matches!(self, Self::And(_)) == truth {
                    Filter::all(bound)
                } else {
                    Filter::any(bound)
                };
            }
            Self::Fixed(filter) => Some(filter.clone()),
            Self::Field(column, operator, fact) => {
                fact.of(caller).and_then(|value| compare(column, *operator, &value))
            }
            Self::Caller(fact, kind, test) => {
                let holds = fact.of(caller).and_then(|value| check(&value, *kind, test));
                holds.map(|holds| if holds { Filter::EVERYTHING } else { Filter::NOTHING })
            }
        };
        known.map_or(Filter::NOTHING, |filter| if truth { filter } else { filter.negated() })
    }
}

fn compare(column: &Column, operator: Operator, value: &Value) -> Option<Filter> {
    let typed = |value: &Value| scalar(value, column.kind).ok();
    if operator == Operator::In {
        let values: Option<Vec<Scalar>> = value.as_array()?.iter().map(typed).collect();
        return Some(Filter::one_of(column.clone(), values?));
    }
    Some(Filter::Test(column.clone(), operator.test(typed(value)?)))
}

/// Tests a fact. As with fields, a list passes if any element does.
fn check(value: &Value, kind: Option<Kind>, test: &Test) -> Option<bool> {
    let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    let Some(kind) = kind else { return Some(!values.is_empty()) };
    let typed: Option<Vec<Datum<'_>>> = values.iter().map(|value| Datum::of(value, kind)).collect();
    Some(typed?.into_iter().any(|datum| test.passes(datum)))
}
