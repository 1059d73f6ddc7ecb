//! The time of day, in the units that the pipeline uses.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

/// Microseconds since 1970.
pub fn now_micros() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as i64)
}

/// Milliseconds since 1970.
pub fn now_millis() -> i64 {
    now_micros() / 1000
}

/// The time as objects spell it.
pub fn now_date() -> Arc<str> {
    nexxus_core::date::from_millis(now_millis()).unwrap_or_default().into()
}
