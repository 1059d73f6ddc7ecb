//! The protocol's client algorithm for one subscription.
//!
//! Invariant: whoever puts each event's `data` under its id, and drops the ids of events without
//! `data`, holds the same objects as the view. A fresh snapshot shows only as what it changed.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::schema::{place_at, value_at};

/// A message from the server.
#[derive(Deserialize)]
pub struct Frame {
    /// Its kind.
    pub event: String,
    /// Its content.
    #[serde(default)]
    pub data: Value,
    #[serde(default)]
    metadata: Value,
}

/// Something that happened to the view: one line of output.
#[derive(Debug, PartialEq, Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum Event {
    /// A new object is in the result.
    Created { id: String, data: Value },
    /// An existing object is in the result: at the start, or since a change.
    Entered { id: String, data: Value },
    /// An object changed and stays.
    Updated { id: String, data: Value },
    /// An object is no longer in the result.
    Left { id: String },
    /// An object is gone.
    Deleted { id: String },
    /// The view has caught up and holds this many objects.
    Live { count: usize },
    /// Some transient objects may have been missed.
    Gap,
    /// The connection was lost.
    Offline { cause: String },
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Snapshot {
    items: Vec<Value>,
    removed: Vec<String>,
    reset: bool,
    done: bool,
    generation: Value,
}

/// The objects of one subscription.
#[derive(Default)]
pub struct View {
    transient: bool,
    objects: BTreeMap<String, Value>,
    generation: Value,
    /// A snapshot is applied only when it is whole, so that a cut in the middle leaves a view to resume from.
    pages: Vec<Snapshot>,
}

impl View {
    /// An empty view. That of a transient model stays empty and only passes objects on.
    pub fn new(transient: bool) -> Self {
        Self { transient, ..Self::default() }
    }

    /// `query` with what the view holds, if there is something to resume from.
    pub fn resume(&mut self, mut query: Value) -> Option<Value> {
        self.pages.clear();
        query["have"] = self.objects.iter().map(|(id, object)| (id.clone(), version(object))).collect();
        query["generation"] = self.generation.clone();
        (!self.generation.is_null()).then_some(query)
    }

    /// Takes a frame in. After an error the view is intact, and resuming brings it up to date.
    pub fn apply(&mut self, Frame { event, data, metadata }: Frame) -> Result<Vec<Event>> {
        let subject = match &*event {
            "snapshot" => return Ok(self.take_page(serde_json::from_value(data)?)),
            "subscribed" if self.transient => return Ok(vec![Event::Live { count: 0 }]),
            "gap" => return Ok(vec![Event::Gap]),
            "model_updated" => &metadata,
            "model_created" | "model_entered" | "model_left" | "model_deleted" => &data,
            _ => return Ok(Vec::new()),
        };
        let (id, new) = (id(subject), version(subject));
        let held = self.objects.get(&id);
        let event = match (&*event, held) {
            ("model_created", _) if self.transient => Event::Created { id, data },
            ("model_left" | "model_deleted", Some(held)) if new >= version(held) => {
                self.objects.remove(&id);
                if event == "model_left" { Event::Left { id } } else { Event::Deleted { id } }
            }
            (_, Some(held)) if new <= version(held) => return Ok(Vec::new()),
            ("model_updated", Some(held)) => {
                let object = patched(held.clone(), &data, &metadata)?;
                self.put(object, false)
            }
            ("model_created" | "model_entered", _) => self.put(data, event == "model_created"),
            _ => return Ok(Vec::new()),
        };
        Ok(vec![event])
    }

    fn put(&mut self, data: Value, is_new: bool) -> Event {
        let id = id(&data);
        match self.objects.insert(id.clone(), data.clone()) {
            _ if is_new => Event::Created { id, data },
            None => Event::Entered { id, data },
            Some(_) => Event::Updated { id, data },
        }
    }

    fn take_page(&mut self, page: Snapshot) -> Vec<Event> {
        if page.reset {
            self.pages.clear();
        }
        let done = page.done;
        self.pages.push(page);
        if !done {
            return Vec::new();
        }
        let (mut events, mut gone) = (Vec::new(), BTreeSet::new());
        for page in std::mem::take(&mut self.pages) {
            if page.reset {
                gone.extend(self.objects.keys().cloned());
            }
            for object in page.items {
                gone.remove(&id(&object));
                if self.objects.get(&id(&object)) != Some(&object) {
                    events.push(self.put(object, false));
                }
            }
            gone.extend(page.removed);
            self.generation = page.generation;
        }
        events.extend(
            gone.into_iter().filter(|id| self.objects.remove(id).is_some()).map(|id| Event::Left { id }),
        );
        events.push(Event::Live { count: self.objects.len() });
        events
    }
}

