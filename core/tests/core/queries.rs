//! Queries, channel names and cursors.

use nexxus_core::{Code, Identity, Limits, Plan, Query, Result, Sort};
use serde_json::{Value, json};

use crate::support::{VECTORS, app, assert_refused, object, task, user};

fn plan_for(caller: &Identity, mut query: Value) -> Result<Plan> {
    let app = app(json!({"id": "tasks", "models": {"task": {"fields": VECTORS["fields"]}}})).unwrap();
    query.as_object_mut().unwrap().entry("model").or_insert(json!("task"));
    Query::from_value(query)?.plan(&app, caller, &Limits::default())
}

fn channel(query: Value) -> String {
    plan_for(&Identity::key("k"), query).unwrap().channel.to_string()
}

#[test]
fn channels_are_named_for_what_was_asked() {
    let cases = [
        (json!({}), "app:tasks:model:task"),
        (json!({"appId": "tasks", "filter": {}, "sort": []}), "app:tasks:model:task"),
        (json!({"userId": "U"}), "app:tasks:user:U:model:task"),
        (json!({"modelId": "X"}), "app:tasks:model:task:id:X"),
        (json!({"userId": "U", "modelId": "X"}), "app:tasks:user:U:model:task:id:X"),
    ];
    for (query, name) in cases {
        assert_eq!(channel(query), name);
    }
    let one = json!({"filter": {"points": {"gt": 1}, "or": [{"done": true}, {"title": "a"}]}});
    let respelt = json!({"filter": {"$or": [{"title": {"$eq": "a"}}, {"done": true}], "points": {"$gt": 1}}});
    assert_eq!(channel(one.clone()), channel(respelt));

    let others = [
        json!({"filter": {"points": 1}}),
        json!({"sort": ["due"]}),
        json!({"sort": ["-due"]}),
        json!({"limit": 5}),
    ];
    let names: std::collections::BTreeSet<_> = others.into_iter().chain([one]).map(channel).collect();
    assert_eq!(names.len(), 5);
    assert!(names.iter().all(|name| name.starts_with("app:tasks:model:task:filter:")));
}

#[test]
fn callers_share_a_channel_name_and_not_a_route() {
    let [ana, again, ben] =
        ["ana", "ana", "ben"].map(|id| plan_for(&user(id, json!({})), json!({})).unwrap());
    assert_eq!((&ana.channel, ana.route_key()), (&ben.channel, again.route_key()));
    assert_ne!(ana.route_key(), ben.route_key());

    let anas = object(&task(), json!({"userId": "ana"}));
    let asking_for_anas = plan_for(&user("ben", json!({})), json!({"userId": "ana"})).unwrap();
    assert_eq!([ana, ben, asking_for_anas].map(|plan| plan.filter.matches(&anas)), [true, false, false]);
}

#[test]
fn a_wrong_query_is_refused_by_name() {
    let cases = [
        (json!({"model": "note"}), Code::NotFound, "model"),
        (json!({"appId": "other"}), Code::Forbidden, "appId"),
        (json!({"where": {}}), Code::InvalidQuery, "where"),
        (json!({"limit": 0}), Code::InvalidQuery, "limit"),
        (json!({"limit": -1}), Code::InvalidQuery, "limit"),
        (json!({"userId": "a:model:b"}), Code::InvalidRequest, "userId"),
        (json!({"modelId": ".."}), Code::InvalidRequest, "modelId"),
        (json!({"sort": "due"}), Code::InvalidQuery, "sort"),
        (json!({"sort": ["notes"]}), Code::InvalidQuery, "notes"),
        (json!({"sort": ["-tags"]}), Code::InvalidQuery, "tags"),
        (json!({"sort": ["due", "-due"]}), Code::InvalidQuery, "due"),
        (json!({"sort": vec!["due"; 9]}), Code::InvalidQuery, "sort"),
    ];
    for (query, code, field) in cases {
        assert_refused(plan_for(&Identity::key("k"), query), code, field);
    }
}

#[test]
fn a_cursor_fits_only_its_sort() {
    let model = task();
    let sort = |name: &str| Sort::parse(&[name.to_owned()], model.collection()).unwrap();
    let cursor = sort("points").cursor(&object(&model, json!({"points": 1})));
    sort("points").after_cursor(&cursor).unwrap();
    for (name, cursor) in
        [("-points", &*cursor), ("title", &cursor), ("points", &cursor[1..]), ("points", "")]
    {
        assert_refused(sort(name).after_cursor(cursor), Code::InvalidQuery, "cursor");
    }
}
