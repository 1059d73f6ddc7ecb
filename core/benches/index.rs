//! Routes changes past 1,000, 100,000 and 1,000,000 distinct filters: `cargo bench -p nexxus-core`.
//!
//! Filters come in groups of eight, one of each indexed kind, and each is bound to a user's read rule. A change
//! updates an object of a random group and matches exactly that group, so the matches are the same at every size
//! and the processor's caches help as little as they would in use.

use std::sync::Arc;
use std::time::Instant;

use nexxus_core::app::Definition;
use nexxus_core::index::FilterIndex;
use nexxus_core::{Action, App, Change, Fields, Filter, Head, Identity, Limits, Model, Object, Write, date};
use serde_json::{Value, json};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SIZES: [usize; 3] = [1_000, 100_000, 1_000_000];
const KINDS: usize = 8;
const ROUNDS: usize = 201;
const CHANGES_PER_ROUND: usize = 100;
const HOUR_MILLIS: usize = 3_600_000;

struct Subject {
    index: FilterIndex<usize>,
    filters: usize,
    bytes: Option<usize>,
    insert_nanos: f64,
    route_nanos: Vec<f64>,
}

fn main() {
    let app = app();
    let model = app.model("event").expect("the app has this model");
    let mut subjects = SIZES.map(|filters| Subject::filled(model, filters));
    let mut rng = fastrand::Rng::with_seed(1);
    // The sizes take turns, so that a busy moment of the machine weighs on all of them.
    for _ in 0..ROUNDS {
        subjects.iter_mut().for_each(|subject| subject.route_round(model, &mut rng));
    }
    let base = median(&subjects[0].route_nanos);
    println!("  filters  ns per change  ratio  ns per insert  resident bytes per filter");
    for Subject { filters, bytes, insert_nanos, route_nanos, .. } in &subjects {
        let (nanos, bytes) =
            (median(route_nanos), bytes.map_or("-".to_owned(), |it| (it / filters).to_string()));
        println!("{filters:>9}  {nanos:>13.0}  {:>5.2}  {insert_nanos:>13.0}  {bytes:>25}", nanos / base);
    }
}

impl Subject {
    fn filled(model: &Model, filters: usize) -> Self {
        let (mut index, before, mut nanos) = (FilterIndex::default(), resident_bytes(), 0);
        for group in 0..filters / KINDS {
            for filter in group_filters(model, group) {
                let began = Instant::now();
                index.insert(Arc::new(filter), group);
                nanos += began.elapsed().as_nanos();
            }
        }
        // The allocator takes memory megabytes at a time, which would drown a small index.
        let before = before.filter(|_| filters >= 100_000);
        let bytes = resident_bytes().zip(before).map(|(after, before)| after.saturating_sub(before));
        Self { index, filters, bytes, insert_nanos: nanos as f64 / filters as f64, route_nanos: Vec::new() }
    }

    fn route_round(&mut self, model: &Model, rng: &mut fastrand::Rng) {
        let mut changes = |count| -> Vec<_> {
            let groups = (0..count).map(|_| rng.usize(..self.filters / KINDS));
            groups.map(|group| (group, change(model, group))).collect()
        };
        let route = |changes: &[(usize, Change)]| {
            for (group, change) in changes {
                let matches =
                    self.index.route(change).inspect(|(found, _)| assert_eq!(*found, group)).count();
                assert_eq!(matches, KINDS);
            }
        };
        // Other changes go first, to bring back into the caches what fits there.
        route(&changes(4 * CHANGES_PER_ROUND));
        let changes = changes(CHANGES_PER_ROUND);
        let began = Instant::now();
        route(&changes);
        self.route_nanos.push(began.elapsed().as_nanos() as f64 / CHANGES_PER_ROUND as f64);
    }
}

fn app() -> App {
    let field = |kind| json!({"type": kind, "filterable": true});
    let fields = json!({
        "status": field("string"), "room": field("string"), "path": field("string"), "assignee": field("string"),
        "shelf": field("integer"), "price": field("number"), "start": field("date"), "open": field("boolean"),
        "tags": {"type": "array", "items": {"type": "string"}, "filterable": true},
    });
    let read = json!({"$or": [{"open": true}, {"userId": {"$auth": "id"}}]});
    let definition =
        json!({"id": "bench", "models": {"event": {"fields": fields, "access": {"read": read}}}});
    let definition = Definition::from_value(definition).expect("the definition is valid");
    App::new(definition, 1, &Limits::default()).expect("the rules are valid")
}

fn group_filters(model: &Model, group: usize) -> [Filter; KINDS] {
    let filters = [
        json!({"room": format!("room-{group}")}),
        json!({"status": "open", "room": format!("room-{group}")}),
        json!({"shelf": {"in": [3 * group, 3 * group + 1, 3 * group + 2]}}),
        json!({"tags": format!("tag-{group}")}),
        json!({"price": {"gte": 10 * group, "lt": 10 * group + 10}}),
        json!({"start": {"gte": HOUR_MILLIS * group, "lt": HOUR_MILLIS * (group + 1)}}),
        json!({"path": {"prefix": format!("/files/{group:06}/")}}),
        json!({"$or": [{"assignee": format!("user-{group}")}, {"tags": format!("team-{group}")}]}),
    ];
    let user = Identity::device("device".into(), Some(format!("user-{group}").into()), Fields::new());
    let parse = |json: &Value| model.filter(json, &Limits::default()).expect("the filter is valid");
    filters.map(|json| Filter::all([parse(&json), model.readable(&user)]))
}

fn change(model: &Model, group: usize) -> Change {
    let object = |version: u64| {
        let fields = json!({
            "status": "open", "room": format!("room-{group}"), "path": format!("/files/{group:06}/notes.txt"),
            "assignee": format!("user-{group}"), "shelf": 3 * group + 1, "price": (10 * group) as f64 + 2.5 * version as f64,
            "start": date::from_millis((HOUR_MILLIS * group + 60_000) as i64), "open": true,
            "tags": ["news", format!("tag-{group}")],
        });
        let mut head = Head::new(model.collection(), "id".into(), version, "2030-01-01T00:00:00.000Z".into());
        head.user_id = Some("author".into());
        Object::new(head, fields.as_object().cloned().unwrap_or_default())
    };
    let write = Write::new("write".into(), model, "id".into(), Action::Patch(Vec::new()), Arc::default());
    write.change(model, 2, Some(object(1)), Some(object(2)), None)
}

fn median(values: &[f64]) -> f64 {
    let mut values = values.to_vec();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Known on Linux only.
fn resident_bytes() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.split_whitespace().next()?;
    Some(kibibytes.parse::<usize>().ok()? << 10)
}
