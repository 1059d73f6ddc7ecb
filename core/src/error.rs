//! The one error that callers see, on REST, in receipts and in frames.

use serde::{Deserialize, Serialize};

/// A result whose error can be shown to the caller.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The stable name of a kind of failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Code {
    /// The request is not of the expected shape.
    InvalidRequest,
    /// An app definition is wrong.
    InvalidApp,
    /// An object does not fit its schema.
    InvalidObject,
    /// A patch is malformed or does not fit its object.
    InvalidPatch,
    /// A filter is malformed or does not fit its model.
    InvalidFilter,
    /// A query's sort, limit or cursor is wrong.
    InvalidQuery,
    /// A count or a nesting depth is past its limit.
    LimitExceeded,
    /// The token or key is missing or wrong, or its session has ended.
    Unauthorized,
    /// The token has expired and should be refreshed.
    TokenExpired,
    /// An access rule refuses the caller.
    Forbidden,
    /// There is no such thing, or the caller may not see it.
    NotFound,
    /// The id or name is taken.
    AlreadyExists,
    /// The request does not fit the present state.
    Conflict,
    /// An idempotency key was used before for another request.
    IdempotencyConflict,
    /// The object is not at the version that the write asked for.
    VersionMismatch,
    /// A size in bytes is past its limit.
    TooLarge,
    /// The caller must slow down.
    RateLimited,
    /// A fault of the server.
    Internal,
    /// A service is away or full; try again.
    Unavailable,
}

impl Code {
    /// The HTTP status that goes with this code.
    pub fn status(self) -> u16 {
        match self {
            Self::InvalidRequest
            | Self::InvalidApp
            | Self::InvalidObject
            | Self::InvalidPatch
            | Self::InvalidFilter
            | Self::InvalidQuery
            | Self::LimitExceeded => 400,
            Self::Unauthorized | Self::TokenExpired => 401,
            Self::Forbidden => 403,
            Self::NotFound => 404,
            Self::AlreadyExists | Self::Conflict | Self::IdempotencyConflict => 409,
            Self::VersionMismatch => 412,
            Self::TooLarge => 413,
            Self::RateLimited => 429,
            Self::Internal => 500,
            Self::Unavailable => 503,
        }
    }

    /// An error of this kind.
    pub fn error(self, message: impl Into<String>) -> Error {
        Error {
            code: self,
            message: shorten(message.into(), 1024),
            field: None,
            limit: None,
            retry_after_seconds: None,
        }
    }
}

/// What went wrong, in words that are safe to show to the caller.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Error {
    /// The kind of failure.
    pub code: Code,
    /// The cause, for people.
    pub message: String,
    /// The dotted path of the field at fault.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    /// The setting whose limit was passed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limit: Option<String>,
    /// What to put in `Retry-After`.
    #[serde(skip)]
    pub retry_after_seconds: Option<u32>,
}

impl Error {
    /// Names the field at fault.
    pub fn at(mut self, field: impl Into<String>) -> Self {
        self.field = Some(shorten(field.into(), 512));
        self
    }

    /// Names the setting whose limit was passed.
    pub fn past(mut self, setting: &str) -> Self {
        self.limit = Some(setting.to_owned());
        self
    }

    /// Says how long the caller should wait.
    pub fn retry_after(mut self, seconds: u32) -> Self {
        self.retry_after_seconds = Some(seconds);
        self
    }
}

/// Errors quote what the caller sent, and are stored in receipts, so their size needs a bound.
fn shorten(mut text: String, bytes_max: usize) -> String {
    if text.len() > bytes_max {
        text.truncate(text.floor_char_boundary(bytes_max));
        text.push('…');
    }
    text
}

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
