//! A window, and a client that follows it, equal the first N of their query.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use fastrand::Rng;
use nexxus_core::window::Window;
use nexxus_core::{Event, EventBody, Filter, Limits, Model, Object, ObjectId, Sort};
use serde_json::{Value, json};

use crate::support::{change, object, pick, task};

/// A database, a queue of events that lags behind it, a window and its client.
struct World {
    model: Arc<Model>,
    filter: Filter,
    sort: Sort,
    stored: BTreeMap<usize, (u64, Option<Object>)>,
    queue: VecDeque<Event>,
    window: Window,
    client: BTreeMap<ObjectId, Object>,
    reads: usize,
}

impl World {
    fn new(sort: &[&str], size: usize) -> Self {
        let model = task();
        let filter = model.filter(&json!({"done": false}), &Limits::default()).unwrap();
        let sort = Sort::parse(&sort.iter().map(|it| it.to_string()).collect::<Vec<_>>(), model.collection())
            .unwrap();
        let (stored, queue, client) = Default::default();
        Self { window: Window::new(sort.clone(), size), model, filter, sort, stored, queue, client, reads: 0 }
    }

    /// Stores these fields under an id, or deletes it.
    fn write(&mut self, number: usize, fields: Option<Value>) {
        let (version, current) = self.stored.entry(number).or_default();
        if current.is_none() && fields.is_none() {
            return;
        }
        *version += 1;
        let after = fields.map(|mut fields| {
            (fields["id"], fields["version"]) = (json!(number.to_string()), json!(version));
            object(&self.model, fields)
        });
        let change = change(&self.model, std::mem::replace(current, after.clone()), after);
        self.queue.extend(change.effect_on(&self.filter).map(|effect| change.event(effect)));
    }

    fn query(&self, limit: usize) -> Vec<Object> {
        let live = self.stored.values().filter_map(|(_, object)| object.clone());
        let mut result: Vec<Object> = live.filter(|object| self.filter.matches(object)).collect();
        result.sort_by(|a, b| self.sort.compare(a, b));
        result.truncate(limit);
        result
    }

    fn fill(&mut self) {
        let mut told = Vec::new();
        self.window.fill(self.query(self.window.capacity()), &mut told);
        self.reads += 1;
        self.tell(told);
    }

    fn deliver(&mut self, count: usize) {
        for _ in 0..count.min(self.queue.len()) {
            let mut told = Vec::new();
            self.window.apply(&self.queue.pop_front().unwrap(), &mut told);
            self.tell(told);
            if self.window.needs_refill() {
                self.fill();
            }
        }
    }

    /// The client's algorithm.
    fn tell(&mut self, events: Vec<Event>) {
        for event in events {
            let held = self.client.get(&event.id).map(Object::version);
            if matches!(event.body, EventBody::Updated(..)) {
                assert_eq!(held, Some(event.version - 1), "patches need the version before them");
            }
            if !held.is_some_and(|held| event.is_stale_for(held)) {
                self.client.remove(&event.id);
                self.client.extend(event.object().map(|object| (event.id.clone(), object.clone())));
            }
        }
    }

    #[track_caller]
    fn assert_settled(&self, size: usize, context: &str) {
        let mut held: Vec<Object> = self.client.values().cloned().collect();
        held.sort_by(|a, b| self.sort.compare(a, b));
        let expected = self.query(size);
        assert_eq!(self.window.visible(), expected, "the window; {context}");
        assert_eq!(held, expected, "the client; {context}");
    }
}

#[test]
fn a_window_equals_its_query_under_random_writes() {
    let mut refills = 0;
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let (size, ids) = (pick(&mut rng, &[1, 2, 5, 40]), pick(&mut rng, &[4, 60, 150]));
        let mut world = World::new(pick(&mut rng, &[&[][..], &["points"], &["-points", "title"]]), size);
        world.fill();
        for step in 0..60 {
            // In some stretches the writes wear down the head of the result, so that the slack runs out.
            let head = if step % 20 < 12 { Vec::new() } else { world.query(20) };
            for _ in 0..rng.usize(1..25) {
                let mut fields = json!({"done": rng.u8(..6) == 0, "title": pick(&mut rng, &["a", "b"])});
                if rng.u8(..8) > 0 {
                    fields["points"] = json!(rng.i32(..) % 8);
                }
                match head.get(rng.usize(..22)) {
                    Some(first) => {
                        world.write(first.id().parse().unwrap(), (rng.u8(..3) == 0).then_some(fields))
                    }
                    None => world.write(rng.usize(..ids), (rng.u8(..8) > 0).then_some(fields)),
                }
            }
            // A read may be ahead of the events, which then arrive stale.
            if rng.u8(..25) == 0 {
                world.fill();
                world.reads -= 1;
            }
            world.deliver(if rng.bool() { usize::MAX } else { rng.usize(..20) });
            if world.queue.is_empty() {
                world.assert_settled(size, &format!("seed {seed}, step {step}"));
            }
        }
        refills += world.reads - 1;
    }
    assert!(refills > 10, "only {refills} refills were needed");
}

#[test]
fn changes_beyond_the_window_and_a_few_departures_cost_no_read() {
    let mut world = World::new(&["points"], 10);
    let task = |points: usize| Some(json!({"done": false, "points": points}));
    (0..200).for_each(|number| world.write(number, task(number)));
    world.queue.clear();
    world.fill();
    (100..200).for_each(|number| world.write(number, task(number + 1000).filter(|_| number % 2 == 0)));
    (0..30).for_each(|number| world.write(number, None));
    world.deliver(usize::MAX);
    world.assert_settled(10, "after 30 departures");
    assert_eq!(world.reads, 1);
}
