//! The index returns exactly what testing every filter returns, and tests few that do not match.

use std::sync::Arc;

use fastrand::Rng;
use nexxus_core::index::FilterIndex;
use nexxus_core::{Filter, Limits, Model, Object};
use serde_json::{Value, json};

use crate::support::{change, fields, object, pick, task};

const SCALARS: [&str; 6] = ["title", "status", "points", "score", "done", "due"];
const ARRAYS: [&str; 2] = ["tags", "sizes"];

fn value(rng: &mut Rng, field: &str) -> Value {
    let small = rng.i64(-4..5);
    match field {
        "done" => json!(rng.bool()),
        "points" | "sizes" => {
            json!(pick(rng, &[0, 0, 0, 256, 1 << 32, (1 << 53) - 5, 5 - (1 << 53)]) + small)
        }
        "score" => json!(small as f64 * pick(rng, &[1.0, 1.0, 0.1, -0.0, 5e-324, 4e307])),
        "due" => json!(small * pick(rng, &[1, 1, 1000, 86_400_000, 15_000_000_000_000])),
        _ => {
            let stem = "x".repeat(pick(rng, &[0, 0, 0, 7, 8, 63, 75]));
            json!(
                (0..rng.u8(..3)).fold(stem, |text, _| text + pick(rng, &["a", "b", "é", "è", "\u{10FFFF}"]))
            )
        }
    }
}

fn random_object(rng: &mut Rng, model: &Model) -> Object {
    let mut given = json!({});
    for field in SCALARS {
        given[field] = if rng.u8(..5) == 0 { Value::Null } else { value(rng, field) };
    }
    for field in ARRAYS {
        given[field] = (0..rng.u8(..4)).map(|_| value(rng, field)).collect();
    }
    let mut given = fields(given);
    model.schema().normalize(&mut given).unwrap();
    object(model, given.into())
}

fn random_filter(rng: &mut Rng, depth: usize) -> Value {
    match if depth == 0 { 0 } else { rng.u8(..10) } {
        0..2 => {
            let field = pick(rng, &[&SCALARS[..], &ARRAYS].concat());
            let kinds = match field {
                "title" | "status" => 12,
                "points" | "score" | "due" => 10,
                _ => 4,
            };
            let (one, other) = (value(rng, field), value(rng, field));
            let (above, below) = (pick(rng, &["gt", "gte"]), pick(rng, &["lt", "lte"]));
            let test = match rng.u8(..kinds) {
                0 | 1 => one,
                2 => json!({"in": (0..rng.u8(..12)).map(|_| value(rng, field)).collect::<Value>()}),
                3 => pick(rng, &[json!({"ne": one}), json!({"exists": true}), json!(null)]),
                4 => json!({above: one}),
                5 => json!({below: one}),
                6..10 => json!({above: one, below: other}),
                _ => json!({"prefix": one}),
            };
            json!({field: test})
        }
        2 => json!({"$not": random_filter(rng, depth - 1)}),
        shape => {
            let parts: Value = (0..rng.u8(2..4)).map(|_| random_filter(rng, depth - 1)).collect();
            json!({if shape < 8 { "$and" } else { "$or" }: parts})
        }
    }
}

fn parse(model: &Model, filter: Value) -> Arc<Filter> {
    Arc::new(model.filter(&filter, &Limits::default()).unwrap())
}

#[test]
fn routing_equals_testing_every_filter() {
    let (model, mut matches) = (task(), 0);
    for seed in 0..12 {
        let (mut rng, mut index, mut held) = (Rng::with_seed(seed), FilterIndex::default(), Vec::new());
        for step in 0..120 {
            // The index grows, all but empties, and grows again. With deep filters it runs out of shapes.
            let (inserts, removals) = if (60..80).contains(&step) { (1, 16) } else { (6, 1) };
            for number in 0..inserts {
                let filter = parse(&model, random_filter(&mut rng, seed as usize % 4));
                held.push((index.insert(filter.clone(), (step, number)), (step, number), filter));
            }
            for _ in 0..removals.min(held.len()) {
                let (handle, name, _) = held.remove(rng.usize(..held.len()));
                assert_eq!((index.remove(handle), index.remove(handle)), (Some(name), None));
            }
            let (one, other) = (Some(random_object(&mut rng, &model)), Some(random_object(&mut rng, &model)));
            let (before, after) = pick(&mut rng, &[(None, one.clone()), (one.clone(), None), (one, other)]);
            let change = change(&model, before, after);
            let mut routed: Vec<_> = index.route(&change).map(|(name, effect)| (*name, effect)).collect();
            routed.sort_by_key(|(name, _)| *name);
            let tested = held.iter().filter_map(|(_, name, filter)| Some((*name, change.effect_on(filter)?)));
            assert_eq!(routed, tested.collect::<Vec<_>>(), "seed {seed}, step {step}");
            matches += routed.len();
        }
        held.into_iter().for_each(|(handle, ..)| _ = index.remove(handle));
        assert_eq!(index.candidate_count(&random_object(&mut rng, &model)), 0);
    }
    assert!(matches > 10_000, "only {matches} matches were compared");
}

#[test]
fn a_filter_is_found_by_its_selective_condition() {
    let model = task();
    let kinds: [fn(i64) -> Value; 10] = [
        |n| json!({"status": "open", "title": format!("room {n:04}/x")}),
        |n| json!({"status": {"in": ["open", "new"]}, "points": {"in": [n, -n - 1]}}),
        |n| json!({"done": true, "tags": format!("tag {n}")}),
        |n| json!({"status": "open", "points": {"gte": n, "lt": n + 1}}),
        |n| json!({"points": {"gt": 0}, "score": {"gt": n, "lte": n + 1}}),
        |n| json!({"due": {"gte": n * 60_000, "lt": (n + 1) * 60_000}}),
        |n| json!({"title": {"prefix": format!("room {n:04}/")}, "status": {"ne": "closed"}}),
        |n| json!({"title": {"gte": format!("room {n:04}/a"), "lt": format!("room {n:04}/z")}}),
        |n| json!({"points": n, "$or": [{"done": true}, {"userId": format!("user {n}")}]}),
        |n| json!({"$or": [{"points": n}, {"sizes": n, "status": "open"}]}),
    ];
    let given = json!({
        "status": "open", "title": "room 0500/x", "points": 500, "score": 500.5, "done": true,
        "tags": ["all", "tag 500"], "due": "1970-01-01T08:20:30.000Z",
    });
    let given = object(&model, given);
    for kind in kinds {
        let mut index = FilterIndex::default();
        (0..1000).for_each(|n| _ = index.insert(parse(&model, kind(n)), n));
        let change = change(&model, None, Some(given.clone()));
        assert_eq!(index.route(&change).map(|(n, _)| *n).collect::<Vec<_>>(), [500], "{}", kind(500));
        assert_eq!(index.candidate_count(&given), 1, "{}", kind(500));
    }
}

#[test]
fn nested_lists_are_not_multiplied_out() {
    // Multiplied out, this filter has a billion terms, and inserting it would exhaust the memory.
    let level =
        |inner, n: i64| json!({"sizes": {"in": [0, n, 100 + n, 200 + n]}, "$or": [inner, {"points": n}]});
    let (model, mut index) = (task(), FilterIndex::default());
    index.insert(parse(&model, (1..16).fold(json!({"done": true}), level)), ());
    for (done, matches) in [(true, 1), (false, 0)] {
        let change = change(&model, None, Some(object(&model, json!({"sizes": [0], "done": done}))));
        assert_eq!(index.route(&change).count(), matches);
    }
}
