//! An app's models as `GET /app` describes them. Unknown keys are ignored, as the protocol asks of clients.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The fields that the server adds to every object.
pub const SYSTEM_FIELDS: [&str; 7] = ["id", "type", "appId", "userId", "version", "createdAt", "updatedAt"];

/// An app and its models.
#[derive(Debug, Deserialize)]
pub struct App {
    /// The app's id.
    pub id: String,
    /// Its models, by name.
    #[serde(default)]
    pub models: BTreeMap<String, Model>,
}

impl App {
    /// The model of this name, or an error that lists the others.
    pub fn model(&self, name: &str) -> Result<&Model> {
        self.models.get(name).ok_or_else(|| {
            let names = if self.models.is_empty() { "none".to_owned() } else { names(&self.models) };
            anyhow!("app {} has no model `{name}`; it has: {names}", self.id)
        })
    }
}

/// The keys of a map, for a message.
pub fn names<T>(map: &BTreeMap<String, T>) -> String {
    map.keys().map(String::as_str).collect::<Vec<_>>().join(", ")
}

/// Field definitions, by name.
pub type Fields = BTreeMap<String, Field>;

/// One kind of object.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Model {
    /// Its own fields, without the system's.
    #[serde(default)]
    pub fields: Fields,
    /// Whether objects are only passed on, never stored.
    #[serde(default, skip_serializing)]
    pub transient: bool,
}

/// The definition of one field.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Field {
    /// Its type.
    #[serde(rename = "type")]
    pub kind: Kind,
    /// Whether every object has it.
    #[serde(skip_serializing)]
    pub required: bool,
    /// Whether filters and sorts may use it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub filterable: bool,
    /// The only values allowed.
    #[serde(rename = "enum", skip_serializing)]
    pub allowed: Option<Vec<Value>>,
    /// What is stored when it is left out.
    #[serde(skip_serializing)]
    pub default: Option<Value>,
    /// The elements of an array.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub items: Option<Box<Field>>,
    /// The fields of an object.
    #[serde(skip_serializing)]
    pub fields: Fields,
}

/// The type of a field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// Text.
    String,
    /// A 64-bit float.
    Number,
    /// A whole number.
    Integer,
    /// True or false.
    Boolean,
    /// An instant.
    Date,
    /// A list.
    Array,
    /// Nested fields.
    Object,
    /// Anything, and any type that a later server may add.
    #[default]
    #[serde(other)]
    Json,
}

/// The value at a dotted path.
pub fn value_at<'a>(object: &'a Value, path: &str) -> Option<&'a Value> {
    path.split('.').try_fold(object, |value, name| value.get(name))
}

/// The place at a dotted path, with missing parents made. `None` if a parent is not an object.
pub fn place_at<'a>(object: &'a mut Value, path: &str) -> Option<&'a mut Value> {
    path.split('.')
        .try_fold(object, |value, name| (value.is_object() || value.is_null()).then(|| &mut value[name]))
}
