//! What a patch may say, and what subscribers are told of it. What it does is in the vectors.

use nexxus_core::{Code, Fields, Limits, Model, Op, Patch, Result};
use serde_json::{Value, json};

use crate::support::{assert_past, assert_refused, fields, model_of, pick, task};

fn step(op: &str, path: &str, value: Value) -> Value {
    if op == "remove" {
        json!({"op": op, "path": [path]})
    } else {
        json!({"op": op, "path": [path], "value": [value]})
    }
}

fn apply(model: &Model, before: &Fields, patches: Value) -> Result<(Fields, Option<Vec<Patch>>)> {
    Patch::apply_all(&Patch::parse_list(patches, model.schema(), &Limits::default())?, before, model.schema())
}

/// Applies told patches as a client does, knowing no schema.
fn replay(before: &Fields, told: &[Patch]) -> Value {
    let mut object = Value::from(before.clone());
    for patch in told {
        for (at, path) in patch.path.iter().enumerate() {
            let mut names: Vec<&str> = path.split('.').collect();
            let last = names.pop().unwrap();
            let parent = names.into_iter().fold(&mut object, |parent, name| &mut parent[name]);
            match (patch.op, &mut parent[last], patch.value.get(at)) {
                (Op::Remove, ..) => _ = parent.as_object_mut().unwrap().remove(last),
                (Op::Replace, slot, Some(value)) if !value.is_null() => *slot = value.clone(),
                (Op::Append, Value::Array(items), Some(value)) => items.push(value.clone()),
                (Op::Append, Value::String(text), Some(Value::String(more))) => text.push_str(more),
                _ => panic!("a client cannot apply {patch:?}"),
            }
        }
    }
    object
}

#[test]
fn a_wrong_patch_is_refused_by_name() {
    let model = model_of(json!({"fields": {
        "title": {"type": "string", "required": true, "filterable": true},
        "status": {"type": "string", "enum": ["todo", "done"]},
        "score": {"type": "number"},
        "tags": {"type": "array", "items": {"type": "string"}},
        "place": {"type": "object", "fields": {"city": {"type": "string", "required": true}, "floor": {"type": "integer"}}},
        "extra": {"type": "json"},
    }}));
    let before = fields(json!({"title": "x", "status": "todo", "score": f64::MAX, "extra": {"n": 1}}));
    let cases = [
        (step("remove", "title", json!(null)), "title"),
        (step("replace", "title", json!(null)), "title"),
        (step("append", "title", json!("x".repeat(2048))), "title"),
        (step("replace", "status", json!("lost")), "status"),
        (step("append", "status", json!("s")), "status"),
        (step("incr", "score", json!(f64::MAX)), "score"),
        (step("incr", "score", json!(null)), "score"),
        (step("append", "tags", json!(["a"])), "tags"),
        (step("append", "tags", json!(null)), "tags"),
        (step("replace", "tags.0", json!("a")), "tags.0"),
        (step("replace", "place.floor", json!(1)), "place.city"),
        (step("replace", "place", json!({"city": "Oslo", "zip": 1})), "place.zip"),
        (step("replace", "extra.n.deeper", json!(1)), "extra.n.deeper"),
        (step("append", "extra.n", json!(1)), "extra.n"),
        (step("replace", "extra..n", json!(1)), "extra..n"),
        (step("replace", "extra.__proto__", json!(1)), "extra.__proto__"),
        (step("replace", "userId", json!("ana")), "userId"),
        (json!({"op": "replace", "path": [], "value": []}), "path"),
        (json!({"op": "replace", "path": "title", "value": ["x"]}), "path"),
        (json!({"op": "remove", "path": ["score"], "value": [1]}), "value"),
        (json!({"op": "incr", "path": ["score"]}), "value"),
        (json!({"op": "add", "path": ["score"], "value": [1]}), "op"),
        (json!({"op": "remove", "path": ["score"], "from": "x"}), "from"),
    ];
    for (patch, field) in cases {
        assert_refused(apply(&model, &before, patch), Code::InvalidPatch, field);
    }
}

