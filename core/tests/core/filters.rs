//! What a filter may say. What it matches is in the vectors.

use nexxus_core::{Code, Filter, Limits, Result};
use serde_json::{Value, json};

use crate::support::{assert_past, assert_refused, object, task};

fn parse(filter: Value) -> Result<Filter> {
    task().filter(&filter, &Limits::default())
}

#[test]
fn a_wrong_filter_is_refused_by_name() {
    let cases = [
        (json!({"colour": "red"}), "colour"),
        (json!({"notes": "x"}), "notes"),
        (json!({"extra.a": 1}), "extra.a"),
        (json!({"place": {"city": "Oslo"}}), "place"),
        (json!({"steps.name": "x"}), "steps.name"),
        (json!({"version": 1}), "version"),
        (json!({"points": "3"}), "points"),
        (json!({"points": 1.5}), "points"),
        (json!({"points": 9007199254740992_u64}), "points"),
        (json!({"points": {"in": [1, "2"]}}), "points"),
        (json!({"points": {"in": 1}}), "points"),
        (json!({"points": {"gt": null}}), "points"),
        (json!({"points": {"prefix": 1}}), "points"),
        (json!({"points": {"near": 1}}), "points"),
        (json!({"points": {}}), "points"),
        (json!({"done": 1}), "done"),
        (json!({"done": {"gt": false}}), "done"),
        (json!({"done": {"exists": "yes"}}), "done"),
        (json!({"due": "03/04/2030"}), "due"),
        (json!({"due": {"prefix": "2030-01-01"}}), "due"),
        (json!({"tags": ["a"]}), "tags"),
        (json!({"tags": {"gt": "a"}}), "tags"),
        (json!({"tags": {"prefix": "a"}}), "tags"),
        (json!({"title": "a\0b"}), "title"),
        (json!({"title": "x".repeat(2049)}), "title"),
        (json!({"$or": []}), "$or"),
        (json!({"and": {"points": 1}}), "and"),
        (json!({"$not": {"$or": [{"colour": 1}]}}), "colour"),
        // The caller's identity belongs to rules.
        (json!({"title": {"$auth": "id"}}), "title"),
        (json!({"title": {"in": [{"$auth": "id"}]}}), "title"),
        (json!({"$auth.claims.role": "admin"}), "$auth.claims.role"),
    ];
    for (filter, field) in cases {
        assert_refused(parse(filter), Code::InvalidFilter, field);
    }
    for filter in [json!(null), json!([]), json!("x"), json!({"$not": [{}]}), json!({"$or": [1]})] {
        assert_eq!(parse(filter).unwrap_err().code, Code::InvalidFilter);
    }
}

#[test]
fn spellings_of_one_filter_are_equal() {
    let cases = [
        (json!({"points": 1}), json!({"points": {"$eq": 1.0}})),
        (json!({"score": 0}), json!({"score": -0.0})),
        (json!({"points": 1}), json!({"points": {"in": [1, 1]}})),
        (json!({"points": {"in": [2, 1]}}), json!({"points": {"$in": [1, 2, 1]}})),
        (json!({"points": null}), json!({"points": {"exists": false}})),
        (json!({"points": {"ne": 1}}), json!({"not": {"points": 1}})),
        (json!({"points": 1, "done": true}), json!({"$and": [{"done": true}, {"and": [{"points": 1}]}]})),
        (json!({"or": [{"points": 1}, {"done": true}]}), json!({"$or": [{"done": true}, {"points": 1}]})),
        (json!({"due": "2030-01-01"}), json!({"due": "2029-12-31T23:00:00-01:00"})),
        (json!({"points": {"nin": []}}), json!({})),
        (json!({"points": {"in": []}}), json!({"$not": {}})),
    ];
    for (one, other) in cases {
        assert_eq!(parse(one).unwrap(), parse(other).unwrap());
    }
}

#[test]
fn null_in_a_list_stands_for_absent() {
    let (model, objects) = (task(), [json!({}), json!({"points": 1}), json!({"points": 2})]);
    for (operator, expected) in [("in", [true, true, false]), ("nin", [false, false, true])] {
        let filter = parse(json!({"points": {operator: [null, 1]}})).unwrap();
        assert_eq!(objects.clone().map(|it| filter.matches(&object(&model, it))), expected, "{operator}");
    }
}

#[test]
fn limits_hold_to_the_last_unit() {
    let nested = |depth| (1..depth).fold(json!({"points": 1}), |inner, _| json!({"$not": inner}));
    let conditions = |count| json!({"$or": (0..count).map(|at| json!({"points": at})).collect::<Value>()});
    let empties = |count| json!({"$and": vec![json!({}); count]});
    let values =
        |count: usize| json!({"points": {"in": vec![1; 5000]}, "score": {"nin": vec![1; count - 5000]}});
    let cases: [(&dyn Fn(usize) -> Value, _, _); 4] = [
        (&nested, 16, "max-filter-depth"),
        (&conditions, 256, "max-filter-conditions"),
        (&empties, 256, "max-filter-conditions"),
        (&values, 10_000, "max-filter-values"),
    ];
    for (filter, limit, setting) in cases {
        parse(filter(limit)).unwrap();
        assert_past(parse(filter(limit + 1)), 400, setting);
    }
}

#[test]
fn a_filter_survives_its_trip_through_the_store() {
    let filter = parse(json!({
        "title": {"prefix": "1"}, "due": {"lt": 0}, "score": {"in": [0.1, 1e300]}, "$not": {"done": true, "tags": null},
    }));
    let filter = filter.unwrap();
    assert_eq!(serde_json::from_str::<Filter>(&serde_json::to_string(&filter).unwrap()).unwrap(), filter);
}
