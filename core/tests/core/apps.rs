//! App definitions, and what a change of definition needs.

use nexxus_core::app::{AppState, Definition, Needs};
use nexxus_core::{App, Code, Filter, Limits, Sort};
use serde_json::{Value, json};

use crate::support::{app, assert_refused, object, task};

fn with_fields(fields: Value) -> Value {
    json!({"id": "a", "models": {"task": {"fields": fields}}})
}

fn revised(state: &AppState, fields: Value) -> (AppState, Needs) {
    state.revised(Definition::from_value(with_fields(fields)).unwrap(), state.revision + 1)
}

#[test]
fn a_wrong_definition_is_refused_with_its_place() {
    let hook = json!({"url": "https://example.com", "model": "task", "secret": "s"});
    let hook_with = |key: &str, value: Value| {
        let mut hook = hook.clone();
        hook[key] = value;
        json!([hook])
    };
    let many: serde_json::Map<_, _> = (0..257).map(|at| (format!("m{at}"), json!({}))).collect();
    let cases = [
        ("id", json!("Tasks"), "id"),
        ("colour", json!(1), "colour"),
        ("registration", json!("invite"), "registration"),
        ("tokenTtlSeconds", json!(0), "tokenTtlSeconds"),
        ("allowedOrigins", json!(["https://example.com/"]), "allowedOrigins"),
        ("models", json!(many), "models"),
        ("models", json!({"_user": {}}), "models._user"),
        ("models", json!({"task": {"acess": {}}}), "models.task.acess"),
        ("models", json!({"task": {"access": {"write": "owner"}}}), "models.task.access.write"),
        ("userFields", json!({"a b": {"type": "string"}}), "userFields.a b"),
        ("oauth", json!({"redirectUris": ["/back"], "providers": {}}), "oauth.redirectUris"),
        (
            "oauth",
            json!({"redirectUris": [], "providers": {"x": {"clientId": "c"}}}),
            "oauth.providers.x.issuer",
        ),
        ("jwt", json!({"issuer": "i", "audience": "a", "jwksUri": "file:///keys"}), "jwt.jwksUri"),
        ("jwt", json!({"issuer": "i", "jwksUri": "https://example.com"}), "jwt.audience"),
        ("webhooks", hook_with("url", json!("ftp://example.com")), "webhooks[0].url"),
        ("webhooks", hook_with("model", json!("note")), "webhooks[0].model"),
        ("webhooks", hook_with("secret", json!("")), "webhooks[0].secret"),
        ("webhooks", hook_with("secret", json!("whsec_!")), "webhooks[0].secret"),
        ("webhooks", hook_with("filter", json!({"x": 1})), "webhooks[0].filter"),
    ];
    for (key, value, place) in cases {
        let mut definition = with_fields(json!({}));
        definition[key] = value;
        assert_refused(app(definition), Code::InvalidApp, place);
    }
}

#[test]
fn a_wrong_field_is_refused_with_its_place() {
    let (text, indexed) = (json!({"type": "string"}), json!({"type": "string", "filterable": true}));
    let cases = [
        ("version", text.clone(), ""),
        ("or", text.clone(), ""),
        ("_x", text.clone(), ""),
        ("a.b", text.clone(), ""),
        ("x", json!({}), ".type"),
        ("x", json!({"type": "text"}), ".type"),
        ("x", json!({"type": "string", "index": true}), ".index"),
        ("x", json!({"type": "string", "items": text}), ".items"),
        ("x", json!({"type": "json", "fields": {"y": text}}), ".fields"),
        ("x", json!({"type": "json", "filterable": true}), ".filterable"),
        ("x", json!({"type": "array", "filterable": true}), ".filterable"),
        ("x", json!({"type": "array", "items": indexed}), ".items.filterable"),
        (
            "x",
            json!({"type": "array", "items": {"type": "object", "fields": {"y": indexed}}}),
            ".items.fields.y.filterable",
        ),
        ("x", json!({"type": "string", "enum": []}), ".enum"),
        ("x", json!({"type": "string", "enum": [1]}), ".enum"),
        ("x", json!({"type": "string", "enum": ["a"], "default": "b"}), ".default"),
    ];
    for (name, field, rest) in cases {
        assert_refused(
            app(with_fields(json!({name: field}))),
            Code::InvalidApp,
            &format!("models.task.fields.{name}{rest}"),
        );
    }
    let wide = |count| with_fields((0..count).map(|at| (format!("f{at}"), indexed.clone())).collect());
    app(wide(128)).unwrap();
    assert_refused(app(wide(129)), Code::InvalidApp, "models.task.fields");
}

