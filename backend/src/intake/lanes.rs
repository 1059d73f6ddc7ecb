//! Picks the ids of new objects so that those made at one moment share a partition.
//!
//! They then travel as one message through each queue, and reach each socket in one write. Spread at random, a batch
//! would be as many messages as there are partitions, and a broker's cost is mostly per message.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nexxus_core::Write;

use crate::{clock, random};

/// An id takes as many tries as there are lanes. With more partitions than this, a lane is several of them.
const LANES_MAX: u32 = 16;
/// The next lane takes over after this many writes or this long, so that objects end up evenly spread at any rate.
const RUN_WRITES: u64 = 100;
const RUN_MILLIS: u64 = 100;

pub(super) struct Lanes {
    partitions: u32,
    writes: AtomicU64,
}

/// Where the new objects of one request go.
#[derive(Clone, Copy)]
pub(super) struct Lane {
    partitions: u32,
    lanes: u32,
    number: u32,
}

impl Lanes {
    pub fn new(partitions: u32) -> Self {
        Self { partitions, writes: AtomicU64::new(random::number() >> 32) }
    }

    /// The lane for a request of this many writes.
    pub fn next(&self, writes: usize) -> Lane {
        // A request counts as one run at most, or requests of one size could skip some lanes for ever.
        let runs = self.writes.fetch_add(RUN_WRITES.min(writes as u64), Relaxed) / RUN_WRITES;
        let (turn, lanes) =
            (runs + clock::now_millis().cast_unsigned() / RUN_MILLIS, self.partitions.min(LANES_MAX));
        Lane { partitions: self.partitions, lanes, number: (turn % u64::from(lanes)) as u32 }
    }
}

impl Lane {
    /// Replaces the made-up id of `write` with others until it is in this lane.
    pub fn steer(self, write: &mut Write) {
        while self.lanes > 1 && write.partition(self.partitions) % self.lanes != self.number {
            write.id = random::id();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use nexxus_core::{Action, App, Limits};
    use serde_json::json;

    use super::*;

    #[test]
    fn a_request_keeps_to_one_lane_and_many_reach_every_partition() {
        let definition = serde_json::from_value(json!({"id": "app", "models": {"note": {"fields": {}}}}));
        let app = App::new(definition.unwrap(), 1, &Limits::default()).unwrap();
        for (partitions, lane_width) in [(1, 1), (3, 1), (16, 1), (20, 2), (64, 4)] {
            let (lanes, mut reached) = (Lanes::new(partitions), BTreeSet::new());
            for _ in 0..1_000 {
                let lane = lanes.next(1_600);
                let create = |_| {
                    let model = app.model("note").unwrap();
                    let mut write =
                        Write::new(random::id(), model, random::id(), Action::Delete, Default::default());
                    lane.steer(&mut write);
                    write.partition(partitions)
                };
                let used: BTreeSet<u32> = (0..8).map(create).collect();
                assert!(used.len() <= lane_width, "{used:?} of {partitions}");
                reached.extend(used);
                if reached.len() == partitions as usize {
                    break;
                }
            }
            assert_eq!(reached, (0..partitions).collect());
        }
    }
}
