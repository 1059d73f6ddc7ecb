//! From a request to the change that it makes, and the order of the checks on the way.

use std::sync::Arc;

use nexxus_core::{Change, Code, Effect, Identity, Limits, Model, Object, Result, Write, WriteRequest};
use serde_json::{Value, json};

use crate::support::{NOW, assert_past, assert_refused, change, model_of, object, task, user};

const LATER: &str = "2031-01-01T00:00:00.000Z";

/// Anyone reads what is open and the owner the rest. Only the owner writes, and nobody locks or unlocks.
fn notes() -> Arc<Model> {
    let flag = json!({"type": "boolean", "filterable": true});
    let own = json!({"userId": {"$auth": "id"}, "locked": {"ne": true}});
    model_of(json!({
        "fields": {"open": flag, "locked": flag, "n": {"type": "integer"}, "body": {"type": "string"}},
        "access": {"read": {"$or": [{"open": true}, {"userId": {"$auth": "id"}}]}, "create": own, "update": own},
    }))
}

fn accept(model: &Model, author: &Identity, mut request: Value) -> Result<Write> {
    request["model"] = json!("task");
    let request: WriteRequest = serde_json::from_value(request).unwrap();
    let if_version = request.if_version;
    let (id, action) = request.check(model, author, &Limits::default())?;
    let mut write =
        Write::new("w".into(), model, id.unwrap_or("made".into()), action, Arc::new(author.clone()));
    write.if_version = if_version;
    // A write is applied as it comes off the queue.
    Ok(serde_json::from_str(&serde_json::to_string(&write).unwrap()).unwrap())
}

/// The id has reached version 7.
fn apply(author: &Identity, current: Option<&Object>, request: Value) -> Result<Change> {
    accept(&notes(), author, request)?.apply(&notes(), current, 7, &LATER.into(), &Limits::default())
}

fn patch(op: &str, path: &str, value: Value) -> Value {
    json!({"action": "patch", "id": "a", "patches": {"op": op, "path": [path], "value": [value]}})
}

#[test]
fn a_wrong_request_is_refused_by_name() {
    let cases = [
        (json!({"action": "upsert", "id": "a"}), "action"),
        (json!({"action": "put", "data": {}}), "id"),
        (json!({"action": "delete"}), "id"),
        (json!({"action": "create", "data": {"id": 1}}), "id"),
        (json!({"action": "create", "id": "a", "data": {"id": "b"}}), "id"),
        (json!({"action": "create", "data": {}, "patches": []}), "patches"),
        (json!({"action": "patch", "id": "a"}), "patches"),
        (json!({"action": "delete", "id": "a", "data": {}}), "data"),
        (json!({"action": "delete", "id": "a", "key": ""}), "key"),
        (json!({"action": "delete", "id": "a", "key": "k".repeat(256)}), "key"),
    ];
    let ana = user("ana", json!({}));
    for (request, field) in cases {
        assert_refused(accept(&notes(), &ana, request), Code::InvalidRequest, field);
    }
    assert_eq!(
        accept(&notes(), &ana, json!({"action": "create", "data": []})).unwrap_err().code,
        Code::InvalidObject
    );
    let keyed = json!({"action": "create", "data": {}, "key": "k"});
    assert_eq!(accept(&notes(), &Identity::default(), keyed).unwrap_err().code, Code::Unauthorized);
    let transient = model_of(json!({"transient": true}));
    assert_refused(
        accept(&transient, &ana, json!({"action": "put", "id": "a", "data": {}})),
        Code::InvalidRequest,
        "action",
    );
}

#[test]
fn checks_come_in_the_order_read_rule_version_result() {
    let note = |open, locked| {
        Some(object(
            &notes(),
            json!({"userId": "ana", "version": 7, "open": open, "locked": locked, "n": 9007199254740991_u64}),
        ))
    };
    let (hidden, open, locked) = (note(false, false), note(true, false), note(true, true));
    let at = |version: u64, mut request: Value| {
        request["ifVersion"] = json!(version);
        request
    };
    let whole = |action: &str, data: Value| json!({"action": action, "id": "a", "data": data});
    let (overflow, delete) = (patch("incr", "n", json!(1)), json!({"action": "delete", "id": "a"}));
    let cases = [
        ("ben", &None, at(1, overflow.clone()), 404),
        ("ben", &hidden, at(1, overflow.clone()), 404),
        ("ben", &open, at(1, overflow.clone()), 403),
        ("ana", &open, at(1, overflow.clone()), 412),
        ("ana", &open, at(7, overflow), 400),
        ("ana", &open, at(7, patch("decr", "n", json!(1))), 200),
        ("ana", &open, patch("replace", "locked", json!(true)), 403),
        ("ana", &locked, patch("replace", "locked", json!(false)), 403),
        ("ana", &None, delete.clone(), 404),
        ("ben", &hidden, delete.clone(), 404),
        ("ben", &open, delete.clone(), 403),
        ("ana", &open, at(6, delete.clone()), 412),
        ("ana", &locked, delete, 200),
        ("ana", &None, whole("create", json!({"locked": true})), 403),
        ("ana", &open, whole("create", json!({})), 409),
        ("ben", &open, whole("put", json!({})), 403),
        // Of a hidden object, a caller learns that its id is taken, and not its version.
        ("ben", &hidden, whole("create", json!({})), 409),
        ("ben", &hidden, whole("put", json!({})), 409),
        ("ben", &hidden, at(7, whole("put", json!({}))), 412),
        ("ben", &None, at(7, whole("put", json!({}))), 412),
    ];
    for (author, current, request, status) in cases {
        let result = apply(&user(author, json!({})), current.as_ref(), request.clone());
        assert_eq!(
            result.map_or_else(|error| error.code.status(), |_| 200),
            status,
            "{author} {request} on {current:?}"
        );
    }
}

