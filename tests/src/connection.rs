//! What one connection has received, whichever transport it came over.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use crate::view::{Phase, View};
use crate::{Value, brief};

#[derive(Default)]
pub(crate) struct Connection {
    /// Every frame, in order.
    pub frames: Vec<Arc<Value>>,
    /// The frames that name no channel and that the scenario has not yet taken.
    pub unread: VecDeque<Arc<Value>>,
    pub channels: HashMap<String, Channel>,
    /// The views that requests still waiting for `subscribed` begin with, by `ref`.
    pub asked: HashMap<String, View>,
    /// The answers to the harness's own requests, by `ref`.
    pub replies: HashMap<String, Option<Value>>,
    /// Set when the connection has ended. 1006 means that no code came.
    pub close_code: Option<u16>,
    pub breach: Option<String>,
}

#[derive(Default)]
pub(crate) struct Channel {
    pub view: View,
    pub unread: VecDeque<Arc<Value>>,
}

impl Connection {
    pub fn receive(&mut self, text: &str) {
        if let Err(error) = self.sort(text) {
            self.breach.get_or_insert_with(|| format!("{error:#}, in {}", brief(text)));
        }
    }

    fn sort(&mut self, text: &str) -> Result<()> {
        let frame = Arc::new(serde_json::from_str::<Value>(text).context("a frame is not JSON")?);
        self.frames.push(frame.clone());
        let event = frame["event"].as_str().context("a frame lacks `event`")?;
        let reference = frame["ref"].to_string();
        let channel = || frame["data"]["channel"].as_str().context("a reply lacks `channel`");
        match event {
            "subscribed" => {
                let view = self.asked.remove(&reference).unwrap_or_default();
                self.channels.entry(channel()?.to_owned()).or_default().view = view;
            }
            "unsubscribed" => {
                self.channels.entry(channel()?.to_owned()).or_default().view.phase = Phase::Ended
            }
            _ => {}
        }
        let channels = frame["metadata"]["channels"].as_array().map_or(&[][..], Vec::as_slice);
        let needs_channel = event.starts_with("model_") || event == "snapshot" || event == "gap";
        ensure!(!needs_channel || !channels.is_empty(), "a frame lacks `metadata.channels`");
        if let Some(reply @ None) = self.replies.get_mut(&reference) {
            *reply = Some((*frame).clone());
            if event == "error" {
                return Ok(());
            }
        } else if channels.is_empty() {
            self.unread.push_back(frame.clone());
        }
        for name in channels.iter().map(|name| name.as_str().unwrap_or_default()) {
            let channel =
                self.channels.get_mut(name).context("a frame came for a channel never subscribed to")?;
            if !channel.view.repeats_the_snapshot(&frame) {
                channel.unread.push_back(frame.clone());
            }
            channel.view.apply(name, &frame)?;
        }
        Ok(())
    }

    /// For a failure's message.
    pub fn describe(&self) -> String {
        let last = self.frames.iter().rev().take(8).rev().map(|frame| format!("\n  {}", brief(frame)));
        format!(
            "close code {:?}; the last of {} frames:{}",
            self.close_code,
            self.frames.len(),
            String::from_iter(last)
        )
    }
}
