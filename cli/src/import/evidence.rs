//! Settles how a column spells numbers and dates from what all its values show.
//!
//! `25/12/2026` proves that the day comes first, and `1,5` that the comma is the decimal mark.
//! If a value can be read in two ways and nothing proves one, or both are proved, the user must say.

use super::date::{Order, Written};
use super::number::{self, Decimal};
use crate::schema::Kind;
use crate::terminal::excerpt;

/// A value and its line.
type Example = Option<(u64, String)>;

fn keep_first(example: &mut Example, line: u64, text: &str) {
    example.get_or_insert_with(|| (line, excerpt(text)));
}

/// The evidence on a choice between two readings.
#[derive(Clone, Default)]
struct Choice {
    /// For each reading, a value that only it can read.
    proofs: [Example; 2],
    /// A value on which they differ.
    doubt: Example,
}

impl Choice {
    fn weigh<T: PartialEq>(&mut self, line: u64, text: &str, readings: &[Option<T>; 2]) {
        match readings {
            [Some(_), None] => keep_first(&mut self.proofs[0], line, text),
            [None, Some(_)] => keep_first(&mut self.proofs[1], line, text),
            [a, b] if a != b => keep_first(&mut self.doubt, line, text),
            _ => {}
        }
    }

    /// The reading that is proved, if any is needed. `question` says what the two readings are.
    fn settle<T: Copy>(&self, readings: [T; 2], question: &str) -> Result<Option<T>, String> {
        match (&self.proofs, &self.doubt) {
            ([Some((line, text)), Some((other_line, other))], _) => {
                Err(format!("{text} on line {line} and {other} on line {other_line} disagree {question}"))
            }
            ([Some(_), None], _) => Ok(Some(readings[0])),
            ([None, Some(_)], _) => Ok(Some(readings[1])),
            (_, Some((line, text))) => Err(format!("{text} on line {line} leaves doubt {question}")),
            (_, None) => Ok(None),
        }
    }
}

/// What one column's values show.
#[derive(Default)]
pub struct Evidence {
    decimal: Choice,
    /// Whether some number has a comma in it.
    has_commas: bool,
    order: Choice,
    zoneless: Example,
}

const DECIMALS: [Decimal; 2] = [Decimal::Point, Decimal::Comma];
const ORDERS: [Order; 2] = [Order::Dmy, Order::Mdy];

impl Evidence {
    /// Takes in one value of a field of this type.
    pub fn weigh(&mut self, line: u64, text: &str, kind: Kind) {
        match kind {
            Kind::Number | Kind::Integer if text.contains(['.', ',']) => {
                let readings = DECIMALS.map(|decimal| number::read(text, decimal));
                self.has_commas |= text.contains(',') && readings != [None, None];
                self.decimal.weigh(line, text, &readings);
            }
            Kind::Date => {
                let readings = ORDERS.map(|order| Written::read(text, order));
                if readings.iter().flatten().any(Written::needs_zone) {
                    keep_first(&mut self.zoneless, line, text);
                }
                self.order.weigh(line, text, &readings);
            }
            _ => {}
        }
    }

    /// The decimal mark that this column proves.
    pub fn proved_decimal(&self) -> Option<Decimal> {
        self.decimal.settle(DECIMALS, "").ok().flatten()
    }

    /// The column's decimal mark. `elsewhere` is the one that the file's other columns agree on.
    ///
    /// Spreadsheets that write decimal commas do not separate with commas. So in a file that does
    /// (`is_plain`), or in JSON, a column whose numbers have only points has decimal points.
    pub fn decimal(&self, elsewhere: Option<Decimal>, is_plain: bool) -> Result<Option<Decimal>, String> {
        let question = "about the decimal mark; pass --decimal point or --decimal comma";
        let fallback = elsewhere.or((is_plain && !self.has_commas).then_some(Decimal::Point));
        match self.decimal.settle(DECIMALS, question) {
            Err(_) if fallback.is_some() && self.decimal.proofs == [None, None] => Ok(fallback),
            settled => settled,
        }
    }

    /// The column's order of day and month.
    pub fn order(&self) -> Result<Option<Order>, String> {
        self.order.settle(ORDERS, "about whether the day or the month is first; pass --date-order dmy or mdy")
    }

    /// Fails if some time needs a zone.
    pub fn needs_no_zone(&self) -> Result<(), String> {
        self.zoneless.as_ref().map_or(Ok(()), |(line, text)| {
            Err(format!("{text} on line {line} has no time zone; pass --timezone with UTC, +02:00, Europe/Oslo or the like"))
        })
    }
}