#[test]
fn system_fields_are_the_servers() {
    let data = json!({"id": "x", "type": "t", "appId": "b", "userId": "ben", "version": 99, "createdAt": 0, "updatedAt": 0});
    let made = |author: &Identity, action: &str, current: Option<&Object>| {
        json!(apply(author, current, json!({"action": action, "id": "x", "data": data})).unwrap().after)
    };
    let expected = |id: &str, user: &str, created: &str| json!({"id": id, "type": "task", "appId": "tasks", "userId": user, "version": 8, "createdAt": created, "updatedAt": LATER});
    assert_eq!(made(&user("ana", json!({})), "create", None), expected("x", "ana", LATER));
    assert_eq!(made(&Identity::key("k"), "create", None), expected("x", "ben", "1970-01-01T00:00:00.000Z"));
    let current = object(&notes(), json!({"id": "x", "userId": "ana", "version": 7, "n": 1}));
    assert_eq!(made(&Identity::key("k"), "put", Some(&current)), expected("x", "ana", NOW));
}

#[test]
fn a_put_is_told_as_its_difference_and_a_delete_makes_a_version() {
    let ana = user("ana", json!({}));
    let current = object(&notes(), json!({"userId": "ana", "version": 7, "n": 1, "open": true, "body": "x"}));
    let put =
        apply(&ana, Some(&current), json!({"action": "put", "id": "a", "data": {"n": 2, "open": true}}))
            .unwrap();
    let told = json!([{"op": "replace", "path": ["n"], "value": [2]}, {"op": "remove", "path": ["body"]}]);
    assert_eq!(json!(put.patches), told);
    let delete = apply(&ana, Some(&current), json!({"action": "delete", "id": "a"})).unwrap();
    assert_eq!(
        (delete.version, delete.user_id, delete.before, delete.after),
        (8, ana.user_id, Some(current), None)
    );
}

#[test]
fn an_object_is_bounded_however_it_grows() {
    let (ana, half) = (user("ana", json!({})), "x".repeat(1 << 19));
    let create =
        |body: String| apply(&ana, None, json!({"action": "create", "id": "a", "data": {"body": body}}));
    assert_past(create(half.repeat(2)), 413, "max-object-bytes");
    assert_past(create("\n".repeat(1 << 19)), 413, "max-object-bytes");
    let current = create(half.clone()).unwrap().after;
    assert_past(apply(&ana, current.as_ref(), patch("append", "body", json!(half))), 413, "max-object-bytes");
}

#[test]
fn a_write_that_waited_is_checked_against_the_schema_of_now() {
    let mut write =
        accept(&notes(), &Identity::key("k"), json!({"action": "create", "data": {"n": 1}})).unwrap();
    write.app_revision = 0;
    assert_refused(
        write.apply(&task(), None, 0, &LATER.into(), &Limits::default()),
        Code::InvalidObject,
        "n",
    );
}

#[test]
fn a_change_has_one_effect_on_a_result() {
    let model = notes();
    let filter = model.filter(&json!({"open": true}), &Limits::default()).unwrap();
    let cases = [
        (None, Some(true), Some(Effect::Created)),
        (None, Some(false), None),
        (Some(false), Some(true), Some(Effect::Entered)),
        (Some(true), Some(true), Some(Effect::Updated)),
        (Some(true), Some(false), Some(Effect::Left)),
        (Some(true), None, Some(Effect::Deleted)),
        (Some(false), Some(false), None),
        (Some(false), None, None),
    ];
    for (before, after, effect) in cases {
        let note = |open: Option<bool>| open.map(|open| object(&model, json!({"open": open})));
        assert_eq!(
            change(&model, note(before), note(after)).effect_on(&filter),
            effect,
            "{before:?} to {after:?}"
        );
    }
}
