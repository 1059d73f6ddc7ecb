//! Puts a client's bytes together into WebSocket messages.
//!
//! tungstenite parses the headers. Its own reader keeps a buffer as large as the largest message for as long as the
//! connection lasts, where this one holds nothing between messages.

use std::io::Cursor;

use bytes::{Buf, BytesMut};
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Control, Data, OpCode};

use crate::hub::Close;

const CONTROL_BYTES_MAX: u64 = 125;
const BROKEN: Close = Close { code: 1002, reason: "this is not a valid WebSocket frame" };
const NOT_UTF8: Close = Close { code: 1007, reason: "a text message must be UTF-8" };
const TOO_LARGE: Close = Close { code: 1009, reason: "the message is too large (max-message-bytes)" };

#[derive(Debug, PartialEq)]
pub(super) enum Message {
    Text(Vec<u8>),
    Binary,
    Ping(Vec<u8>),
    Pong,
    Close,
}

pub(super) struct Incoming {
    bytes: BytesMut,
    /// The fragments so far, and whether they are text.
    partial: Option<(Vec<u8>, bool)>,
    bytes_max: usize,
}

impl Incoming {
    pub fn new(bytes_max: usize) -> Self {
        Self { bytes: BytesMut::new(), partial: None, bytes_max }
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// The next whole message, if its bytes have come.
    pub fn next(&mut self) -> Result<Option<Message>, Close> {
        while let Some((header, payload)) = self.next_frame()? {
            let (message, is_text) = match (header.opcode, self.partial.take()) {
                (OpCode::Control(control), partial) => {
                    self.partial = partial;
                    return Ok(Some(match control {
                        Control::Ping => Message::Ping(payload),
                        Control::Pong => Message::Pong,
                        Control::Close => Message::Close,
                        Control::Reserved(_) => return Err(BROKEN),
                    }));
                }
                (OpCode::Data(kind @ (Data::Text | Data::Binary)), None) => (payload, kind == Data::Text),
                (OpCode::Data(Data::Continue), Some((mut message, is_text))) => {
                    message.extend(payload);
                    (message, is_text)
                }
                (OpCode::Data(_), _) => return Err(BROKEN),
            };
            match (header.is_final, is_text) {
                (false, _) => self.partial = Some((message, is_text)),
                (true, false) => return Ok(Some(Message::Binary)),
                (true, true) if str::from_utf8(&message).is_err() => return Err(NOT_UTF8),
                (true, true) => return Ok(Some(Message::Text(message))),
            }
        }
        Ok(None)
    }

    fn next_frame(&mut self) -> Result<Option<(FrameHeader, Vec<u8>)>, Close> {
        let mut cursor = Cursor::new(&self.bytes[..]);
        let Some((header, length)) = FrameHeader::parse(&mut cursor).map_err(|_| BROKEN)? else {
            return Ok(None);
        };
        let mask = header.mask.filter(|_| !(header.rsv1 || header.rsv2 || header.rsv3)).ok_or(BROKEN)?;
        let so_far = self.partial.as_ref().map_or(0, |(message, _)| message.len());
        match header.opcode {
            OpCode::Control(_) if length > CONTROL_BYTES_MAX || !header.is_final => return Err(BROKEN),
            OpCode::Data(_) if length > (self.bytes_max - so_far) as u64 => return Err(TOO_LARGE),
            _ => {}
        }
        let (start, end) = (cursor.position() as usize, (cursor.position() + length) as usize);
        let Some(masked) = self.bytes.get(start..end) else { return Ok(None) };
        let payload = masked.iter().enumerate().map(|(at, byte)| byte ^ mask[at % 4]).collect();
        self.bytes.advance(end);
        if self.bytes.is_empty() {
            self.bytes = BytesMut::new();
        }
        Ok(Some((header, payload)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(first_byte: u8, payload: &[u8]) -> Vec<u8> {
        let mask = [7, 1, 8, 2];
        let masked = payload.iter().zip(mask.iter().cycle()).map(|(byte, mask)| byte ^ mask);
        [first_byte, 0x80 | payload.len() as u8].into_iter().chain(mask).chain(masked).collect()
    }

    /// Feeds the bytes one at a time.
    fn read(frames: &[Vec<u8>]) -> Result<Vec<Message>, Close> {
        let (mut incoming, mut messages) = (Incoming::new(8), Vec::new());
        for byte in frames.concat() {
            incoming.extend(&[byte]);
            messages.extend(incoming.next()?);
        }
        Ok(messages)
    }

    #[test]
    fn fragments_are_joined_around_a_ping_and_across_a_character() {
        let (start, end) = "aé".as_bytes().split_at(2);
        let messages =
            read(&[frame(0x01, start), frame(0x89, b"hi"), frame(0x80, end), frame(0x82, b"\xff")]);
        let expected = [Message::Ping(b"hi".into()), Message::Text("aé".into()), Message::Binary];
        assert_eq!(messages.unwrap(), expected);
    }

    #[test]
    fn what_breaks_the_rules_gets_its_close_code() {
        let cases = [
            (vec![vec![0x81, 1, b'x']], BROKEN),
            (vec![frame(0xc1, b"x")], BROKEN),
            (vec![frame(0x80, b"x")], BROKEN),
            (vec![frame(0x01, b"x"), frame(0x81, b"y")], BROKEN),
            (vec![frame(0x09, b"")], BROKEN),
            (vec![frame(0x81, b"\xff")], NOT_UTF8),
            (vec![frame(0x01, b"12345"), frame(0x80, b"6789")], TOO_LARGE),
            // Refused on its header, before any of the payload has come.
            (vec![[&[0x81, 0xff][..], &[0xff; 12]].concat()], TOO_LARGE),
        ];
        for (frames, close) in cases {
            assert_eq!(read(&frames), Err(close), "{frames:?}");
        }
    }
}
