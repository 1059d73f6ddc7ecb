//! The cases that the SDKs run too.

use std::collections::BTreeMap;

use nexxus_core::{Code, Event, EventBody, Limits, Patch, Sort};
use serde_json::Value;

use crate::support::{VECTORS, object, task};

fn cases(kind: &str) -> &'static [Value] {
    let cases = VECTORS[kind].as_array().unwrap();
    assert!(!cases.is_empty());
    cases
}

#[test]
fn filters() {
    let model = task();
    for case in cases("filters") {
        let filter = model.filter(&case["filter"], &Limits::default()).unwrap();
        assert_eq!(
            filter.matches(&object(&model, case["object"].clone())),
            case["matches"],
            "{}",
            case["name"]
        );
    }
}

#[test]
fn sorts() {
    let model = task();
    for case in cases("sorts") {
        let names: Vec<String> = serde_json::from_value(case["sort"].clone()).unwrap();
        let sort = Sort::parse(&names, model.collection()).unwrap();
        let mut objects: Vec<_> =
            case["objects"].as_array().unwrap().iter().map(|it| object(&model, it.clone())).collect();
        objects.sort_by(|a, b| sort.compare(a, b));
        assert_eq!(
            objects.iter().map(|it| it.id().as_str()).collect::<Value>(),
            case["order"],
            "{}",
            case["name"]
        );
        for (at, last) in objects.iter().enumerate() {
            let later = sort.after_cursor(&sort.cursor(last)).unwrap();
            assert!(objects.iter().filter(|it| later.matches(it)).eq(&objects[at + 1..]), "{}", case["name"]);
        }
    }
}

#[test]
fn patches() {
    let model = task();
    for case in cases("patches") {
        let before = object(&model, case["object"].clone());
        let result = Patch::parse_list(case["patches"].clone(), model.schema(), &Limits::default())
            .and_then(|patches| Patch::apply_all(&patches, before.fields(), model.schema()));
        let expected = case.get("result").map(|result| object(&model, result.clone()).fields().clone());
        let result = result.map(|(fields, _)| fields).map_err(|error| error.code);
        assert_eq!(result, expected.ok_or(Code::InvalidPatch), "{}", case["name"]);
    }
}

/// Views are the clients' to keep. Core's share is the rule by which a frame is stale, so ids and versions are compared.
#[test]
fn views() {
    let model = task();
    for case in cases("views") {
        let mut held: BTreeMap<&str, u64> = BTreeMap::new();
        let is_ours =
            |frame: &&Value| frame["metadata"]["channels"].as_array().unwrap().contains(&case["channel"]);
        for frame in case["frames"].as_array().unwrap().iter().filter(is_ours) {
            let (kind, data) = (frame["event"].as_str().unwrap(), &frame["data"]);
            if kind == "snapshot" {
                held.retain(|id, _| {
                    data["reset"] == false && !data["removed"].as_array().unwrap().contains(&(*id).into())
                });
                held.extend(data["items"].as_array().unwrap().iter().map(version_of));
                continue;
            }
            let ((id, version), body) = match kind {
                "model_created" | "model_entered" => {
                    (version_of(data), EventBody::Entered(object(&model, data.clone())))
                }
                "model_left" | "model_deleted" => (version_of(data), EventBody::Left),
                "model_updated" if held.contains_key(version_of(&frame["metadata"]).0) => (
                    version_of(&frame["metadata"]),
                    EventBody::Entered(object(&model, frame["metadata"].clone())),
                ),
                _ => continue,
            };
            let event = Event { id: id.into(), version, body };
            if !held.get(id).is_some_and(|held| event.is_stale_for(*held)) {
                held.remove(id);
                held.extend(event.object().map(|_| (id, version)));
            }
        }
        assert_eq!(
            held,
            case["view"].as_object().unwrap().values().map(version_of).collect(),
            "{}",
            case["name"]
        );
    }
}

fn version_of(object: &Value) -> (&str, u64) {
    (object["id"].as_str().unwrap(), object["version"].as_u64().unwrap())
}
