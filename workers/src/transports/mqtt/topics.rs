//! What each topic asks for, and which topics a client has for each channel.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use foldhash::HashMap;
use nexxus_core::{Code, Limits, Result, json};
use serde_json::{Value, json};

/// The topic of the frames that belong to no other.
pub(super) const EVENTS: &str = "events";

/// The `data` of the `subscribe` that `topic` stands for.
pub(super) fn query_of(topic: &str, limits: &Limits) -> Result<Value> {
    let invalid = |message: &str| Code::InvalidQuery.error(message).at("topic");
    if topic.contains(['+', '#']) {
        return Err(invalid("a topic has no wildcards; `model/{type}` is every object of a model"));
    }
    match topic.splitn(4, '/').collect::<Vec<_>>()[..] {
        ["model", model] => Ok(json!({ "model": model })),
        ["model", model, id] => Ok(json!({ "model": model, "modelId": id })),
        ["query", encoded] => {
            let query = URL_SAFE_NO_PAD.decode(encoded.trim_end_matches('='));
            json::parse(&query.map_err(|_| invalid("what follows `query/` must be base64url"))?, limits)
        }
        _ => Err(invalid("a topic is `model/{type}`, `model/{type}/{id}`, `query/{base64url}` or `events`")),
    }
}

/// One client's topics. Several may spell one query.
#[derive(Default)]
pub(super) struct Topics {
    pub has_events: bool,
    channels: HashMap<Arc<str>, Arc<str>>,
    by_channel: HashMap<Arc<str>, Vec<Arc<str>>>,
}

impl Topics {
    pub fn check_room(&self, topic: &str, limits: &Limits) -> Result<()> {
        if self.channels.len() < limits.max_subscriptions || self.channels.contains_key(topic) {
            return Ok(());
        }
        let message = format!("a connection has at most {} subscriptions", limits.max_subscriptions);
        Err(Code::LimitExceeded.error(message).past("max-subscriptions"))
    }

    pub fn of(&self, channel: &str) -> &[Arc<str>] {
        self.by_channel.get(channel).map_or(&[], Vec::as_slice)
    }

    pub fn add(&mut self, topic: &str, channel: Arc<str>) {
        self.remove(topic);
        let topic: Arc<str> = topic.into();
        self.by_channel.entry(channel.clone()).or_default().push(topic.clone());
        self.channels.insert(topic, channel);
    }

    /// Gives the channel that the topic had.
    pub fn remove(&mut self, topic: &str) -> Option<Arc<str>> {
        let channel = self.channels.remove(topic)?;
        let topics = self.by_channel.get_mut(&channel)?;
        topics.retain(|other| **other != *topic);
        if topics.is_empty() {
            self.by_channel.remove(&channel);
        }
        Some(channel)
    }

    /// Forgets a channel that the hub has ended.
    pub fn end(&mut self, channel: &str) {
        for topic in self.by_channel.remove(channel).unwrap_or_default() {
            self.channels.remove(&topic);
        }
    }
}
