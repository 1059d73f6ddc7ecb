//! Just enough HTTP, WebSocket and SSE to load a server on loopback.
//!
//! A general client copies and checks each message, and would cost more per delivery than the fastest servers do.

mod framing;
mod http;
mod socket;

pub use self::framing::text_frame;
pub use self::http::{Connection, Request, call};
pub use self::socket::{Sender, Socket};

const EXCERPT_BYTES: usize = 400;

pub fn has(message: &[u8], text: &str) -> bool {
    memchr::memmem::find(message, text.as_bytes()).is_some()
}

/// The start of a message, for an error.
pub fn excerpt(message: &[u8]) -> String {
    String::from_utf8_lossy(&message[..message.len().min(EXCERPT_BYTES)]).into_owned()
}
