//! Turns a cell into the value that its field takes, by the spelling that its column is known to use.

use jiff::tz::TimeZone;
use serde_json::Value;

use super::date::{Order, Written};
use super::number::{self, Decimal};
use super::row::Cell;
use crate::schema::Kind;
use crate::terminal::excerpt;

/// A smaller number may as well be epoch seconds, a spreadsheet's day count or a date such as 20260304.
const EPOCH_MILLIS_MIN: f64 = 1e11;

/// How a column writes numbers and dates, as far as that is settled.
#[derive(Clone, Default)]
pub struct Spelling {
    /// Its decimal mark.
    pub decimal: Option<Decimal>,
    /// Its order of day and month.
    pub order: Option<Order>,
    /// The zone of its times that have no offset.
    pub zone: Option<TimeZone>,
}

impl Spelling {
    /// The value of `cell` for a field of this type, or what is wrong with it.
    pub fn value(&self, cell: Cell, kind: Kind) -> Result<Value, String> {
        let text = match (cell, kind) {
            (Cell::Json(Value::String(text)), Kind::Number | Kind::Integer | Kind::Boolean | Kind::Date) => {
                text
            }
            (Cell::Json(Value::Number(number)), Kind::Date) => number.to_string(),
            // A fraction has lost its spelling by now, so it is left for the server to refuse.
            (Cell::Json(Value::Number(number)), Kind::String) if !number.is_f64() => number.to_string(),
            (Cell::Json(value), _) => return Ok(value),
            (Cell::Text(text), _) => text,
        };
        let value = match kind {
            Kind::String => return Ok(text.into()),
            Kind::Json | Kind::Array | Kind::Object => {
                serde_json::from_str(&text).map_err(|_| "is not JSON, such as [\"a\", \"b\"] or {\"a\": 1}")
            }
            _ if text.trim().is_empty() => Ok(Value::Null),
            Kind::Number | Kind::Integer => self.number(&text, kind),
            Kind::Boolean => boolean(&text),
            Kind::Date => self.date(&text),
        };
        value.map_err(|cause| format!("{} {cause}", excerpt(&text)))
    }

    fn number(&self, text: &str, kind: Kind) -> Result<Value, &'static str> {
        match number::read(text, self.decimal.unwrap_or(Decimal::Point)) {
            Some(number) if kind == Kind::Number || number::is_integer(number) => Ok(number::to_json(number)),
            Some(_) => Err("is not a whole number within ±(2^53−1)"),
            None if number::read(text, Decimal::Point).or(number::read(text, Decimal::Comma)).is_some() => {
                Err("does not use this column's decimal mark")
            }
            None => Err("is not a number; if it means no value, name it with --null"),
        }
    }

    fn date(&self, text: &str) -> Result<Value, &'static str> {
        if let Ok(number) = text.trim().parse::<f64>() {
            let is_millis = number::is_integer(number) && number.abs() >= EPOCH_MILLIS_MIN;
            let cause = "could count days, seconds or milliseconds; write the date as YYYY-MM-DD";
            return is_millis.then(|| number::to_json(number)).ok_or(cause);
        }
        match Written::read(text, self.order.unwrap_or(Order::Dmy)) {
            Some(written) => written.instant(self.zone.as_ref()).map(Value::from),
            None if Written::read(text, Order::Dmy).or(Written::read(text, Order::Mdy)).is_some() => {
                Err("does not have day and month in this column's order")
            }
            None => Err("is not a date with a four-digit year, such as 2026-03-04 or 2026-03-04T09:30:00Z"),
        }
    }
}

fn boolean(text: &str) -> Result<Value, &'static str> {
    match &*text.trim().to_lowercase() {
        "true" | "t" | "yes" | "y" | "1" => Ok(true.into()),
        "false" | "f" | "no" | "n" | "0" => Ok(false.into()),
        _ => Err("is not true or false"),
    }
}
