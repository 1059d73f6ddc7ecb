//! How much room messages take, estimated without serialising them.

use std::ops::{AddAssign, SubAssign};

use nexxus_core::Change;
use nexxus_core::message::{Announcement, Message, Notice};

/// What an item costs besides its objects.
const ITEM_BYTES: usize = 256;

#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    pub messages: usize,
    pub bytes: usize,
}

impl Load {
    pub fn of(message: &Message) -> Self {
        fn of_change(change: &Change) -> usize {
            change.before.iter().chain(&change.after).map(|object| object.json().len()).sum()
        }
        let contents = match message {
            Message::Writes(writes) => writes.iter().map(|write| write.action.size_bytes()).sum(),
            Message::Changes(changes) => changes.iter().map(|change| of_change(change)).sum(),
            Message::Announcements(_, items) => items
                .iter()
                .map(|item| if let Announcement::Change(change) = item { of_change(change) } else { 0 })
                .sum(),
            Message::Notices(_, items) => items
                .iter()
                .map(|item| if let Notice::Change(change, _) = item { of_change(change) } else { 0 })
                .sum(),
            Message::Outcomes(outcomes) => {
                outcomes.iter().flat_map(|(receipt, _)| &receipt.data).map(|data| data.json().len()).sum()
            }
            Message::Probe(text) => text.len(),
            _ => 0,
        };
        Self { messages: 1, bytes: contents + ITEM_BYTES * message.items().max(1) }
    }
}

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        self.messages += other.messages;
        self.bytes += other.bytes;
    }
}

impl SubAssign for Load {
    fn sub_assign(&mut self, other: Self) {
        self.messages -= other.messages;
        self.bytes -= other.bytes;
    }
}
