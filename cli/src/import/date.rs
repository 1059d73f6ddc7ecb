//! Reads dates as people write them. The order of day and month, and the time zone, are never assumed.

use std::path::Path;

use jiff::SignedDuration;
use jiff::civil::{Date, DateTime, Time};
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// Which comes first in a date such as 03/04/2026.
#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq)]
pub enum Order {
    /// Day, month, year
    Dmy,
    /// Month, day, year
    Mdy,
}

/// Reads a `--timezone` value: `UTC`, an offset, or a name from the system's zone files.
pub fn parse_zone(name: &str) -> Result<TimeZone, String> {
    let from_system = || {
        let folder = std::env::var_os("TZDIR").unwrap_or_else(|| "/usr/share/zoneinfo".into());
        let is_name = name.split('/').all(|part| part.starts_with(|c: char| c.is_ascii_alphabetic()));
        TimeZone::tzif(name, &std::fs::read(is_name.then(|| Path::new(&folder).join(name))?).ok()?).ok()
    };
    let zone = offset(&name.to_lowercase()).map(TimeZone::fixed).or_else(from_system);
    zone.ok_or_else(|| "give UTC, an offset such as +02:00, or a zone such as Europe/Oslo".to_owned())
}

/// What a text says of an instant.
#[derive(Clone, Copy, PartialEq)]
pub struct Written {
    local: DateTime,
    offset: Option<Offset>,
}

impl Written {
    /// Reads `text`. `order` matters only where both day and month are numbers before the year.
    pub fn read(text: &str, order: Order) -> Option<Self> {
        let text = text.trim().to_lowercase();
        let Some(colon) = text.find(':') else {
            // As on the wire, a date with no time is midnight UTC.
            return Some(Self {
                local: day(&text, order)?.to_datetime(Time::midnight()),
                offset: Some(Offset::UTC),
            });
        };
        let (date, time) = text.split_at(text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len());
        let (time, offset) = clock(time)?;
        Some(Self { local: day(date.trim_end_matches('t'), order)?.to_datetime(time), offset })
    }

    /// Whether it has a time of day but no offset.
    pub fn needs_zone(&self) -> bool {
        self.offset.is_none()
    }

    /// The instant in RFC 3339, or why there is not exactly one.
    pub fn instant(&self, zone: Option<&TimeZone>) -> Result<String, &'static str> {
        let offset = match (self.offset, zone.map(|zone| zone.to_ambiguous_timestamp(self.local).offset())) {
            (Some(offset), _) | (_, Some(AmbiguousOffset::Unambiguous { offset })) => offset,
            (_, Some(_)) => return Err("happens twice or never, as the clocks change; give it an offset"),
            (_, None) => return Err("has no time zone; pass --timezone"),
        };
        let utc = self.local.checked_sub(SignedDuration::from_secs(offset.seconds().into()));
        utc.map(|utc| format!("{utc:.3}Z")).map_err(|_| "is after the year 9999")
    }
}

fn digits<T: std::str::FromStr>(text: &str, lengths: std::ops::RangeInclusive<usize>) -> Option<T> {
    let fits = lengths.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit());
    text.parse().ok().filter(|_| fits)
}

fn position(names: &[&str], word: &str) -> Option<usize> {
    names.iter().position(|name| word.len() >= 3 && name.starts_with(word))
}

/// A year needs all four digits, since its century would be a guess.
fn day(text: &str, order: Order) -> Option<Date> {
    let words = text.split(|c: char| c.is_whitespace() || "-/.,".contains(c));
    let words: Vec<&str> =
        words.filter(|word| !word.is_empty() && position(&WEEKDAYS, word).is_none()).collect();
    let named = |word| position(&MONTHS, word).map(|index| index as i8 + 1);
    let (year, month, day) = match words[..] {
        [a, b, c] if digits::<i16>(a, 4..=4).is_some() => (a, b, c),
        [a, b, c] if named(a).is_some() || (named(b).is_none() && order == Order::Mdy) => (c, a, b),
        [a, b, c] => (c, b, a),
        _ => return None,
    };
    Date::new(digits(year, 4..=4)?, named(month).or(digits(month, 1..=2))?, digits(day, 1..=2)?).ok()
}

