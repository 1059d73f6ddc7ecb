//! A stored object: cheap to clone, written as JSON once, and parsed only if someone looks inside.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::{AppId, Collection, Column, Kind, ModelName, ObjectId, UserId};

/// An object's own fields, by name.
pub type Fields = serde_json::Map<String, Value>;

/// The names of the fields that the server adds.
pub(crate) const SYSTEM_FIELDS: [&str; 7] =
    ["id", "type", "appId", "userId", "version", "createdAt", "updatedAt"];

/// The fields that the server adds to every object.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Head {
    /// The object's id.
    pub id: ObjectId,
    /// Its model.
    #[serde(rename = "type")]
    pub model: ModelName,
    /// Its app.
    pub app_id: AppId,
    /// Its creator.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user_id: Option<UserId>,
    /// Rises by one with each applied write.
    pub version: u64,
    /// When it was created.
    pub created_at: Arc<str>,
    /// When it was last written.
    pub updated_at: Arc<str>,
}

impl Head {
    /// The head of an object that is created at `now`, a date as [`crate::date`] spells it, by no user.
    pub fn new(collection: &Collection, id: ObjectId, version: u64, now: Arc<str>) -> Self {
        let (model, app_id) = (collection.model.clone(), collection.app.clone());
        Self { id, model, app_id, user_id: None, version, created_at: now.clone(), updated_at: now }
    }
}

/// One filterable value, borrowed from an object or a filter.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Datum<'a> {
    /// A boolean.
    Bool(bool),
    /// A number or an integer.
    Number(f64),
    /// A string or a date.
    Text(&'a str),
}

impl<'a> Datum<'a> {
    pub(crate) fn of(value: &'a Value, kind: Kind) -> Option<Self> {
        match (kind, value) {
            (Kind::Boolean, Value::Bool(flag)) => Some(Self::Bool(*flag)),
            (Kind::Number | Kind::Integer, Value::Number(number)) => number.as_f64().map(Self::Number),
            (Kind::String | Kind::Date, Value::String(text)) => Some(Self::Text(text)),
            _ => None,
        }
    }
}

/// An object as clients see it. It serialises as that JSON.
#[derive(Clone)]
pub struct Object(Arc<Inner>);

struct Inner {
    head: Head,
    json: Box<RawValue>,
    fields: OnceLock<Arc<Fields>>,
}

impl Object {
    /// Joins system fields and own fields, which must not use a system field's name.
    pub fn new(head: Head, fields: impl Into<Arc<Fields>>) -> Self {
        #[derive(Serialize)]
        struct Whole<'a> {
            #[serde(flatten)]
            head: &'a Head,
            #[serde(flatten)]
            fields: &'a Fields,
        }
        let fields = fields.into();
        let json = serde_json::value::to_raw_value(&Whole { head: &head, fields: &fields })
            .expect("maps with string keys always serialise");
        Self(Arc::new(Inner { head, json, fields: OnceLock::from(fields) }))
    }

    /// Reads back what [`Object::json`] gave.
    pub fn from_json(json: String) -> serde_json::Result<Self> {
        Self::from_raw(RawValue::from_string(json)?)
    }

    fn from_raw(json: Box<RawValue>) -> serde_json::Result<Self> {
        Ok(Self(Arc::new(Inner { head: serde_json::from_str(json.get())?, json, fields: OnceLock::new() })))
    }

    /// The whole object as JSON text.
    pub fn json(&self) -> &str {
        self.0.json.get()
    }

    /// The system fields.
    pub fn head(&self) -> &Head {
        &self.0.head
    }

    /// The object's id.
    pub fn id(&self) -> &ObjectId {
        &self.0.head.id
    }

    /// The object's version.
    pub fn version(&self) -> u64 {
        self.0.head.version
    }

    /// The object's own fields.
    pub fn fields(&self) -> &Fields {
        self.0.fields.get_or_init(|| {
            let mut fields: Fields = serde_json::from_str(self.json()).unwrap_or_default();
            fields.retain(|name, _| !SYSTEM_FIELDS.contains(&name.as_str()));
            Arc::new(fields)
        })
    }

    /// The own field at a dotted path.
    pub fn get(&self, path: &str) -> Option<&Value> {
        lookup(self.fields(), path)
    }

    /// What the object holds in `column`: nothing, one value, or an array's elements.
    ///
    /// A value of another type than the column's counts as absent.
    pub fn values<'a>(&'a self, column: &Column) -> impl Iterator<Item = Datum<'a>> + use<'a> {
        let (head, kind) = (self.head(), column.kind);
        let (system, own): (Option<&str>, &[Value]) = match &*column.path {
            "id" => (Some(&head.id), &[]),
            "userId" => (head.user_id.as_deref(), &[]),
            "createdAt" => (Some(&head.created_at), &[]),
            "updatedAt" => (Some(&head.updated_at), &[]),
            path => match self.get(path) {
                Some(Value::Array(items)) if column.array => (None, items),
                Some(value) if !column.array => (None, std::slice::from_ref(value)),
                _ => (None, &[]),
            },
        };
        system.map(Datum::Text).into_iter().chain(own.iter().filter_map(move |value| Datum::of(value, kind)))
    }

    /// The value in a column that is not an array.
    pub fn value(&self, column: &Column) -> Option<Datum<'_>> {
        self.values(column).next()
    }
}

pub(crate) fn lookup<'a>(fields: &'a Fields, path: &str) -> Option<&'a Value> {
    match path.split_once('.') {
        None => fields.get(path),
        Some((parent, rest)) => lookup(fields.get(parent)?.as_object()?, rest),
    }
}

impl PartialEq for Object {
    fn eq(&self, other: &Self) -> bool {
        self.json() == other.json()
    }
}

impl std::fmt::Debug for Object {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.json())
    }
}

impl Serialize for Object {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.json.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Object {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_raw(Box::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