#[test]
fn a_definition_reads_back_as_written() {
    let written = json!({
        "id": "a", "name": "A", "authEnabled": true, "registration": "closed", "tokenTtlSeconds": 5,
        "allowedOrigins": ["https://example.com"],
        "models": {"task": {"fields": {"x": {"type": "date", "default": "2030-01-01"}}, "access": {"read": "public"}}},
    });
    let app = app(written.clone()).unwrap();
    assert_eq!(json!(app.definition()), written);
    assert_eq!(&serde_json::from_value::<AppState>(json!(app.state())).unwrap(), app.state());
    let allows =
        ["https://EXAMPLE.com", "https://example.com.evil.test"].map(|it| app.definition().allows_origin(it));
    assert_eq!(allows, [true, false]);
}

#[test]
fn columns_are_the_system_fields_and_the_filterable_ones() {
    let paths: Vec<_> = task().collection().columns.iter().map(|column| column.path.to_string()).collect();
    let expected = "id userId createdAt updatedAt constructor done due place.city place.floor place.geo.lat points \
        reminders score sizes status tags title";
    assert_eq!(paths.join(" "), expected);
}

#[test]
fn only_breaking_changes_need_an_empty_model() {
    let of = |kind| json!({"type": kind});
    let required = json!({"type": "string", "required": true});
    let within = |field: &Value| json!({"type": "object", "fields": {"y": field}});
    let list = |field: Value| json!({"type": "array", "items": field});
    let cases = [
        (None, of("string"), None),
        (None, within(&required), None),
        (Some(required.clone()), of("string"), None),
        (None, required.clone(), Some("x")),
        (Some(of("string")), required.clone(), Some("x")),
        (Some(of("integer")), of("number"), Some("x")),
        (Some(within(&of("string"))), within(&of("date")), Some("x.fields.y")),
        (Some(of("object")), within(&required), Some("x.fields.y")),
        (Some(list(of("string"))), list(of("date")), Some("x")),
        (Some(of("array")), list(of("date")), Some("x")),
    ];
    for (old, new, refused) in cases {
        let first = app(with_fields(old.into_iter().map(|old| ("x", old)).collect())).unwrap();
        let (_, needs) = revised(first.state(), json!({"x": new}));
        let places: Vec<_> = needs.empty.into_iter().filter_map(|(_, error)| error.field).collect();
        assert_eq!(places, Vec::from_iter(refused.map(|it| format!("models.task.fields.{it}"))), "{new}");
    }
}

#[test]
fn a_newly_filterable_field_is_unavailable_until_it_is_indexed() {
    let first = app(with_fields(json!({"x": {"type": "string"}}))).unwrap();
    let (state, needs) = revised(first.state(), json!({"x": {"type": "string", "filterable": true}}));
    assert_eq!(needs.filterable, [("task".into(), "x".to_owned())]);
    let second = App::from_state(state, &Limits::default()).unwrap();
    let model = second.model("task").unwrap();
    assert_eq!(model.generation(), first.model("task").unwrap().generation());
    let filter = model.filter(&json!({"$not": {"x": "a"}}), &Limits::default()).unwrap();
    let sort = Sort::parse(&["-x".to_owned()], model.collection()).unwrap();
    assert_refused(model.check_searchable(&filter, &Sort::default()), Code::Unavailable, "x");
    assert_refused(model.check_searchable(&Filter::EVERYTHING, &sort), Code::Unavailable, "x");
    model.check_searchable(&Filter::EVERYTHING, &Sort::default()).unwrap();
}

#[test]
fn a_removed_field_is_hidden_at_once_and_cannot_return_uncleared() {
    let text = json!({"type": "string"});
    let steps = |fields: Value| json!({"type": "array", "items": {"type": "object", "fields": fields}});
    let all = json!({"x": text, "steps": steps(json!({"a": text, "b": text}))});
    let first = app(with_fields(all.clone())).unwrap();
    let (state, _) = revised(first.state(), json!({"steps": steps(json!({"a": text}))}));
    assert!(revised(&state, all).1.cleared.is_some());

    let second = App::from_state(state, &Limits::default()).unwrap();
    let (old, new) = (first.model("task").unwrap(), second.model("task").unwrap());
    assert_ne!(old.generation(), new.generation());
    assert_eq!(old.collection().topic, new.collection().topic);
    let stored = object(old, json!({"x": "1", "steps": [{"a": "2", "b": "3"}]}));
    assert_eq!(json!(new.current(stored).fields()), json!({"steps": [{"a": "2"}]}));
}

#[test]
fn a_model_that_returns_is_another_collection() {
    let first = app(with_fields(json!({}))).unwrap();
    let (without, _) = first.state().revised(Definition::from_value(json!({"id": "a"})).unwrap(), 2);
    let third = App::from_state(revised(&without, json!({})).0, &Limits::default()).unwrap();
    assert_ne!(
        first.model("task").unwrap().collection().topic,
        third.model("task").unwrap().collection().topic
    );
}
