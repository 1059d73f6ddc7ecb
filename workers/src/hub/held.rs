//! The events that arrive while a result is being read or sent, and that must follow it.

use std::collections::VecDeque;

use foldhash::HashSet;
use nexxus_core::{Event, EventBody};

/// Up to this size every event is kept. Past it, each object keeps only its last.
const MERGE_BYTES: usize = 1 << 20;
/// About what a frame adds to its object.
const EVENT_BYTES: usize = 200;

#[derive(Default)]
pub(super) struct Held {
    events: VecDeque<Event>,
    bytes: usize,
    merged_bytes: usize,
    /// Whether something was missed since the read began, so that another is needed.
    is_spoilt: bool,
}

impl Held {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_spoilt(&self) -> bool {
        self.is_spoilt
    }

    pub fn spoil(&mut self) {
        *self = Self { is_spoilt: true, ..Self::default() };
    }

    pub fn extend(&mut self, events: &[Event]) {
        if self.is_spoilt {
            return;
        }
        self.bytes += events.iter().map(size).sum::<usize>();
        self.events.extend(events.iter().cloned());
        // Merging at each doubling keeps its cost per event constant.
        if self.bytes > MERGE_BYTES.max(2 * self.merged_bytes) {
            self.merge();
        }
    }

    /// The first events, up to about `bytes_max`.
    pub fn take(&mut self, bytes_max: usize) -> Vec<Event> {
        let (mut taken, bytes_before) = (Vec::new(), self.bytes);
        while bytes_before - self.bytes < bytes_max {
            let Some(event) = self.events.pop_front() else { break };
            self.bytes -= size(&event);
            taken.push(event);
        }
        self.merged_bytes = self.merged_bytes.min(self.bytes);
        taken
    }

    fn merge(&mut self) {
        let (mut seen, mut repeated, mut last) = (HashSet::default(), HashSet::default(), VecDeque::new());
        for event in self.events.drain(..).rev() {
            if seen.insert(event.id.clone()) {
                last.push_front(event);
            } else {
                repeated.insert(event.id);
            }
        }
        for event in last.iter_mut().filter(|event| repeated.contains(&event.id)) {
            // Patches need the version before, which the receiver will now not get.
            if let EventBody::Updated(object, _) = &event.body {
                *event = Event::entered(object);
            }
        }
        self.bytes = last.iter().map(size).sum();
        (self.events, self.merged_bytes) = (last, self.bytes);
    }
}

fn size(event: &Event) -> usize {
    EVENT_BYTES + event.object().map_or(0, |object| object.json().len())
}
