//! The ceilings on what callers may send. Each is a setting, and an error past one names it.

use serde::{Deserialize, Serialize};

/// Every limit, with the defaults of the protocol. A field's setting is its name with dashes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes of one stored object, as JSON.
    pub max_object_bytes: usize,
    /// Bytes of one request body.
    pub max_body_bytes: usize,
    /// Writes in one batch, and patched paths in one write.
    pub max_batch_writes: usize,
    /// Nesting of any JSON. At most [`Limits::JSON_DEPTH_CEILING`].
    pub max_json_depth: usize,
    /// Nesting of `$and`, `$or` and `$not`.
    pub max_filter_depth: usize,
    /// Conditions in one filter.
    pub max_filter_conditions: usize,
    /// Values in all the `in` and `nin` lists of one filter.
    pub max_filter_values: usize,
    /// Bytes of one message from a connected client.
    pub max_message_bytes: usize,
    /// Subscriptions of one connection.
    pub max_subscriptions: usize,
    /// Objects in one snapshot.
    pub max_snapshot_objects: usize,
    /// Objects in one live window.
    pub max_window_size: usize,
    /// Objects in one page of a query.
    pub max_page_size: usize,
    /// Bytes of changes that one connection may stay behind by.
    pub max_unsent_bytes: usize,
    /// Writes that may wait for the writer before callers get 503.
    pub max_queued_writes: usize,
    /// Failed sign-ins a minute, per account and address.
    pub max_failed_sign_ins: usize,
    /// Registrations a minute, per address.
    pub max_registrations: usize,
}

impl Limits {
    /// The JSON parser stops at 128 levels, and queue messages wrap objects in a few of their own.
    pub const JSON_DEPTH_CEILING: usize = 100;
}

impl Default for Limits {
    fn default() -> Self {
        const MIB: usize = 1 << 20;
        Self {
            max_object_bytes: MIB,
            max_body_bytes: 8 * MIB,
            max_batch_writes: 1_000,
            max_json_depth: 64,
            max_filter_depth: 16,
            max_filter_conditions: 256,
            max_filter_values: 10_000,
            max_message_bytes: MIB,
            max_subscriptions: 1_000,
            max_snapshot_objects: 100_000,
            max_window_size: 1_000,
            max_page_size: 1_000,
            max_unsent_bytes: 4 * MIB,
            max_queued_writes: 50_000,
            max_failed_sign_ins: 10,
            max_registrations: 600,
        }
    }
}
