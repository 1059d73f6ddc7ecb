//! The client algorithm of the protocol for one channel, which also reports what a server must never send.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Map, Value, json};

/// A view's objects, by id.
pub type Objects = BTreeMap<String, Value>;

#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Phase {
    /// Subscribed by other means than a frame, so a snapshot may come or not.
    #[default]
    Unknown,
    ChangesOnly,
    BeforeSnapshot,
    InSnapshot,
    Live,
    Ended,
}

#[doc(hidden)]
#[derive(Default)]
pub struct View {
    pub phase: Phase,
    pub objects: Objects,
    pub generation: Value,
    in_this_snapshot: HashMap<String, u64>,
}

impl View {
    pub fn new(phase: Phase, objects: Objects) -> Self {
        Self { phase, objects, ..Self::default() }
    }

    pub fn apply(&mut self, channel: &str, frame: &Value) -> Result<()> {
        let event = frame["event"].as_str().unwrap_or_default();
        match (event, self.phase) {
            (_, Phase::Ended) => bail!("a frame came for a channel that has ended"),
            ("error", _) => self.phase = Phase::Ended,
            ("snapshot", Phase::ChangesOnly) => bail!("a snapshot came on a changes-only channel"),
            ("snapshot", _) => self.snapshot(&frame["data"])?,
            ("gap", Phase::ChangesOnly | Phase::Unknown) => {}
            ("gap", _) => bail!("a gap came in place of a snapshot"),
            (_, Phase::BeforeSnapshot | Phase::InSnapshot) => {
                bail!("a change came before the snapshot was done")
            }
            _ => self.change(event, channel, frame)?,
        }
        Ok(())
    }

    /// Whether the last snapshot already held this change. A write that was applied just before may still be pushed.
    pub(crate) fn repeats_the_snapshot(&self, frame: &Value) -> bool {
        let (about, is_removal) = match frame["event"].as_str() {
            Some("model_created" | "model_entered") => (&frame["data"], false),
            Some("model_updated") => (&frame["metadata"], false),
            Some("model_left" | "model_deleted") => (&frame["data"], true),
            _ => return false,
        };
        let Ok((id, version)) = identify(about) else { return false };
        self.in_this_snapshot.get(id).is_some_and(|&held| version < held || (version == held && !is_removal))
    }

    fn snapshot(&mut self, page: &Value) -> Result<()> {
        let flag = |name| page[name].as_bool().with_context(|| format!("a snapshot lacks `{name}`"));
        let list = |name| page[name].as_array().with_context(|| format!("a snapshot lacks `{name}`"));
        ensure!(!page["generation"].is_null(), "a snapshot lacks `generation`");
        // A reset in mid-snapshot is the first page of another, which has overtaken it.
        if flag("reset")? || self.phase != Phase::InSnapshot {
            self.in_this_snapshot.clear();
        }
        if flag("reset")? {
            self.objects.clear();
        }
        for object in list("items")? {
            let (id, version) = identify(object)?;
            let earlier = self.in_this_snapshot.insert(id.to_owned(), version);
            ensure!(earlier.is_none(), "`{id}` came twice in one snapshot");
            self.put(object)?;
        }
        for id in list("removed")? {
            self.objects.remove(id.as_str().context("a removed id is not a string")?);
        }
        self.generation = page["generation"].clone();
        self.phase = if flag("done")? { Phase::Live } else { Phase::InSnapshot };
        Ok(())
    }

    fn put(&mut self, object: &Value) -> Result<()> {
        for name in ["type", "appId", "createdAt", "updatedAt"] {
            ensure!(object[name].is_string(), "an object lacks `{name}`");
        }
        self.objects.insert(identify(object)?.0.to_owned(), object.clone());
        Ok(())
    }

