//! One type per kind of id. `parse` checks what a caller sent; `from` trusts its argument.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{Code, Result};

macro_rules! text_id {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(Arc<str>);

        impl $name {
            /// The id as text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl From<&str> for $name {
            fn from(text: &str) -> Self {
                Self(text.into())
            }
        }

        impl From<String> for $name {
            fn from(text: String) -> Self {
                Self(text.into())
            }
        }

        impl std::ops::Deref for $name {
            type Target = str;
            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl std::borrow::Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&self.0)
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

text_id! {
    /// Names an app.
    AppId,
    /// Names a model within its app.
    ModelName,
    /// Names an object within its model.
    ObjectId,
    /// Names a user within an app.
    UserId,
    /// Names a device, which is one session.
    DeviceId,
    /// Names one open socket or event stream.
    ConnectionId,
    /// Names one running process.
    NodeId,
    /// Names a write from its acceptance to its push.
    WriteId,
    /// Names one life of one model: a model that is removed and added again gets a new topic.
    Topic,
}

impl AppId {
    /// Checks `[a-z][a-z0-9-]{0,39}`.
    pub fn parse(text: &str) -> Result<Self> {
        let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
        if text.len() <= 40 && text.starts_with(|c: char| c.is_ascii_lowercase()) && text.bytes().all(allowed)
        {
            return Ok(text.into());
        }
        let message = format!("an app id is 1 to 40 of a-z, 0-9 and -, starting with a letter; got {text:?}");
        Err(Code::InvalidRequest.error(message).at("id"))
    }
}

impl ObjectId {
    /// Checks for 1 to 128 of `A-Za-z0-9_-.@`, not starting with `.`.
    pub fn parse(text: &str) -> Result<Self> {
        check_id("id", text).map(Self::from)
    }
}

/// Checks the spelling that object ids and user ids share; an error names `field`.
pub(crate) fn check_id<'a>(field: &str, text: &'a str) -> Result<&'a str> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.@".contains(&byte);
    if (1..=128).contains(&text.len()) && !text.starts_with('.') && text.bytes().all(allowed) {
        return Ok(text);
    }
    let message = format!(
        "`{field}` must be 1 to 128 of A-Z, a-z, 0-9 and _-.@, not starting with a dot; got {text:?}"
    );
    Err(Code::InvalidRequest.error(message).at(field))
}

/// Whether `text` can name a model or a field.
pub(crate) fn is_name(text: &str) -> bool {
    text.len() <= 64
        && text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// 128 bits of SHA-256 over `parts`, each with its length, so that no two lists run together.
///
/// Stored ids are derived from this, so its result must never change.
pub fn digest(parts: &[&str]) -> u128 {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    hash.finalize()[..16].iter().fold(0, |sum, byte| sum << 8 | u128::from(*byte))
}
