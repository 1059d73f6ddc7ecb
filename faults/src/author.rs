//! A client that writes to objects of its own, one batch at a time, through any API instance.
//!
//! One with keys sends a batch until it is accepted. One without never repeats a batch, since only the pipeline's
//! own deduplication then stands between a redelivery and a double.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use nexxus_tests::{Value, json, list, patch};

use crate::cluster::{Cluster, patiently};
use crate::ledger::Ledger;

pub const MODEL: &str = "item";
/// Objects move among this many groups, and so in and out of views.
pub const GROUPS: u64 = 6;
pub const RETRY_PAUSE: Duration = Duration::from_millis(400);
const BATCH_MAX: usize = 50;
const OPEN_OBJECTS: usize = 8;
/// After about this many writes an object is left alone, so that no later change hides a wrong view of it.
const WRITES_PER_OBJECT: u32 = 40;
/// Ids that are created and deleted over and over.
const RECYCLED_IDS: usize = 6;

pub fn model() -> Value {
    let number = json!({"type": "integer", "filterable": true});
    let log = json!({"type": "array", "items": {"type": "integer"}});
    json!({"fields": {"name": {"type": "string"}, "group": number, "count": number, "born": number, "log": log}})
}

pub struct Author {
    pub ledgers: HashMap<String, Ledger>,
    pub accepted: usize,
    pub unanswered: usize,
    name: String,
    has_keys: bool,
    random: Rng,
    /// Numbers its writes.
    last: u64,
    open: Vec<String>,
    /// The keyed writes to recycled ids, whose marks a later delete erases.
    erasable: Vec<Value>,
}

/// One write, and what it does to its object's ledger.
struct Step {
    object: String,
    entry: Value,
    mark: Mark,
}

enum Mark {
    Create(u64),
    Append(u64),
    Incr,
    Delete,
}

impl Author {
    pub fn new(number: usize, has_keys: bool, random: Rng) -> Self {
        let (name, ledgers) = (format!("a{number}"), HashMap::new());
        Self {
            ledgers,
            accepted: 0,
            unanswered: 0,
            name,
            has_keys,
            random,
            last: 0,
            open: Vec::new(),
            erasable: Vec::new(),
        }
    }

    /// Sends one batch, and gives how many writes were accepted.
    pub async fn write(&mut self, cluster: &Cluster) -> Result<usize> {
        let steps = self.plan();
        let body = json!({"writes": steps.iter().map(|step| &step.entry).collect::<Vec<_>>()});
        let path = if self.random.u8(..5) == 0 { "/write?wait=true" } else { "/write" };
        let answer = loop {
            match cluster.request("POST", path, Some(body.clone())).await {
                Err(_) if self.has_keys => tokio::time::sleep(RETRY_PAUSE).await,
                answer => break answer.ok(),
            }
        };
        if let Some(answer) = &answer {
            let receipts = list(&answer["results"]);
            ensure!(receipts.len() == steps.len(), "a batch of {} got {answer}", steps.len());
            for (step, receipt) in steps.iter().zip(receipts) {
                ensure!(receipt["status"] != "rejected", "{} was rejected: {receipt}", step.entry);
            }
        }
        let count = steps.len();
        steps.into_iter().for_each(|step| self.record(step, answer.is_some()));
        *(if answer.is_some() { &mut self.accepted } else { &mut self.unanswered }) += count;
        Ok(if answer.is_some() { count } else { 0 })
    }

    /// Sends the erasable writes again, to learn from their keys how each ended. Gives those that were not applied.
    pub async fn unapplied(&mut self, cluster: &Cluster) -> Result<Vec<Value>> {
        let mut unapplied = Vec::new();
        for entries in std::mem::take(&mut self.erasable).chunks(500) {
            let ask = async || {
                let answer =
                    cluster.request("POST", "/write?wait=true", Some(json!({"writes": entries}))).await?;
                let queued = list(&answer["results"]).iter().find(|receipt| receipt["status"] == "queued");
                ensure!(queued.is_none(), "a keyed write never gets an outcome: {}", json!(queued));
                Ok(answer)
            };
            let answer = patiently(ask).await?;
            unapplied.extend(
                list(&answer["results"]).iter().filter(|receipt| receipt["status"] != "applied").cloned(),
            );
        }
        Ok(unapplied)
    }

