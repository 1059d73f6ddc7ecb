//! Field types, and the one place that turns what a caller sent into what is stored.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::json::{describe, join};
use crate::{Code, Column, Error, Fields, Kind, Result, date};

const INTEGER_MAX: f64 = 9_007_199_254_740_991.0;

/// The type of a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FieldType {
    /// Text.
    String,
    /// A 64-bit float.
    Number,
    /// A whole number within ±(2^53−1).
    Integer,
    /// `true` or `false`.
    Boolean,
    /// An instant, to the millisecond.
    Date,
    /// A list of `items`.
    Array,
    /// A nested set of `fields`.
    Object,
    /// Anything, kept as given.
    Json,
}

impl FieldType {
    pub(crate) fn kind(self) -> Option<Kind> {
        match self {
            Self::String => Some(Kind::String),
            Self::Number => Some(Kind::Number),
            Self::Integer => Some(Kind::Integer),
            Self::Boolean => Some(Kind::Boolean),
            Self::Date => Some(Kind::Date),
            Self::Array | Self::Object | Self::Json => None,
        }
    }
}

/// The definition of one field.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Field {
    /// Its type.
    #[serde(rename = "type")]
    pub field_type: FieldType,
    /// Whether every object must have it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub required: bool,
    /// Whether filters, sorts and access rules may use it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub filterable: bool,
    /// The only values allowed.
    #[serde(rename = "enum", default, skip_serializing_if = "Option::is_none")]
    pub allowed: Option<Vec<Value>>,
    /// What a create or PUT stores when the field is absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default: Option<Value>,
    /// The elements of an array. Without it they are `json`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub items: Option<Box<Field>>,
    /// The fields of an object.
    #[serde(default, skip_serializing_if = "Schema::is_empty")]
    pub fields: Schema,
}

/// A set of field definitions, by name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Schema(pub BTreeMap<String, Field>);

/// Whether absent fields get their defaults.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Defaults {
    Apply,
    Skip,
}

/// A fault and its path, which is put together on the way out so that good input never pays for it.
pub(crate) struct Fault {
    path: String,
    cause: String,
}

impl Fault {
    fn new(cause: impl Into<String>) -> Self {
        Self { path: String::new(), cause: cause.into() }
    }

    fn within(self, parent: &str) -> Self {
        let path = if self.path.is_empty() { parent.to_owned() } else { join(parent, &self.path) };
        Self { path, ..self }
    }

    pub(crate) fn error(self, code: Code, parent: &str) -> Error {
        let Self { path, cause } = self.within(parent);
        code.error(format!("`{path}` {cause}")).at(path)
    }
}

impl Schema {
    /// Whether there are no fields.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Checks `fields` and puts them in their stored form: defaults in, nulls out, one spelling per value.
    pub fn normalize(&self, fields: &mut Fields) -> Result<()> {
        self.normalize_fields(fields, Defaults::Apply).map_err(|fault| fault.error(Code::InvalidObject, ""))
    }

    fn normalize_fields(&self, fields: &mut Fields, defaults: Defaults) -> Result<(), Fault> {
        let mut has_nulls = false;
        for (name, value) in fields.iter_mut() {
            let field = self.0.get(name).ok_or_else(|| Fault::new("is not in the schema").within(name))?;
            if value.is_null() {
                has_nulls = true;
            } else {
                field.normalize(value, defaults).map_err(|fault| fault.within(name))?;
            }
        }
        if has_nulls {
            fields.retain(|name, value| !value.is_null() || self.0[name].field_type == FieldType::Json);
        }
        for (name, field) in &self.0 {
            let default = field.default.as_ref().filter(|_| defaults == Defaults::Apply);
            if (default.is_none() && !field.required) || fields.contains_key(name) {
                continue;
            }
            let mut value = default.ok_or_else(|| Fault::new("is required").within(name))?.clone();
            field.normalize(&mut value, defaults).map_err(|fault| fault.within(name))?;
            fields.insert(name.clone(), value);
        }
        Ok(())
    }

