//! Reads numbers as people write them, with a decimal point or comma and grouped thousands.

use serde_json::Value;

const INTEGER_MAX: f64 = 9_007_199_254_740_991.0;

/// What comes between a number's whole part and its fraction.
#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq)]
pub enum Decimal {
    /// As in 1,234.5
    Point,
    /// As in 1.234,5
    Comma,
}

/// The number that `text` is, given its decimal mark.
pub fn read(text: &str, decimal: Decimal) -> Option<f64> {
    let (mark, grouper) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    let text = text.trim();
    let (sign, text) = match text.strip_prefix(['-', '\u{2212}']) {
        Some(rest) => ("-", rest),
        None => ("", text.strip_prefix('+').unwrap_or(text)),
    };
    let (text, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = text.split_once(mark).unwrap_or((text, ""));
    let groups: Vec<&str> = whole.split([grouper, ' ', '\u{a0}', '\u{202f}', '\'', '’']).collect();
    if let [first, middle @ .., last] = &groups[..] {
        // Groups of two come before the last in India: 12,34,567.
        let is_grouped = (1..=3).contains(&first.len())
            && !first.starts_with('0')
            && last.len() == 3
            && [2, 3]
                .iter()
                .any(|size| first.len() <= *size && middle.iter().all(|group| group.len() == *size));
        if !is_grouped {
            return None;
        }
    }
    let whole = groups.concat();
    if !whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    format!("{sign}{whole}.{fraction}e{exponent}").parse().ok().filter(|number: &f64| number.is_finite())
}

/// Whether an `integer` field can hold this number.
pub fn is_integer(number: f64) -> bool {
    number.fract() == 0.0 && number.abs() <= INTEGER_MAX
}

/// The number as JSON, without a needless `.0`.
pub fn to_json(number: f64) -> Value {
    if is_integer(number) { Value::from(number as i64) } else { number.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mark_gives_its_own_reading_or_none() {
        let cases = [
            ("12", Some(12.0), Some(12.0)),
            ("1,234", Some(1234.0), Some(1.234)),
            ("0,234", None, Some(0.234)),
            ("1234.567", Some(1234.567), None),
            ("\u{2212}1\u{a0}234,5", None, Some(-1234.5)),
            ("1.234.567", None, Some(1_234_567.0)),
            ("12,34,567.5", Some(1_234_567.5), None),
            ("1.5E+03", Some(1500.0), None),
            (".5", Some(0.5), None),
        ];
        for (text, point, comma) in cases {
            assert_eq!((read(text, Decimal::Point), read(text, Decimal::Comma)), (point, comma), "{text}");
        }
        for text in ["", ".", "-", "e5", "NaN", "inf", "1e999", "5%", "1 2", "1,2,3", "--1"] {
            assert_eq!((read(text, Decimal::Point), read(text, Decimal::Comma)), (None, None), "{text}");
        }
    }
}
