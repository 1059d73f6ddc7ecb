//! Frames that are ready to send, encoded once and shared by every connection that gets them.
//!
//! They are kept with their WebSocket headers, so that the busiest transport writes them as they are.

use std::cell::RefCell;
use std::sync::Arc;

use nexxus_core::{Event, frame};
use serde::Serialize;
use serde_json::Value;

use crate::Payload;

/// A chunk is cut at the first frame that takes it past this size.
pub(crate) const CHUNK_BYTES: usize = 256 << 10;
const FINAL_TEXT: u8 = 0x81;
const FINAL_BINARY: u8 = 0x82;
const EVENT_PREFIX: &str = r#"{"event":""#;

/// One or more whole frames of one channel, or of none.
#[derive(Clone)]
pub(crate) struct Chunk(Arc<Inner>);

struct Inner {
    wire: Vec<u8>,
    frames: usize,
    channel: Option<Arc<str>>,
    /// The chunk as it was, if `wire` is what a worker has made of it.
    source: Option<Chunk>,
}

/// One frame of a chunk.
pub(crate) struct Frame<'a> {
    pub event: &'a str,
    pub json: &'a str,
    /// What to send in its place, and whether that is text.
    pub formatted: Option<(&'a [u8], bool)>,
}

impl Chunk {
    /// A frame that belongs to no channel.
    pub fn plain(event: &'static str, data: impl Serialize, reference: Option<&Value>) -> Self {
        Self::single(None, |out| frame::plain(out, event, data, reference))
    }

    /// The one frame that `encode` writes.
    pub fn single(channel: Option<&Arc<str>>, encode: impl FnOnce(&mut Vec<u8>) -> &'static str) -> Self {
        let mut wire = Vec::new();
        append(&mut wire, encode);
        Self(Arc::new(Inner { wire, frames: 1, channel: channel.cloned(), source: None }))
    }

    /// A frame for each of `events`.
    pub fn of_events(name: &Arc<str>, channel: frame::Channel<'_>, events: &[Event]) -> Vec<Self> {
        let (mut chunks, mut wire, mut frames) = (Vec::with_capacity(1), Vec::new(), 0);
        for (at, event) in events.iter().enumerate() {
            append(&mut wire, |out| frame::event(out, channel, event));
            frames += 1;
            if wire.len() >= CHUNK_BYTES || at + 1 == events.len() {
                let (wire, frames) = (std::mem::take(&mut wire), std::mem::take(&mut frames));
                chunks.push(Self(Arc::new(Inner {
                    wire,
                    frames,
                    channel: Some(name.clone()),
                    source: None,
                })));
            }
        }
        chunks
    }

    /// A WebSocket control frame, which only that transport may make.
    pub fn control(opcode: u8, payload: &[u8]) -> Self {
        let wire = [&[0x80 | opcode, payload.len() as u8], payload].concat();
        Self(Arc::new(Inner { wire, frames: 0, channel: None, source: None }))
    }

    /// The frames as they go over a WebSocket.
    pub fn wire(&self) -> &[u8] {
        &self.0.wire
    }

    pub fn channel(&self) -> Option<&Arc<str>> {
        self.0.channel.as_ref()
    }

    /// This chunk with one of `payloads` in place of each frame.
    pub fn formatted(self, payloads: &[Payload]) -> Self {
        let mut wire = Vec::new();
        for payload in payloads {
            match payload {
                Payload::Text(text) => put(&mut wire, FINAL_TEXT, text.as_bytes()),
                Payload::Binary(bytes) => put(&mut wire, FINAL_BINARY, bytes),
            }
        }
        let channel = self.0.channel.clone();
        Self(Arc::new(Inner { wire, frames: payloads.len(), channel, source: Some(self) }))
    }

    pub fn frames(&self) -> impl Iterator<Item = Frame<'_>> {
        let mut formatted = self.0.source.as_ref().map(|_| self.payloads());
        self.0.source.as_ref().unwrap_or(self).payloads().map(move |(json, _)| {
            let json = str::from_utf8(json).expect("frames are JSON text");
            let event = json[EVENT_PREFIX.len()..].split('"').next().unwrap_or_default();
            Frame { event, json, formatted: formatted.as_mut().and_then(Iterator::next) }
        })
    }

    /// Each with whether it is text.
    fn payloads(&self) -> impl Iterator<Item = (&[u8], bool)> {
        let mut rest = self.wire();
        (0..self.0.frames).map(move |_| {
            let (header, length) = match rest[1] {
                126 => (4, &rest[2..4]),
                127 => (10, &rest[2..10]),
                _ => (2, &rest[1..2]),
            };
            let is_text = rest[0] == FINAL_TEXT;
            let payload;
            (payload, rest) =
                rest[header..].split_at(length.iter().fold(0, |sum, byte| sum << 8 | usize::from(*byte)));
            (payload, is_text)
        })
    }
}

fn append(wire: &mut Vec<u8>, encode: impl FnOnce(&mut Vec<u8>) -> &'static str) {
    thread_local! {
        // The header's size depends on the frame's, so the frame is written aside first.
        static JSON: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    }
    JSON.with_borrow_mut(|json| {
        json.clear();
        encode(json);
        put(wire, FINAL_TEXT, json);
    });
}

fn put(wire: &mut Vec<u8>, kind: u8, payload: &[u8]) {
    wire.reserve(payload.len() + 10);
    wire.push(kind);
    match u16::try_from(payload.len()) {
        Ok(short @ ..126) => wire.push(short as u8),
        Ok(medium) => wire.extend([126].into_iter().chain(medium.to_be_bytes())),
        Err(_) => wire.extend([127].into_iter().chain((payload.len() as u64).to_be_bytes())),
    }
    wire.extend_from_slice(payload);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_of_any_size_reads_back() {
        for length in (90..110).chain(65_500..65_520) {
            let text = "x".repeat(length);
            let chunk = Chunk::plain("pong", &text, None);
            let frames: Vec<_> = chunk.frames().map(|frame| (frame.event, frame.json.to_owned())).collect();
            assert_eq!(frames, [("pong", format!(r#"{{"event":"pong","data":"{text}"}}"#))]);
        }
    }
}