/// Reads `9:05`, `09:05:30.25`, `9:05 pm` and the like, with any offset after it.
fn clock(text: &str) -> Option<(Time, Option<Offset>)> {
    let end = text.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(text.len());
    let (clock, rest) = (&text[..end], text[end..].trim_start());
    let (clock, fraction) = clock.split_once(['.', ',']).map_or((clock, None), |(a, b)| (a, Some(b)));
    let (hour, minute, second) = match clock.split(':').collect::<Vec<_>>()[..] {
        [hour, minute] if fraction.is_none() => (hour, minute, "00"),
        [hour, minute, second] => (hour, minute, second),
        _ => return None,
    };
    let hour: i8 = digits(hour, 1..=2)?;
    let (hour, rest) = match rest.split_at_checked(2) {
        Some(("am", rest)) if (1..=12).contains(&hour) => (hour % 12, rest.trim_start()),
        Some(("pm", rest)) if (1..=12).contains(&hour) => (hour % 12 + 12, rest.trim_start()),
        _ => (hour, rest),
    };
    let nanos = digits(&format!("{:0<9}", fraction.unwrap_or_default()), 9..=9)?;
    let time = Time::new(hour, digits(minute, 2..=2)?, digits(second, 2..=2)?, nanos).ok()?;
    Some((time, if rest.is_empty() { None } else { Some(offset(rest)?) }))
}

/// Abbreviations such as CST are left out: each stands for several zones.
fn offset(text: &str) -> Option<Offset> {
    if matches!(text, "z" | "utc" | "gmt") {
        return Some(Offset::UTC);
    }
    let (sign, size) = match text.trim_start_matches("utc").trim_start_matches("gmt").split_at_checked(1)? {
        ("+", size) => (1, size),
        ("-", size) => (-1, size),
        _ => return None,
    };
    let joined = || size.split_at_checked(2).filter(|_| size.len() == 4);
    let (hours, minutes) = size.split_once(':').or_else(joined).unwrap_or((size, "00"));
    let (hours, minutes): (i32, i32) = (digits(hours, 1..=2)?, digits(minutes, 2..=2)?);
    Offset::from_seconds(sign * (hours * 3600 + minutes * 60)).ok().filter(|_| hours < 24 && minutes < 60)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn instant(text: &str, zone: &TimeZone) -> Option<Result<String, &'static str>> {
        Written::read(text, Order::Dmy).map(|written| written.instant(Some(zone)))
    }

    #[test]
    fn common_spellings_give_their_instant() {
        let zone = parse_zone("+02:00").unwrap();
        let cases = [
            ("2026-03-04", "2026-03-04T00:00:00.000Z"),
            ("04.03.2026", "2026-03-04T00:00:00.000Z"),
            ("4-Oct-2026", "2026-10-04T00:00:00.000Z"),
            ("March 4, 2026 12:05 AM", "2026-03-03T22:05:00.000Z"),
            ("2026/03/04 13:05", "2026-03-04T11:05:00.000Z"),
            ("2026-03-04T13:05:06.123456-05:30", "2026-03-04T18:35:06.123Z"),
            ("Wed, 04 Mar 2026 13:05:06 GMT", "2026-03-04T13:05:06.000Z"),
            ("9999-12-31T23:59:59.999Z", "9999-12-31T23:59:59.999Z"),
        ];
        for (text, expected) in cases {
            assert_eq!(instant(text, &zone), Some(Ok(expected.to_owned())), "{text}");
        }
        for text in ["04/03/26", "2026-02-30", "2026-03", "13:05", "2026-03-04 13:05 CST", "2026-03-04 25:00"]
        {
            assert_eq!(instant(text, &zone), None, "{text}");
        }
    }

    #[test]
    fn a_time_that_happens_twice_is_refused() {
        let oslo = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        assert_eq!(instant("2026-07-01 12:00", &oslo), Some(Ok("2026-07-01T10:00:00.000Z".to_owned())));
        assert!(instant("2026-10-25 02:30", &oslo).unwrap().unwrap_err().contains("twice"));
    }
}
