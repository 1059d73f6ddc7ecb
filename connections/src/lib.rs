//! Connections that heal, shared by the queue and store adapters. Not a public API.

mod redial;
#[cfg(feature = "redis")]
mod redis_link;

pub use redial::Redial;
#[cfg(feature = "redis")]
pub use redis_link::{Lua, RedisLink};
