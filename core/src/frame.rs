//! The frames that the server sends, each appended as JSON text to a buffer. Every transport sends these.

use serde::Serialize;
use serde_json::{Value, json};

use crate::{Error, Event, EventBody, Object, Op};

/// The subscription that a frame is for.
#[derive(Clone, Copy)]
pub struct Channel<'a> {
    pub name: &'a str,
    pub app: &'a str,
    pub model: &'a str,
}

/// One page of a snapshot.
#[derive(Serialize)]
pub struct SnapshotPage<'a> {
    pub items: &'a [Object],
    pub removed: &'a [String],
    pub reset: bool,
    pub done: bool,
    pub generation: &'a str,
}

#[derive(Serialize)]
struct Frame<'a, D, M> {
    event: &'static str,
    data: D,
    #[serde(skip_serializing_if = "Option::is_none")]
    metadata: Option<M>,
    #[serde(rename = "ref", skip_serializing_if = "Option::is_none")]
    reference: Option<&'a Value>,
}

#[derive(Clone, Copy, Serialize)]
struct Channels<'a> {
    channels: [&'a str; 1],
}

#[derive(Serialize)]
struct ChannelPatch<'a> {
    op: Op,
    path: &'a [String],
    #[serde(skip_serializing_if = "<[Value]>::is_empty")]
    value: &'a [Value],
    metadata: Channels<'a>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct About<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    channels: Option<[&'a str; 1]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    app_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    user_id: Option<&'a str>,
    r#type: &'a str,
    id: &'a str,
    version: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    updated_at: Option<&'a str>,
}

/// Each function gives the name of the event that it wrote.
pub fn event(out: &mut Vec<u8>, channel: Channel<'_>, event: &Event) -> &'static str {
    let metadata = Channels { channels: [channel.name] };
    let about = About { r#type: channel.model, id: &event.id, version: event.version, ..About::default() };
    match &event.body {
        EventBody::Created(object) => write(out, "model_created", object, Some(metadata), None),
        EventBody::Entered(object) => write(out, "model_entered", object, Some(metadata), None),
        EventBody::Left => write(out, "model_left", about, Some(metadata), None),
        EventBody::Deleted(user_id) => {
            let about = About { app_id: Some(channel.app), user_id: user_id.as_deref(), ..about };
            write(out, "model_deleted", about, Some(metadata), None)
        }
        EventBody::Updated(object, patches) => {
            let patches = patches.iter().map(|patch| ChannelPatch {
                op: patch.op,
                path: &patch.path,
                value: &patch.value,
                metadata,
            });
            let about = About {
                channels: Some(metadata.channels),
                updated_at: Some(&object.head().updated_at),
                ..about
            };
            write(out, "model_updated", patches.collect::<Vec<_>>(), Some(about), None)
        }
    }
}

pub fn snapshot(out: &mut Vec<u8>, channel: &str, page: &SnapshotPage<'_>) -> &'static str {
    write(out, "snapshot", page, Some(Channels { channels: [channel] }), None)
}

pub fn gap(out: &mut Vec<u8>, channel: &str) -> &'static str {
    write(out, "gap", json!({}), Some(Channels { channels: [channel] }), None)
}

/// The `error` that says a subscription has ended.
pub fn ended(out: &mut Vec<u8>, channel: &str, error: &Error, reference: Option<&Value>) -> &'static str {
    write(out, "error", error, Some(Channels { channels: [channel] }), reference)
}

/// A frame that belongs to no channel, such as the reply to a request.
pub fn plain(
    out: &mut Vec<u8>,
    event: &'static str,
    data: impl Serialize,
    reference: Option<&Value>,
) -> &'static str {
    write(out, event, data, None::<()>, reference)
}

fn write(
    out: &mut Vec<u8>,
    event: &'static str,
    data: impl Serialize,
    metadata: Option<impl Serialize>,
    reference: Option<&Value>,
) -> &'static str {
    serde_json::to_writer(out, &Frame { event, data, metadata, reference }).expect("frames always serialise");
    event
}
