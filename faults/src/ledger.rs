//! What was written to each object, and the judgement of what is stored against it.
//!
//! Every write leaves a mark of its own: an `incr` adds one to `count`, and any other puts its number in `log`.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use nexxus_tests::Value;

/// The writes to one object since it was last created.
#[derive(Default)]
pub struct Ledger {
    pub is_deleted: bool,
    /// Those that were accepted, in order.
    pub accepted: Marks,
    /// Those that had no key and got no answer. Each may take effect once or not at all, at any time.
    pub unknown: Marks,
}

#[derive(Default)]
pub struct Marks {
    pub log: Vec<u64>,
    pub count: u64,
}

#[derive(Default, PartialEq)]
pub struct Verdict {
    pub lost: u64,
    pub doubled: u64,
    pub out_of_order: u64,
    pub examples: Vec<String>,
}

impl Verdict {
    /// Judges `stored` by `ledgers`, which are by the objects' `name`.
    pub fn of<'a>(ledgers: impl Iterator<Item = (&'a String, &'a Ledger)>, stored: &[Value]) -> Self {
        let mut by_name: HashMap<&str, Vec<&Value>> = HashMap::new();
        for object in stored {
            by_name.entry(object["name"].as_str().unwrap_or_default()).or_default().push(object);
        }
        let mut verdict = Self::default();
        for (name, ledger) in BTreeMap::from_iter(ledgers) {
            let (before, copies) = (verdict.total(), by_name.remove(name.as_str()).unwrap_or_default());
            verdict.doubled += copies.len().saturating_sub(1) as u64;
            verdict.judge(ledger, copies.first().copied());
            if verdict.total() > before && verdict.examples.len() < 3 {
                let Marks { log, count } = &ledger.accepted;
                let expected = if ledger.is_deleted {
                    "deleted".to_owned()
                } else {
                    format!("count {count}, log {log:?}")
                };
                verdict
                    .examples
                    .push(format!("`{name}` should be {expected}, and is {}", serde_json::json!(copies)));
            }
        }
        verdict
    }

    pub fn total(&self) -> u64 {
        self.lost + self.doubled + self.out_of_order
    }

    fn judge(&mut self, ledger: &Ledger, object: Option<&Value>) {
        let Ledger { is_deleted, accepted, unknown } = ledger;
        if *is_deleted {
            self.lost += u64::from(object.is_some());
            return;
        }
        let object = object.unwrap_or(&Value::Null);
        let count = object["count"].as_u64().unwrap_or(0);
        self.lost += accepted.count.saturating_sub(count);
        self.doubled += count.saturating_sub(accepted.count + unknown.count);

        let (mut seen, mut highest) = (Vec::new(), 0);
        for mark in object["log"].as_array().into_iter().flatten().filter_map(Value::as_u64) {
            if seen.contains(&mark) {
                self.doubled += 1;
            } else if !unknown.log.contains(&mark) {
                // A mark that is not this life's came from across a delete.
                self.out_of_order += u64::from(mark < highest || !accepted.log.contains(&mark));
                highest = highest.max(mark);
            }
            seen.push(mark);
        }
        self.lost += accepted.log.iter().filter(|mark| !seen.contains(mark)).count() as u64;
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} lost, {} doubled, {} out of order", self.lost, self.doubled, self.out_of_order)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_kind_of_harm_is_counted() {
        let object = |log: &[u64], count: u64| json!({"name": "a", "log": log, "count": count});
        let cases = [
            (false, vec![object(&[1, 2, 4], 2)], [0, 0, 0]),
            (false, vec![object(&[1, 2, 4, 3], 3)], [0, 0, 0]),
            (false, vec![object(&[1, 4], 1)], [2, 0, 0]),
            (false, vec![], [5, 0, 0]),
            (false, vec![object(&[1, 2, 3, 3, 4, 2], 4)], [0, 3, 0]),
            (false, vec![object(&[1, 2, 4], 2); 2], [0, 1, 0]),
            (false, vec![object(&[1, 4, 2], 2)], [0, 0, 1]),
            (false, vec![object(&[1, 2, 4, 9], 2)], [0, 0, 1]),
            (true, vec![], [0, 0, 0]),
            (true, vec![object(&[1, 2, 4], 2)], [1, 0, 0]),
        ];
        for (is_deleted, stored, expected) in cases {
            let (accepted, unknown) =
                (Marks { log: vec![1, 2, 4], count: 2 }, Marks { log: vec![3], count: 1 });
            let (name, ledger) = ("a".to_owned(), Ledger { is_deleted, accepted, unknown });
            let verdict = Verdict::of([(&name, &ledger)].into_iter(), &stored);
            assert_eq!([verdict.lost, verdict.doubled, verdict.out_of_order], expected, "{stored:?}");
        }
    }
}
