//! Cuts a stream of bytes into messages. A message that comes whole in one read is never copied.

use anyhow::{Result, anyhow, bail};

use super::excerpt;

const FINAL: u8 = 0x80;
const MASKED: u8 = 0x80;
const TEXT: u8 = 1;
const CLOSE: u8 = 8;
const PING: u8 = 9;
const PONG: u8 = 10;

#[derive(Clone, Copy)]
pub enum Framing {
    WebSocket,
    /// Server-sent events in a chunked HTTP body.
    Events,
}

pub enum Piece<'a> {
    Message(&'a [u8]),
    Ping(&'a [u8]),
}

pub struct Decoder {
    framing: Framing,
    /// The start of a frame or chunk.
    unread: Vec<u8>,
    /// The start of a message that spans several.
    unfinished: Vec<u8>,
}

impl Decoder {
    pub fn new(framing: Framing) -> Self {
        Self { framing, unread: Vec::new(), unfinished: Vec::new() }
    }

    pub fn feed(&mut self, bytes: &[u8], each: &mut impl FnMut(Piece) -> Result<()>) -> Result<()> {
        let mut joined = std::mem::take(&mut self.unread);
        let mut rest = bytes;
        if !joined.is_empty() {
            joined.extend_from_slice(bytes);
            rest = &joined;
        }
        while let Some(length) = match self.framing {
            Framing::WebSocket => self.take_frame(rest, each)?,
            Framing::Events => self.take_chunk(rest, each)?,
        } {
            rest = &rest[length..];
        }
        self.unread = rest.to_vec();
        Ok(())
    }

    fn take_frame(
        &mut self,
        bytes: &[u8],
        each: &mut impl FnMut(Piece) -> Result<()>,
    ) -> Result<Option<usize>> {
        let (start, length) = match *bytes {
            [_, length @ ..126, ..] => (2, usize::from(length)),
            [_, 126, high, low, ..] => (4, usize::from(u16::from_be_bytes([high, low]))),
            [_, 127, 0, 0, 0, 0, a, b, c, d, ..] => (10, u32::from_be_bytes([a, b, c, d]) as usize),
            _ if bytes.len() >= 10 => bail!("a malformed frame came: {}", excerpt(bytes)),
            _ => return Ok(None),
        };
        let Some(payload) = bytes.get(start..start + length) else { return Ok(None) };
        match (bytes[0] & 0x0f, payload) {
            (CLOSE, [high, low, reason @ ..]) => {
                bail!("the server closed with {} {}", u16::from_be_bytes([*high, *low]), excerpt(reason))
            }
            (CLOSE, _) => bail!("the server closed"),
            (PING, _) => each(Piece::Ping(payload))?,
            (PONG, _) => {}
            _ if bytes[0] & FINAL == 0 => self.unfinished.extend_from_slice(payload),
            _ if self.unfinished.is_empty() => each(Piece::Message(payload))?,
            _ => each(Piece::Message(&[&std::mem::take(&mut self.unfinished), payload].concat()))?,
        }
        Ok(Some(start + length))
    }

    fn take_chunk(
        &mut self,
        bytes: &[u8],
        each: &mut impl FnMut(Piece) -> Result<()>,
    ) -> Result<Option<usize>> {
        let Some((chunk, length)) = chunk(bytes)? else { return Ok(None) };
        self.unfinished.extend_from_slice(chunk);
        while let Some(end) = memchr::memmem::find(&self.unfinished, b"\n\n") {
            each(Piece::Message(&self.unfinished[..end]))?;
            self.unfinished.drain(..end + 2);
        }
        Ok(Some(length))
    }
}

/// The HTTP chunk at the start of `bytes` and its length with framing, if all of it is there.
pub fn chunk(bytes: &[u8]) -> Result<Option<(&[u8], usize)>> {
    let size = httparse::parse_chunk_size(bytes).map_err(|_| anyhow!("a malformed chunk came"))?;
    let httparse::Status::Complete((start, size)) = size else { return Ok(None) };
    let end = start + size as usize;
    Ok((bytes.len() >= end + 2).then(|| (&bytes[start..end], end + 2)))
}

/// A text frame as a server sends it.
pub fn text_frame(text: &str) -> Vec<u8> {
    frame(TEXT, text.as_bytes(), false)
}

pub fn client_text_frame(text: &str) -> Vec<u8> {
    frame(TEXT, text.as_bytes(), true)
}

pub fn client_pong_frame(payload: &[u8]) -> Vec<u8> {
    frame(PONG, payload, true)
}

fn frame(opcode: u8, payload: &[u8], is_masked: bool) -> Vec<u8> {
    let mut frame = vec![FINAL | opcode];
    match payload.len() {
        length @ ..126 => frame.push(length as u8),
        length @ ..65_536 => frame.extend([126].into_iter().chain((length as u16).to_be_bytes())),
        length => frame.extend([127].into_iter().chain((length as u64).to_be_bytes())),
    }
    if is_masked {
        frame[1] |= MASKED;
        // A mask of zeros leaves the payload as it is.
        frame.extend([0; 4]);
    }
    frame.extend_from_slice(payload);
    frame
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(framing: Framing, stream: &[u8], expected: &[&str]) {
        for read_size in [1, 2, 3, 7, 200, stream.len()] {
            let (mut decoder, mut messages) = (Decoder::new(framing), Vec::new());
            let mut keep = |piece: Piece| {
                messages.push(match piece {
                    Piece::Message(text) => String::from_utf8(text.to_vec())?,
                    Piece::Ping(_) => "(ping)".to_owned(),
                });
                Ok(())
            };
            stream.chunks(read_size).for_each(|read| decoder.feed(read, &mut keep).unwrap());
            assert_eq!(messages, expected, "in reads of {read_size}");
        }
    }

    #[test]
    fn frames_are_found_however_the_stream_is_cut() {
        let (medium, long) = ("m".repeat(126), "l".repeat(65_536));
        let fragments_around_a_ping = b"\x01\x02fr\x89\x00\x80\x02ag".to_vec();
        let stream =
            [text_frame("a"), text_frame(&medium), fragments_around_a_ping, text_frame(&long)].concat();
        check(Framing::WebSocket, &stream, &["a", &medium, "(ping)", "frag", &long]);
    }

    #[test]
    fn events_are_found_however_they_are_chunked() {
        check(Framing::Events, b"6\r\ndata:1\r\nc\r\n2\n\ndata:3\n\nd\r\n", &["data:12", "data:3"]);
    }
}
