//! Describes for OpenAPI the types of other crates that go over the wire. Nothing here is ever built.
#![expect(dead_code)]

use std::collections::BTreeMap;

use serde_json::Value;
use utoipa::ToSchema;

/// The body of every answer that is not a success.
#[derive(ToSchema)]
pub(crate) struct Refusal {
    error: Error,
}

#[derive(ToSchema)]
pub(crate) struct Error {
    /// The stable name of the kind of failure.
    code: String,
    message: String,
    /// The dotted path of the field at fault.
    field: Option<String>,
    /// The setting whose limit was passed.
    limit: Option<String>,
}

/// An object's own fields, as its model defines them.
#[derive(ToSchema)]
pub(crate) struct Fields(BTreeMap<String, Value>);

/// The system fields, beside which stand the model's own.
#[derive(ToSchema)]
#[schema(rename_all = "camelCase")]
pub(crate) struct StoredObject {
    id: String,
    r#type: String,
    app_id: String,
    user_id: Option<String>,
    version: u64,
    #[schema(format = DateTime)]
    created_at: String,
    #[schema(format = DateTime)]
    updated_at: String,
}

#[derive(ToSchema)]
pub(crate) struct Patch {
    /// `replace`, `remove`, `incr`, `decr`, `append`, `prepend` or `pull`.
    op: String,
    /// Dotted paths.
    path: Vec<String>,
    /// One value for each path; none for `remove`.
    value: Option<Vec<Value>>,
}

/// A patch, or a list of patches that apply together.
#[derive(ToSchema, serde::Serialize)]
#[serde(untagged)]
pub(crate) enum Patches {
    #[schema(value_type = Patch)]
    One(Value),
    #[schema(value_type = Vec<Patch>)]
    Several(Value),
}

#[derive(ToSchema)]
#[schema(rename_all = "camelCase")]
pub(crate) struct Write {
    /// `create`, `put`, `patch` or `delete`.
    action: String,
    model: String,
    id: Option<String>,
    data: Option<Fields>,
    patches: Option<Patches>,
    /// Apply only if the object is at this version.
    if_version: Option<u64>,
    /// The idempotency key.
    key: Option<String>,
}

#[derive(ToSchema)]
#[schema(rename_all = "camelCase")]
pub(crate) struct Receipt {
    /// Absent for a write that was refused before it was queued.
    write_id: Option<String>,
    id: Option<String>,
    /// `queued`, `applied` or `rejected`.
    status: String,
    version: Option<u64>,
    /// The object after the write, if its author may read it.
    data: Option<StoredObject>,
    error: Option<Error>,
}

#[derive(ToSchema)]
#[schema(rename_all = "camelCase")]
pub(crate) struct Query {
    model: String,
    app_id: Option<String>,
    /// Only the object with this id.
    model_id: Option<String>,
    /// Only the objects that this user made.
    user_id: Option<String>,
    /// A FilterQuery.
    filter: Option<BTreeMap<String, Value>>,
    /// Field names, each with an optional `-` for descending.
    sort: Option<Vec<String>>,
    /// The size of a page, or of a live window.
    limit: Option<usize>,
}

#[derive(ToSchema, serde::Serialize)]
pub(crate) struct PagedQuery {
    #[serde(flatten)]
    #[schema(value_type = Query)]
    query: Value,
    /// The `cursor` of the page before.
    cursor: Option<String>,
    /// Whether to give `total`.
    count: Option<bool>,
}

#[derive(ToSchema, serde::Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Subscription {
    #[serde(flatten)]
    #[schema(value_type = Query)]
    query: Value,
    /// Which connection, if the device has several.
    connection_id: Option<String>,
}

#[derive(ToSchema)]
pub(crate) struct Channel {
    channel: String,
}

#[derive(ToSchema)]
pub(crate) struct Page {
    items: Vec<StoredObject>,
    /// Where the next page starts; absent on the last.
    cursor: Option<String>,
    total: Option<u64>,
}

/// An app definition.
#[derive(ToSchema)]
#[schema(rename_all = "camelCase")]
pub(crate) struct Definition {
    id: String,
    name: Option<String>,
    auth_enabled: Option<bool>,
    /// Each model's `fields`, `access` and `transient`, by name.
    models: Option<BTreeMap<String, Value>>,
    /// `open` or `closed`.
    registration: Option<String>,
    token_ttl_seconds: Option<u32>,
    user_fields: Option<BTreeMap<String, Value>>,
    oauth: Option<BTreeMap<String, Value>>,
    jwt: Option<BTreeMap<String, Value>>,
    allowed_origins: Option<Vec<String>>,
    webhooks: Option<Vec<BTreeMap<String, Value>>>,
}

/// A running process.
#[derive(ToSchema)]
pub(crate) struct Instance {
    id: String,
    roles: Vec<String>,
    /// Totals since it started.
    counters: BTreeMap<String, u64>,
    gauges: BTreeMap<String, u64>,
}

/// An open connection.
#[derive(ToSchema)]
#[schema(rename_all = "camelCase")]
pub(crate) struct Connection {
    id: String,
    /// The instance that holds it.
    node: String,
    device_id: Option<String>,
    user_id: Option<String>,
    key_id: Option<String>,
    transport: String,
    #[schema(format = DateTime)]
    connected_at: String,
    subscriptions: Vec<OpenSubscription>,
}

#[derive(ToSchema)]
pub(crate) struct OpenSubscription {
    channel: String,
    query: Query,
}

/// A message that no worker could handle.
#[derive(ToSchema)]
pub(crate) struct DeadLetter {
    id: String,
    queue: String,
    cause: String,
    #[schema(format = DateTime)]
    at: String,
    bytes: usize,
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde::de::DeserializeOwned;
    use utoipa::PartialSchema;

    use super::*;

    /// Serde lists a type's keys when it refuses an unknown one.
    fn check_keys<Described: PartialSchema, Real: DeserializeOwned>() {
        let refusal = serde_json::from_str::<Real>(r#"{"?": 0}"#).err().unwrap().to_string();
        let real: BTreeSet<&str> = refusal.split('`').skip(3).step_by(2).collect();
        let schema = serde_json::to_value(Described::schema()).unwrap();
        assert_eq!(
            schema["properties"].as_object().unwrap().keys().map(String::as_str).collect::<BTreeSet<_>>(),
            real
        );
    }

    #[test]
    fn requests_are_described_with_the_keys_that_they_take() {
        check_keys::<Query, nexxus_core::Query>();
        check_keys::<Write, nexxus_core::WriteRequest>();
        check_keys::<Patch, nexxus_core::Patch>();
        check_keys::<Definition, nexxus_core::app::Definition>();
    }
}
