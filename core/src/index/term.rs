//! Reduces a filter to terms that a hash table can look up.
//!
//! Invariant: an object that matches the filter satisfies at least one of its terms. A term may leave
//! conditions out, which only adds candidates.

use crate::filter::Test;
use crate::{Column, Datum, Filter, Kind, Scalar};

/// An `$and` of lists multiplies them out only up to here, or to a few times its values.
const PRODUCT_MAX: usize = 64;
/// Each prefix length in use costs a look-up per change.
const PREFIX_BYTES_MAX: usize = 64;

/// How one column of a term is compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Mode {
    /// The whole value is equal.
    Equal,
    /// The first so many bytes are equal.
    Prefix(usize),
    /// The first so many bytes are equal, and the [`rank`] of the rest lies in a span.
    Span(usize),
}

#[derive(Clone, Copy)]
pub(super) struct Part<'a> {
    pub column: &'a Column,
    pub mode: Mode,
    /// The value whose whole or start must be equal.
    pub value: Datum<'a>,
    /// For [`Mode::Span`], the lowest and highest rank.
    pub span: (u64, u64),
}

/// Conditions that all hold. With none, every object is a candidate.
pub(super) type Term<'a> = Vec<Part<'a>>;

pub(super) fn terms(filter: &Filter) -> Vec<Term<'_>> {
    match filter {
        Filter::Test(column, test) => {
            let exact = |mode, value| vec![Part { column, mode, value, span: (0, 0) }];
            match test {
                Test::Eq(value) => vec![exact(Mode::Equal, value.datum())],
                Test::In(values) => values.iter().map(|value| exact(Mode::Equal, value.datum())).collect(),
                Test::Prefix(text) => {
                    vec![exact(Mode::Prefix(text.len().min(PREFIX_BYTES_MAX)), Datum::Text(text))]
                }
                _ => vec![span(column, std::slice::from_ref(filter)).into_iter().collect()],
            }
        }
        Filter::Not(_) => vec![Term::new()],
        Filter::Or(parts) => {
            let options: Vec<Term<'_>> = parts.iter().flat_map(terms).collect();
            if options.iter().any(Vec::is_empty) { vec![Term::new()] } else { options }
        }
        Filter::And(parts) => {
            let factor = |part| match part {
                // Both ends of a range are looked for among the siblings.
                &Filter::Test(ref column, Test::Gt(_) | Test::Gte(_) | Test::Lt(_) | Test::Lte(_)) => {
                    vec![span(column, parts).into_iter().collect()]
                }
                other => terms(other),
            };
            let mut factors: Vec<Vec<Term<'_>>> = parts.iter().map(factor).collect();
            // A long list names a field with many values, which is the selective kind; it must not be left out.
            factors.sort_by_key(|factor| std::cmp::Reverse(factor.len()));
            // The bound goes by the values: one that went by the factors would grow again with each level.
            let product_max = PRODUCT_MAX.max(4 * values(filter)).max(factors.first().map_or(0, Vec::len));
            factors.iter().fold(vec![Term::new()], |product, factor| {
                if product.len() * factor.len() > product_max {
                    return product;
                }
                product.iter().flat_map(|left| factor.iter().map(|right| joined(left, right))).collect()
            })
        }
    }
}

fn values(filter: &Filter) -> usize {
    match filter {
        Filter::Test(_, Test::In(values)) => values.len(),
        Filter::Test(..) | Filter::Not(_) => 1,
        Filter::And(parts) | Filter::Or(parts) => parts.iter().map(values).sum(),
    }
}

/// Both terms at once, within what a look-up can do: one part per column, one span and one array.
fn joined<'a>(left: &Term<'a>, right: &Term<'a>) -> Term<'a> {
    let mut term = left.clone();
    for part in right {
        let is_span = |part: &Part<'_>| matches!(part.mode, Mode::Span(_));
        let clashes = |held: &Part<'_>| {
            held.column == part.column
                || (held.column.array && part.column.array)
                || (is_span(held) && is_span(part))
        };
        match term.iter().position(clashes) {
            None => term.push(*part),
            Some(at) if is_span(&term[at]) && is_span(part) && width(part) < width(&term[at]) => {
                term.remove(at);
                term = joined(&term, &vec![*part]);
            }
            Some(_) => {}
        }
    }
    term
}

/// A guess at how many objects pass one part, for choosing between parts.
pub(super) fn width(part: &Part<'_>) -> u64 {
    match (part.mode, part.span) {
        (Mode::Span(_), (0, _) | (_, u64::MAX)) => u64::MAX,
        (Mode::Span(_), (low, high)) => high.saturating_sub(low),
        _ if part.column.kind == Kind::Boolean => u64::MAX - 1,
        _ => 0,
    }
}

/// The span that the range tests on `column` among `siblings` allow; `None` if there are none.
fn span<'a>(column: &'a Column, siblings: &'a [Filter]) -> Option<Part<'a>> {
    let (mut low, mut high): (Option<&Scalar>, Option<&Scalar>) = (None, None);
    let (mut low_is_out, mut high_is_out) = (false, false);
    for sibling in siblings {
        match sibling {
            Filter::Test(on, test @ (Test::Gt(bound) | Test::Gte(bound)))
                if on == column && low.is_none_or(|low| bound > low) =>
            {
                (low, low_is_out) = (Some(bound), matches!(test, Test::Gt(_)));
            }
            Filter::Test(on, test @ (Test::Lt(bound) | Test::Lte(bound)))
                if on == column && high.is_none_or(|high| bound < high) =>
            {
                (high, high_is_out) = (Some(bound), matches!(test, Test::Lt(_)));
            }
            _ => {}
        }
    }
    let value = low.or(high)?.datum();
    // Every string between two others starts with what those two share.
    let shared = match (column.kind, low, high) {
        (Kind::String, Some(Scalar::Text(low)), Some(Scalar::Text(high))) => {
            low.bytes().zip(high.bytes()).take_while(|(a, b)| a == b).count().min(PREFIX_BYTES_MAX)
        }
        _ => 0,
    };
    // Strings can share a rank, so their bounds stay closed.
    let step = |is_out: bool| u64::from(is_out && column.kind != Kind::String);
    let low = low.map_or(0, |low| rank(low.datum(), column.kind, shared).saturating_add(step(low_is_out)));
    let high = high
        .map_or(u64::MAX, |high| rank(high.datum(), column.kind, shared).saturating_sub(step(high_is_out)));
    Some(Part { column, mode: Mode::Span(shared), value, span: (low, high.max(low)) })
}

/// Maps values to numbers such that a larger value never gets a smaller number. Strings start after `skip` bytes.
pub(super) fn rank(value: Datum<'_>, kind: Kind, skip: usize) -> u64 {
    match value {
        Datum::Bool(flag) => u64::from(flag),
        Datum::Number(number) if kind == Kind::Integer => (number as i64).cast_unsigned() ^ (1 << 63),
        Datum::Number(number) if number < 0.0 => !number.to_bits(),
        Datum::Number(number) => number.to_bits() | (1 << 63),
        Datum::Text(date) if kind == Kind::Date => date
            .bytes()
            .filter(u8::is_ascii_digit)
            .take(17)
            .fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0')),
        Datum::Text(text) => (skip..skip + 8)
            .fold(0, |sum, at| sum << 8 | u64::from(text.as_bytes().get(at).copied().unwrap_or(0))),
    }
}