#[test]
fn paths_and_nesting_are_bounded() {
    let (model, empty) = (task(), Fields::new());
    let many = |count| json!({"op": "incr", "path": vec!["points"; count], "value": vec![1; count]});
    assert_eq!(apply(&model, &empty, many(1000)).unwrap().0["points"], 1000);
    assert_past(apply(&model, &empty, many(1001)), 400, "max-batch-writes");
    let deep = |op, depth: usize| step(op, &format!("extra{}", ".a".repeat(depth - 2)), json!([]));
    apply(&model, &empty, deep("replace", 64)).unwrap();
    assert_past(apply(&model, &empty, deep("replace", 65)), 400, "max-json-depth");
    assert_past(apply(&model, &empty, deep("append", 64)), 400, "max-json-depth");
}

#[test]
fn subscribers_get_replace_remove_and_append_with_stored_values() {
    let before = fields(json!({"points": 2, "tags": ["a", "b"], "notes": "x", "extra": {"none": null}}));
    let cases = [
        (step("incr", "points", json!(3)), json!([step("replace", "points", json!(5))])),
        (step("append", "tags", json!("c")), json!([step("append", "tags", json!("c"))])),
        (step("append", "notes", json!("y")), json!([step("append", "notes", json!("y"))])),
        (step("append", "sizes", json!(1.0)), json!([step("replace", "sizes", json!([1]))])),
        (step("prepend", "notes", json!("y")), json!([step("replace", "notes", json!("yx"))])),
        (step("pull", "tags", json!("a")), json!([step("replace", "tags", json!(["b"]))])),
        (step("replace", "points", json!(null)), json!([step("remove", "points", json!(null))])),
        (
            step("replace", "due", json!(0)),
            json!([step("replace", "due", json!("1970-01-01T00:00:00.000Z"))]),
        ),
        (step("replace", "points", json!(2)), json!([])),
        (step("pull", "tags", json!("z")), json!([])),
        (step("pull", "extra.none", json!(1)), json!([])),
        (step("remove", "place.city", json!(null)), json!([])),
        (json!([step("incr", "points", json!(1)), step("decr", "points", json!(1))]), json!([])),
    ];
    for (patches, told) in cases {
        assert_eq!(json!(apply(&task(), &before, patches.clone()).unwrap().1), told, "{patches}");
    }
}

#[test]
fn what_subscribers_are_told_leads_to_the_stored_object() {
    let (model, mut rng) = (task(), fastrand::Rng::with_seed(1));
    let ops = ["replace", "replace", "remove", "incr", "decr", "append", "append", "prepend", "pull"];
    let paths = [
        "points",
        "notes",
        "tags",
        "steps",
        "place",
        "place.geo.lat",
        "extra",
        "extra.a",
        "extra.a.b",
        "extra.c",
    ];
    let values = json!([
        null, 1, 0.5, "", "x", [], ["x", null], {}, {"city": "Oslo"}, {"rank": 1.0, "name": null},
        {"a": null}, {"a": {"b": null}}, {"a.b": 1}, {"a": {"": 1, "__proto__": 2}},
    ]);
    let (mut object, mut earlier, mut applied) = (Fields::new(), Fields::new(), 0);
    for _ in 0..3000 {
        let mut patches = Vec::new();
        for _ in 0..pick(&mut rng, &[2, 6, 60]) {
            patches.push(step(
                pick(&mut rng, &ops),
                pick(&mut rng, &paths),
                pick(&mut rng, values.as_array().unwrap()),
            ));
            if apply(&model, &object, json!(patches)).is_err() {
                patches.pop();
            }
            if rng.u8(..40) == 0 {
                break;
            }
        }
        let (after, told) = apply(&model, &object, json!(patches)).unwrap();
        assert_eq!(replay(&object, &told.unwrap()), json!(after), "{patches:?} on {object:?}");
        assert_eq!(
            replay(&earlier, &Patch::difference(&earlier, &after).unwrap()),
            json!(after),
            "from {earlier:?}"
        );
        applied += patches.len();
        (earlier, object) = (object, if rng.u8(..10) == 0 { Fields::new() } else { after });
        if applied > 2000 {
            return;
        }
    }
    panic!("only {applied} patches were valid");
}

#[test]
fn a_json_field_that_becomes_null_cannot_be_told_as_a_patch() {
    assert_eq!(Patch::difference(&fields(json!({"extra": 1})), &fields(json!({"extra": null}))), None);
}
