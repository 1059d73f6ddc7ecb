//! The model that most scenarios use, and random queries and writes for it.

use fastrand::Rng;
use nexxus_tests::*;

pub fn models() -> Value {
    let filterable = |kind| json!({"type": kind, "filterable": true});
    json!({"task": {"fields": {
        "title": {"type": "string"},
        "status": {"type": "string", "filterable": true, "enum": ["todo", "done"], "default": "todo"},
        "room": filterable("string"),
        "points": filterable("integer"),
        "weight": filterable("number"),
        "urgent": filterable("boolean"),
        "due": filterable("date"),
        "tags": {"type": "array", "items": {"type": "string"}, "filterable": true},
        "place": {"type": "object", "fields": {"city": filterable("string"), "note": {"type": "string"}}},
        "extra": {"type": "json"},
    }}})
}

pub async fn app(kind: Kind) -> App {
    App::with_models(kind, models()).await
}

pub fn all() -> Value {
    json!({"model": "task"})
}

pub fn matching(filter: Value) -> Value {
    json!({"model": "task", "filter": filter})
}

/// `count` tasks with the ids `t0000`, `t0001` and so on, and their number as `points`.
pub fn numbered(count: usize) -> impl Iterator<Item = Value> {
    (0..count).map(|number| json!({"id": format!("t{number:04}"), "points": number}))
}

pub fn put(id: &str, data: Value) -> Value {
    json!({"action": "put", "model": "task", "id": id, "data": data})
}

pub fn change(id: &str, patches: Value) -> Value {
    json!({"action": "patch", "model": "task", "id": id, "patches": patches})
}

pub fn delete(id: &str) -> Value {
    json!({"action": "delete", "model": "task", "id": id})
}

/// An object without the fields that the server adds.
pub fn own_fields(object: &Value) -> Value {
    let system = ["id", "type", "appId", "userId", "version", "createdAt", "updatedAt"];
    let fields = object.as_object().expect("an object").clone().into_iter();
    fields.filter(|(name, _)| !system.contains(&name.as_str())).collect()
}

fn pick<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())]
}

/// Few distinct values, so that filters match often and sorts tie often.
fn random_value(rng: &mut Rng, field: &str) -> Value {
    match field {
        "status" => json!(pick(rng, &["todo", "done"])),
        "points" => json!(rng.i32(-3..8)),
        "weight" => json!(f64::from(rng.i32(-4..4)) / 2.0),
        "urgent" => json!(rng.bool()),
        "due" => json!(format!("2030-01-0{}", rng.u8(1..6))),
        _ => json!(pick(rng, &["", "a", "ab", "b", "É", "é"])),
    }
}

const SCALARS: [&str; 7] = ["status", "room", "points", "weight", "urgent", "due", "place.city"];

fn random_fields(rng: &mut Rng) -> Value {
    let mut fields = json!({});
    for field in SCALARS {
        match (rng.u8(..4), field) {
            (0, _) => {}
            (_, "place.city") => fields["place"] = json!({"city": random_value(rng, field)}),
            _ => fields[field] = random_value(rng, field),
        }
    }
    fields["tags"] = (0..rng.u8(..3)).map(|_| random_value(rng, "tags")).collect();
    fields
}

fn random_patch(rng: &mut Rng) -> Value {
    let field = pick(rng, &SCALARS);
    match rng.u8(..7) {
        0 => json!({"op": "remove", "path": [field]}),
        1 | 2 => patch(pick(rng, &["incr", "decr"]), "points", rng.u8(1..4)),
        3 => patch(pick(rng, &["append", "prepend", "pull"]), "tags", random_value(rng, "tags")),
        4 => patch("append", "title", "x"),
        _ => patch("replace", field, random_value(rng, field)),
    }
}

/// Writes to `objects` ids. Some will be rejected, as patches and deletes of what is not there.
pub fn random_writes(rng: &mut Rng, count: usize, objects: usize) -> Vec<Value> {
    let write = |_| {
        let id = format!("t{:04}", rng.usize(..objects));
        match rng.u8(..10) {
            0..3 => put(&id, random_fields(rng)),
            3 => delete(&id),
            _ => change(&id, (0..rng.u8(1..3)).map(|_| random_patch(rng)).collect()),
        }
    };
    (0..count).map(write).collect()
}

pub fn random_filter(rng: &mut Rng, depth: u8) -> Value {
    if depth > 0 && rng.bool() {
        return match pick(rng, &["$and", "$or", "$not"]) {
            "$not" => json!({"$not": random_filter(rng, depth - 1)}),
            key => json!({key: [random_filter(rng, depth - 1), random_filter(rng, depth - 1)]}),
        };
    }
    let field = if rng.u8(..6) == 0 { "tags" } else { pick(rng, &SCALARS) };
    let operators: &[&str] = match field {
        "room" | "place.city" => &["eq", "ne", "in", "exists", "gt", "lte", "prefix"],
        "points" | "weight" | "due" => &["eq", "nin", "exists", "gt", "gte", "lt", "lte"],
        _ => &["eq", "ne", "in", "nin", "exists"],
    };
    let operator = pick(rng, operators);
    let operand = match operator {
        "exists" => json!(rng.bool()),
        "in" | "nin" => json!([random_value(rng, field), random_value(rng, field)]),
        _ => random_value(rng, field),
    };
    json!({field: {operator: operand}})
}

pub fn random_window(rng: &mut Rng) -> Value {
    let mut fields = SCALARS.to_vec();
    rng.shuffle(&mut fields);
    let sort: Vec<_> =
        fields[..rng.usize(1..3)].iter().map(|field| pick(rng, &["", "-"]).to_owned() + field).collect();
    let filter = if rng.bool() { random_filter(rng, 1) } else { json!({}) };
    json!({"model": "task", "filter": filter, "sort": sort, "limit": rng.usize(1..9)})
}
