//! A bounded map whose entries age out, with no bookkeeping on a hit.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::RwLock;

/// No entry is given out once it is this old.
pub(super) const AGE_MAX: Duration = Duration::from_secs(600);
const GENERATION_ENTRIES_MAX: usize = 50_000;

type Generation<V> = HashMap<Box<str>, (Instant, V)>;

/// Entries go into the young generation. When that is full or old, it replaces the old one.
pub(super) struct Cache<V>(RwLock<Generations<V>>);

struct Generations<V> {
    young: Generation<V>,
    old: Generation<V>,
    young_since: Instant,
}

impl<V> Default for Cache<V> {
    fn default() -> Self {
        let (young, old) = Default::default();
        Self(RwLock::new(Generations { young, old, young_since: Instant::now() }))
    }
}

impl<V: Clone> Cache<V> {
    /// The value, and the time that it was put with.
    pub(super) fn get(&self, key: &str, now: Instant) -> Option<(Instant, V)> {
        let held = self.0.read();
        held.young.get(key).or_else(|| held.old.get(key)).filter(|(at, _)| now - *at < AGE_MAX).cloned()
    }

    /// Keeps a value that was true at `at`.
    pub(super) fn put(&self, key: &str, at: Instant, value: V) {
        let mut held = self.0.write();
        if held.young.len() >= GENERATION_ENTRIES_MAX || at - held.young_since > AGE_MAX {
            held.old = std::mem::take(&mut held.young);
            held.young_since = at;
        }
        held.young.insert(key.into(), (at, value));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_age_out_and_the_oldest_make_room() {
        let (cache, start) = (Cache::default(), Instant::now());
        cache.put("first", start, 0);
        assert_eq!(cache.get("first", start + AGE_MAX / 2), Some((start, 0)));
        assert_eq!(cache.get("first", start + AGE_MAX), None);

        (1..=2 * GENERATION_ENTRIES_MAX).for_each(|number| cache.put(&number.to_string(), start, number));
        assert_eq!(cache.get("first", start), None);
        assert!(cache.get(&GENERATION_ENTRIES_MAX.to_string(), start).is_some());
    }
}
