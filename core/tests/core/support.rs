//! Shorthands for apps, objects and callers.

use std::fmt::Debug;
use std::sync::{Arc, LazyLock};

use nexxus_core::app::Definition;
use nexxus_core::{Action, App, Change, Code, Fields, Head, Identity, Limits, Model, Object, Result, Write};
use serde_json::{Value, json};

pub const NOW: &str = "2030-01-01T00:00:00.000Z";

/// What the SDKs are tested against too.
pub static VECTORS: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../../sdk/vectors.json")).unwrap());

pub fn app(definition: Value) -> Result<App> {
    App::new(Definition::from_value(definition)?, 1, &Limits::default())
}

pub fn model_of(definition: Value) -> Arc<Model> {
    app(json!({"id": "tasks", "models": {"task": definition}})).unwrap().model("task").unwrap().clone()
}

/// A model with the fields of the vectors.
pub fn task() -> Arc<Model> {
    model_of(json!({"fields": VECTORS["fields"]}))
}

pub fn fields(value: Value) -> Fields {
    serde_json::from_value(value).unwrap()
}

/// An object from its fields, among which `id`, `version` and `userId` may stand.
pub fn object(model: &Model, value: Value) -> Object {
    let mut fields = fields(value);
    let (id, version) =
        (fields.remove("id").unwrap_or(json!("a")), fields.remove("version").unwrap_or(json!(1)));
    let mut head =
        Head::new(model.collection(), id.as_str().unwrap().into(), version.as_u64().unwrap(), NOW.into());
    head.user_id = fields.remove("userId").map(|user| user.as_str().unwrap().into());
    Object::new(head, fields)
}

pub fn change(model: &Model, before: Option<Object>, after: Option<Object>) -> Change {
    let id = after.as_ref().or(before.as_ref()).unwrap().id().clone();
    let version = after.as_ref().map_or_else(|| before.as_ref().unwrap().version() + 1, Object::version);
    let both = before.as_ref().zip(after.as_ref());
    let patches =
        both.and_then(|(before, after)| nexxus_core::Patch::difference(before.fields(), after.fields()));
    Write::new("w".into(), model, id, Action::Delete, Arc::default())
        .change(model, version, before, after, patches)
}

pub fn user(id: &str, claims: Value) -> Identity {
    Identity::device("device".into(), Some(id.into()), fields(claims))
}

/// The error has `code`, and names `field` both as its field and in its message.
#[track_caller]
pub fn assert_refused<T: Debug>(result: Result<T>, code: Code, field: &str) {
    let error = result.expect_err(field);
    assert_eq!((error.code, error.field.as_deref()), (code, Some(field)), "{error}");
    assert!(error.message.contains(field.rsplit('.').next().unwrap()), "{error} does not name {field}");
}

#[track_caller]
pub fn assert_past<T>(result: Result<T>, status: u16, setting: &str) {
    let Err(error) = result else { panic!("{setting} was not enforced") };
    assert_eq!((error.code.status(), error.limit.as_deref()), (status, Some(setting)), "{error}");
}

pub fn pick<T: Clone>(rng: &mut fastrand::Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())].clone()
}
