//! How receipts are kept: compactly, and in groups, since one key or row for each would cost more than its write.

use nexxus_core::{AppId, Error, ModelName, ObjectId, Receipt, ReceiptStatus, StoredReceipt, WriteId};
use serde::{Deserialize, Serialize};

/// An id that the server makes up starts with the time; this much of it changes every 32 milliseconds.
const GROUP_BYTES: usize = 9;

/// Names the receipts that are kept together. A write whose id comes from a key is nearly always alone.
pub(crate) fn group(write_id: &str) -> &str {
    &write_id[..write_id.floor_char_boundary(GROUP_BYTES)]
}

/// A receipt without its write's id and the names of its fields.
#[derive(Serialize, Deserialize)]
pub(crate) struct Packed(
    ReceiptStatus,
    AppId,
    ModelName,
    Option<String>,
    Option<ObjectId>,
    Option<u64>,
    Option<Box<Error>>,
);

impl Packed {
    /// Parts a receipt from its write's id. One without that id could never be looked up.
    pub(crate) fn split(stored: StoredReceipt) -> Option<(WriteId, Self)> {
        let StoredReceipt { app, model, author, receipt, .. } = stored;
        let Receipt { write_id, id, status, version, error, .. } = receipt;
        Some((write_id?, Self(status, app, model, author, id, version, error)))
    }

    pub(crate) fn is_queued(&self) -> bool {
        self.0 == ReceiptStatus::Queued
    }

    pub(crate) fn join(self, write_id: &str) -> StoredReceipt {
        let Self(status, app, model, author, id, version, error) = self;
        let mut receipt = Receipt::queued(write_id.into(), "".into());
        (receipt.status, receipt.id, receipt.version, receipt.error) = (status, id, version, error);
        StoredReceipt::new(app, model, author, &receipt)
    }
}
