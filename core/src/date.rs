//! Dates have one spelling, `2030-01-01T00:00:00.000Z`, in which text order is time order.

use std::ops::RangeInclusive;

use jiff::SignedDuration;
use jiff::civil::{DateTime, Time};
use jiff::fmt::temporal::Pieces;

const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);

/// The years 0000 to 9999. Outside them the spelling would change length.
const MILLIS: RangeInclusive<i64> = -62_167_219_200_000..=253_402_300_799_999;

/// Spells a time given in milliseconds since 1970; `None` outside the years 0000 to 9999.
pub fn from_millis(millis: i64) -> Option<String> {
    // Civil arithmetic, because timestamps end a day short of 9999-12-31, which people use for "never".
    let time =
        EPOCH.checked_add(SignedDuration::from_millis(MILLIS.contains(&millis).then_some(millis)?)).ok()?;
    Some(format!("{time:.3}Z"))
}

/// Reads RFC 3339 with any offset, or `YYYY-MM-DD` as midnight UTC, into milliseconds since 1970.
pub fn to_millis(text: &str) -> Option<i64> {
    // The parser also takes `20300101`, which could as well be a number in quotes.
    if text.as_bytes().get(4) != Some(&b'-') {
        return None;
    }
    let pieces = Pieces::parse(text).ok()?;
    let (time, offset_seconds) = match pieces.time() {
        Some(time) => (time, pieces.to_numeric_offset()?.seconds()),
        // A day in a named zone does not start at midnight UTC.
        None if pieces.time_zone_annotation().is_some() => return None,
        None => (Time::midnight(), 0),
    };
    let nanos = pieces.date().to_datetime(time).duration_since(EPOCH).as_nanos();
    Some(i64::try_from(nanos.div_euclid(1_000_000)).ok()? - i64::from(offset_seconds) * 1000)
}