fn id(object: &Value) -> String {
    object["id"].as_str().unwrap_or_default().to_owned()
}

fn version(object: &Value) -> u64 {
    object["version"].as_u64().unwrap_or_default()
}

fn patched(mut object: Value, patches: &Value, metadata: &Value) -> Result<Value> {
    for patch in patches.as_array().into_iter().flatten() {
        for (index, path) in patch["path"].as_array().into_iter().flatten().enumerate() {
            let (op, path) = (patch["op"].as_str().unwrap_or_default(), path.as_str().unwrap_or_default());
            patch_one(&mut object, op, path, &patch["value"][index])
                .with_context(|| format!("cannot apply `{op}` to `{path}`"))?;
        }
    }
    for name in ["version", "updatedAt"] {
        object[name] = metadata[name].clone();
    }
    Ok(object)
}

fn patch_one(object: &mut Value, op: &str, path: &str, value: &Value) -> Result<()> {
    if op == "remove" {
        if value_at(object, path).is_some() {
            let (parent, name) = match path.rsplit_once('.') {
                Some((parent, name)) => (place_at(object, parent), name),
                None => (Some(object), path),
            };
            parent.and_then(Value::as_object_mut).map(|fields| fields.remove(name));
        }
        return Ok(());
    }
    match (op, place_at(object, path), value) {
        ("replace", Some(place), _) => *place = value.clone(),
        ("append", Some(Value::Array(items)), _) => items.push(value.clone()),
        ("append", Some(Value::String(text)), Value::String(more)) => text.push_str(more),
        _ => bail!("the object has another shape"),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn apply(view: &mut View, event: &str, data: Value, metadata: Value) -> Value {
        json!(view.apply(Frame { event: event.to_owned(), data, metadata }).unwrap())
    }

    fn snapshot(view: &mut View, items: Value, reset: bool, done: bool) -> Value {
        apply(
            view,
            "snapshot",
            json!({"items": items, "reset": reset, "done": done, "generation": "g"}),
            json!({}),
        )
    }

    #[test]
    fn patches_apply_once_and_stale_frames_not_at_all() {
        let mut view = View::new(false);
        snapshot(&mut view, json!([{"id": "a", "version": 2, "tags": ["x"], "p": {"q": 1}}]), true, true);
        let patches = json!([
            {"op": "append", "path": ["tags"], "value": ["y"]},
            {"op": "remove", "path": ["p.q", "no.such"]},
            {"op": "replace", "path": ["r.s"], "value": [null]},
        ]);
        let metadata = json!({"id": "a", "version": 3, "updatedAt": "t"});
        let data =
            json!({"id": "a", "version": 3, "updatedAt": "t", "tags": ["x", "y"], "p": {}, "r": {"s": null}});
        let first = apply(&mut view, "model_updated", patches.clone(), metadata.clone());
        assert_eq!(first, json!([{"event": "updated", "id": "a", "data": data}]));
        assert_eq!(apply(&mut view, "model_updated", patches, metadata), json!([]));
        assert_eq!(apply(&mut view, "model_deleted", json!({"id": "a", "version": 2}), json!({})), json!([]));
        let left = apply(&mut view, "model_left", json!({"id": "a", "version": 3}), json!({}));
        assert_eq!(left, json!([{"event": "left", "id": "a"}]));
    }

    #[test]
    fn a_fresh_snapshot_shows_as_its_difference_and_half_of_one_as_nothing() {
        let (a, b, c) =
            (json!({"id": "a", "version": 1}), json!({"id": "b", "version": 1}), json!({"id": "c"}));
        let mut view = View::new(false);
        assert_eq!(view.resume(json!({})), None);
        snapshot(&mut view, json!([a, b]), true, true);
        assert_eq!(snapshot(&mut view, json!([c]), true, false), json!([]));
        assert_eq!(view.resume(json!({})), Some(json!({"have": {"a": 1, "b": 1}, "generation": "g"})));
        snapshot(&mut view, json!([a]), true, false);
        assert_eq!(
            snapshot(&mut view, json!([c]), false, true),
            json!([{"event": "entered", "id": "c", "data": c}, {"event": "left", "id": "b"}, {"event": "live", "count": 2}])
        );
    }
}
