//! What a database needs to know of a model: its name and the fields that filters can reach.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{AppId, ModelName, Topic};

/// The type of a filterable value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kind {
    /// Text of at most 2,048 bytes with no NUL, ordered by code point.
    String,
    /// A finite 64-bit float, never negative zero.
    Number,
    /// A whole number within ±(2^53−1).
    Integer,
    /// `false` or `true`, in that order.
    Boolean,
    /// Text in the one spelling of [`crate::date`], so it may be stored and compared as a string.
    Date,
}

/// A field that filters and sorts can use.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Column {
    /// The dotted path of the field.
    pub path: Arc<str>,
    /// The type of the value, or of each element.
    pub kind: Kind,
    /// Whether the field is an array.
    pub array: bool,
}

impl Column {
    /// A field that holds one value.
    pub fn new(path: &str, kind: Kind) -> Self {
        Self { path: path.into(), kind, array: false }
    }

    /// A field that holds an array of values.
    pub fn array(path: &str, kind: Kind) -> Self {
        Self { path: path.into(), kind, array: true }
    }

    /// Whether a filterable string may be `text`: every database can index these.
    pub fn can_hold(text: &str) -> bool {
        text.len() <= 2048 && !text.contains('\0')
    }

    /// The column of object ids, which every collection has.
    pub fn id() -> Self {
        Self::new("id", Kind::String)
    }

    /// The column of the user who made an object, which every model has.
    pub fn user_id() -> Self {
        Self::new("userId", Kind::String)
    }
}

/// A set of records in a database: one life of one model, or some of the server's own state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Collection {
    /// The app, or `_` for the server's own collections.
    pub app: AppId,
    /// The model. Built-in ones start with `_`. Two names may differ only in case.
    pub model: ModelName,
    /// Tells apart the lives of a model that was removed and added again.
    pub incarnation: u64,
    /// App, model and incarnation in one name. It identifies the collection; the columns may change under it.
    pub topic: Topic,
    /// The filterable fields, `id` first.
    pub columns: Vec<Column>,
}

impl Collection {
    /// A collection with the column `id` and `columns`.
    pub fn new(
        app: AppId,
        model: ModelName,
        incarnation: u64,
        columns: impl IntoIterator<Item = Column>,
    ) -> Self {
        let topic = format!("{app}:{model}:{incarnation:x}").into();
        Self { app, model, incarnation, topic, columns: [Column::id()].into_iter().chain(columns).collect() }
    }

    /// The column at `path`.
    pub fn column(&self, path: &str) -> Option<&Column> {
        self.columns.iter().find(|column| &*column.path == path)
    }
}