    fn change(&mut self, event: &str, channel: &str, frame: &Value) -> Result<()> {
        let about = &frame[if event == "model_updated" { "metadata" } else { "data" }];
        let (id, version) = identify(about)?;
        ensure!(about["type"].is_string(), "a change lacks `type`");
        let held = self.objects.get(id).and_then(|object| object["version"].as_u64());
        match (event, held) {
            ("model_left" | "model_deleted", Some(held)) if version >= held => {
                self.objects.remove(id);
                self.in_this_snapshot.remove(id);
            }
            ("model_created" | "model_entered", _) if held.is_none_or(|held| version > held) => {
                self.put(about)?
            }
            ("model_updated", Some(held)) if version > held => {
                ensure!(version == held + 1, "`{id}` went from version {held} to {version}");
                let object = self.objects.get_mut(id).context("it is held")?;
                for patch in frame["data"].as_array().context("the patches are not a list")? {
                    let channels = patch["metadata"]["channels"].as_array();
                    ensure!(
                        channels.is_some_and(|all| all.contains(&json!(channel))),
                        "a patch lacks its channel"
                    );
                    apply_patch(object, patch)?;
                }
                object["version"] = json!(version);
                object["updatedAt"] = about["updatedAt"].clone();
            }
            _ => {}
        }
        Ok(())
    }
}

fn identify(about: &Value) -> Result<(&str, u64)> {
    about["id"].as_str().zip(about["version"].as_u64()).context("`id` or `version` is missing")
}

fn apply_patch(object: &mut Value, patch: &Value) -> Result<()> {
    let op = patch["op"].as_str().unwrap_or_default();
    for (at, path) in patch["path"].as_array().context("a patch lacks `path`")?.iter().enumerate() {
        let mut names: Vec<_> = path.as_str().context("a path is not a string")?.split('.').collect();
        let name = names.pop().unwrap_or_default();
        let mut parent = object.as_object_mut().context("an object is not a map")?;
        for step in names {
            ensure!(op == "replace" || parent.contains_key(step), "`{op}` leads through the absent `{step}`");
            let next = parent.entry(step).or_insert_with(|| Map::new().into());
            parent = next.as_object_mut().context("a path leads through a value that is not an object")?;
        }
        match (op, parent.get_mut(name), patch["value"].get(at)) {
            ("remove", _, None) | ("replace", _, Some(Value::Null)) => _ = parent.remove(name),
            ("replace", _, Some(value)) => _ = parent.insert(name.to_owned(), value.clone()),
            ("append", Some(Value::Array(items)), Some(item)) => items.push(item.clone()),
            ("append", Some(Value::String(text)), Some(Value::String(more))) => text.push_str(more),
            _ => bail!("a subscriber cannot apply `{op}` at {path}"),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn object(version: u64) -> Value {
        json!({"id": "a", "version": version, "type": "t", "appId": "x", "createdAt": "", "updatedAt": ""})
    }

    fn snapshot(items: &[Value], done: bool) -> Value {
        let page = json!({"items": items, "removed": [], "reset": true, "done": done, "generation": "1"});
        json!({"event": "snapshot", "data": page})
    }

    fn update(version: u64, op: &str) -> Value {
        let patch = json!({"op": op, "path": ["n"], "value": [1], "metadata": {"channels": ["c"]}});
        json!({"event": "model_updated", "data": [patch], "metadata": object(version)})
    }

    #[test]
    fn each_breach_of_the_protocol_is_reported() {
        let created = json!({"event": "model_created", "data": object(1)});
        let whole = snapshot(&[object(1)], true);
        let breaches = [
            (vec![created.clone()], "before the snapshot"),
            (vec![snapshot(&[], false), created.clone()], "before the snapshot"),
            (vec![snapshot(&[object(1), object(1)], true)], "twice"),
            (vec![whole.clone(), update(2, "replace"), update(4, "replace")], "version 2 to 4"),
            (vec![whole.clone(), update(2, "incr")], "cannot apply"),
            (vec![whole.clone(), update(2, "append")], "cannot apply"),
            (vec![whole.clone(), json!({"event": "gap"})], "gap"),
            (vec![whole, json!({"event": "error"}), created], "has ended"),
        ];
        for (frames, cause) in breaches {
            let mut view = View::new(Phase::BeforeSnapshot, Objects::new());
            let (last, earlier) = frames.split_last().unwrap();
            earlier.iter().for_each(|frame| view.apply("c", frame).unwrap());
            assert!(view.apply("c", last).unwrap_err().to_string().contains(cause), "{cause}");
        }
    }
}