    fn plan(&mut self) -> Vec<Step> {
        let (mut steps, mut recycled) = (Vec::new(), HashMap::new());
        for _ in 0..self.random.usize(1..=BATCH_MAX) {
            self.last += 1;
            let mut step = match self.random.u8(..100) {
                0..2 => self.create(format!("{}-nameless-{}", self.name, self.last), false),
                2..12 if self.has_keys => self.recycle(&mut recycled),
                _ => self.advance(),
            };
            step.entry["model"] = MODEL.into();
            if self.has_keys {
                step.entry["key"] = format!("{}-{}", self.name, self.last).into();
            }
            if recycled.contains_key(&step.object) {
                self.erasable.push(step.entry.clone());
            }
            steps.push(step);
        }
        steps
    }

    /// `exists` says which recycled ids this batch has touched, and whether it left them in being.
    fn recycle(&mut self, exists: &mut HashMap<String, bool>) -> Step {
        let object = format!("{}-recycled-{}", self.name, self.random.usize(..RECYCLED_IDS));
        let is_stored = self.ledgers.get(&object).is_some_and(|ledger| !ledger.is_deleted);
        let exists = exists.entry(object.clone()).or_insert(is_stored);
        if !std::mem::replace(exists, true) {
            return self.create(object, true);
        }
        if self.random.bool() {
            return self.change(object);
        }
        *exists = false;
        Step { entry: json!({"action": "delete", "id": object}), object, mark: Mark::Delete }
    }

    fn advance(&mut self) -> Step {
        if self.open.len() < OPEN_OBJECTS {
            self.open.push(format!("{}-{}", self.name, self.last));
            return self.create(self.open[self.open.len() - 1].clone(), true);
        }
        let at = self.random.usize(..self.open.len());
        let is_last = self.random.u32(..WRITES_PER_OBJECT) == 0;
        let object = if is_last { self.open.swap_remove(at) } else { self.open[at].clone() };
        self.change(object)
    }

    fn create(&mut self, object: String, has_id: bool) -> Step {
        let data = json!({"name": object, "group": self.random.u64(..GROUPS), "born": self.last, "log": [self.last]});
        let mut entry = json!({"action": "create", "data": data});
        if has_id {
            entry["id"] = object.as_str().into();
        }
        Step { object, entry, mark: Mark::Create(self.last) }
    }

    fn change(&mut self, object: String) -> Step {
        let (mark, first) = match self.random.bool() {
            true => (Mark::Incr, patch("incr", "count", 1)),
            false => (Mark::Append(self.last), patch("append", "log", self.last)),
        };
        let moved = (self.random.u8(..3) == 0).then(|| patch("replace", "group", self.random.u64(..GROUPS)));
        let patches: Vec<Value> = [first].into_iter().chain(moved).collect();
        Step { entry: json!({"action": "patch", "id": object, "patches": patches}), object, mark }
    }

    fn record(&mut self, Step { object, mark, .. }: Step, is_accepted: bool) {
        if matches!(mark, Mark::Create(_)) && !is_accepted {
            // It may not exist, so later writes to it could rightly be rejected.
            self.open.retain(|open| *open != object);
        }
        let ledger = self.ledgers.entry(object).or_default();
        if matches!(mark, Mark::Create(_) | Mark::Delete) {
            *ledger = Ledger { is_deleted: matches!(mark, Mark::Delete), ..Ledger::default() };
        }
        let marks = if is_accepted { &mut ledger.accepted } else { &mut ledger.unknown };
        match mark {
            Mark::Create(number) | Mark::Append(number) => marks.log.push(number),
            Mark::Incr => marks.count += 1,
            Mark::Delete => {}
        }
    }
}