    /// The field at a dotted path. A path that leads into a `json` field gives that field.
    pub(crate) fn find(&self, path: &str) -> Option<&Field> {
        let Some((parent, rest)) = path.split_once('.') else { return self.0.get(path) };
        let field = self.0.get(parent)?;
        if field.field_type == FieldType::Json { Some(field) } else { field.fields.find(rest) }
    }
}

impl Field {
    pub(crate) fn normalize(&self, value: &mut Value, defaults: Defaults) -> Result<(), Fault> {
        self.normalize_as(value, self.filterable, defaults)
    }

    /// Normalises one element of this array field.
    pub(crate) fn normalize_item(&self, value: &mut Value, defaults: Defaults) -> Result<(), Fault> {
        self.items.as_ref().map_or(Ok(()), |items| items.normalize_as(value, self.filterable, defaults))
    }

    fn normalize_as(&self, value: &mut Value, filterable: bool, defaults: Defaults) -> Result<(), Fault> {
        if let Some(kind) = self.field_type.kind() {
            normalize_scalar(value, kind, filterable)?;
            let same = |option: &Value| {
                let respelt = || {
                    let mut option = option.clone();
                    normalize_scalar(&mut option, kind, false).is_ok() && option == *value
                };
                option == value || (kind != Kind::String && respelt())
            };
            return match &self.allowed {
                Some(allowed) if !allowed.iter().any(same) => {
                    Err(Fault::new(format!("must be one of {}", Value::from(allowed.clone()))))
                }
                _ => Ok(()),
            };
        }
        match (self.field_type, value) {
            (FieldType::Object, Value::Object(fields)) => self.fields.normalize_fields(fields, defaults),
            (FieldType::Array, Value::Array(items)) => {
                if self.items.as_ref().is_some_and(|items| items.field_type != FieldType::Json) {
                    items.retain(|item| !item.is_null());
                }
                items.iter_mut().try_for_each(|item| self.normalize_item(item, defaults))
            }
            (FieldType::Object, other) => Err(wrong_type("an object", other)),
            (FieldType::Array, other) => Err(wrong_type("an array", other)),
            _ => Ok(()),
        }
    }
}

/// Checks a value against a scalar type and gives it its one spelling. Filters use this too.
pub(crate) fn normalize_scalar(value: &mut Value, kind: Kind, filterable: bool) -> Result<(), Fault> {
    match (kind, &*value) {
        (Kind::Boolean, Value::Bool(_)) => {}
        (Kind::String, Value::String(text)) => {
            if filterable && !Column::can_hold(text) {
                return Err(Fault::new(
                    "is filterable, so it holds at most 2,048 bytes and no NUL character",
                ));
            }
        }
        (Kind::Number, Value::Number(given)) => *value = number(given.as_f64().unwrap_or_default()),
        (Kind::Integer, Value::Number(given)) => {
            let whole = given.as_f64().and_then(whole_number);
            *value = whole
                .ok_or_else(|| Fault::new(format!("must be a whole number within ±(2^53−1); got {given}")))?
                .into();
        }
        (Kind::Date, given) => {
            let millis = match given {
                Value::String(text) => date::to_millis(text),
                other => other.as_f64().and_then(whole_number),
            };
            let cause = "must be a date in the years 0000 to 9999: RFC 3339 with an offset, YYYY-MM-DD or epoch milliseconds";
            *value = millis.and_then(date::from_millis).ok_or_else(|| Fault::new(cause))?.into();
        }
        (Kind::Boolean, other) => return Err(wrong_type("a boolean", other)),
        (Kind::String, other) => return Err(wrong_type("a string", other)),
        (Kind::Number, other) => return Err(wrong_type("a number", other)),
        (Kind::Integer, other) => return Err(wrong_type("an integer", other)),
    }
    Ok(())
}

fn whole_number(value: f64) -> Option<i64> {
    (value.fract() == 0.0 && value.abs() <= INTEGER_MAX).then_some(value as i64)
}

/// A number in its one spelling: `1.0` is `1`, and `-0.0` is `0`.
pub(crate) fn number(value: f64) -> Value {
    whole_number(value).map_or_else(|| value.into(), Value::from)
}

fn wrong_type(wanted: &str, got: &Value) -> Fault {
    Fault::new(format!("must be {wanted}; got {}", describe(got)))
}
