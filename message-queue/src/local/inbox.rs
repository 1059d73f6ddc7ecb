//! Inboxes within the process. One that overflows is emptied, so nothing from before a gap comes after it.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use nexxus_core::NodeId;
use nexxus_core::message::Message;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::load::Load;
use crate::bounds::{INBOX_BYTES_MAX, INBOX_MESSAGES_MAX};
use crate::{Inbox, Mail, Result};

#[derive(Default)]
pub(super) struct Inboxes(Mutex<HashMap<NodeId, Weak<Tray>>>);

#[derive(Default)]
struct Tray {
    contents: Mutex<Contents>,
    arrived: Notify,
}

#[derive(Default)]
struct Contents {
    has_gap: bool,
    messages: Vec<Message>,
    load: Load,
}

pub(super) struct LocalInbox(Arc<Tray>);

impl Inboxes {
    pub fn open(&self, node: &NodeId) -> LocalInbox {
        let tray = Arc::default();
        let mut trays = self.0.lock();
        trays.retain(|_, tray| tray.strong_count() > 0);
        trays.insert(node.clone(), Arc::downgrade(&tray));
        LocalInbox(tray)
    }

    pub fn send(&self, node: &NodeId, message: Message) {
        let tray = self.0.lock().get(node).and_then(Weak::upgrade);
        if let Some(tray) = tray {
            tray.put(message);
        }
    }

    pub fn broadcast(&self, message: &Message) {
        self.0.lock().values().filter_map(Weak::upgrade).for_each(|tray| tray.put(message.clone()));
    }
}

impl Tray {
    fn put(&self, message: Message) {
        let load = Load::of(&message);
        let mut contents = self.contents.lock();
        if contents.load.messages >= INBOX_MESSAGES_MAX || contents.load.bytes >= INBOX_BYTES_MAX {
            *contents = Contents { has_gap: true, ..Contents::default() };
        }
        contents.messages.push(message);
        contents.load += load;
        drop(contents);
        self.arrived.notify_one();
    }

    fn take(&self) -> Option<Mail> {
        let mut contents = self.contents.lock();
        if std::mem::take(&mut contents.has_gap) {
            return Some(Mail::Gap);
        }
        (!contents.messages.is_empty()).then(|| Mail::Messages(std::mem::take(&mut *contents).messages))
    }
}

#[async_trait]
impl Inbox for LocalInbox {
    async fn next(&mut self) -> Result<Mail> {
        loop {
            if let Some(mail) = self.0.take() {
                return Ok(mail);
            }
            self.0.arrived.notified().await;
        }
    }
}
