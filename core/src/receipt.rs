//! What the author of a write is told of it.

use serde::{Deserialize, Serialize};

use crate::{AppId, Error, ModelName, Object, ObjectId, WriteId};

/// How far a write has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ReceiptStatus {
    /// Accepted, and never lost from now on.
    Queued,
    /// Stored.
    Applied,
    /// Refused, with no effect.
    Rejected,
}

/// A receipt as it goes over the wire.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Receipt {
    /// Absent only for a write that was refused before it was queued.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub write_id: Option<WriteId>,
    /// The object's id, if it is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<ObjectId>,
    /// How far the write has come.
    pub status: ReceiptStatus,
    /// The version that an applied write made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<u64>,
    /// The object after an applied write, if its author may read it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub data: Option<Object>,
    /// Why the write was rejected.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Box<Error>>,
    /// Whether an applied write made a new object. This picks the HTTP status and is not sent.
    #[serde(skip)]
    pub created: bool,
}

impl Receipt {
    /// The receipt of a write that waits for the writer.
    pub fn queued(write_id: WriteId, id: ObjectId) -> Self {
        let status = ReceiptStatus::Queued;
        Self {
            write_id: Some(write_id),
            id: Some(id),
            status,
            version: None,
            data: None,
            error: None,
            created: false,
        }
    }

    /// The receipt of a write that made `version`.
    pub fn applied(write_id: WriteId, id: ObjectId, version: u64, created: bool) -> Self {
        Self { status: ReceiptStatus::Applied, version: Some(version), created, ..Self::queued(write_id, id) }
    }

    /// The receipt of a refused write.
    pub fn rejected(write_id: Option<WriteId>, id: Option<ObjectId>, error: Error) -> Self {
        let (status, error) = (ReceiptStatus::Rejected, Some(Box::new(error)));
        Self { write_id, id, status, version: None, data: None, error, created: false }
    }
}

/// A receipt as it is kept for `GET /write/{writeId}`: without the object, and with whom it belongs to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct StoredReceipt {
    /// The app.
    pub app: AppId,
    /// The model.
    pub model: ModelName,
    /// See [`crate::Identity::author`].
    pub author: Option<String>,
    /// The receipt, which has a `write_id` and no `data`.
    pub receipt: Receipt,
}

impl StoredReceipt {
    /// Keeps `receipt` for `author`.
    pub fn new(app: AppId, model: ModelName, author: Option<String>, receipt: &Receipt) -> Self {
        Self { app, model, author, receipt: Receipt { data: None, ..receipt.clone() } }
    }

    /// What the receipt is looked up by.
    pub fn write_id(&self) -> &str {
        self.receipt.write_id.as_deref().unwrap_or_default()
    }
}
