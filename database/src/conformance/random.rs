//! Seeded objects, filters and sorts, drawn from the values on which databases tend to differ.

use fastrand::Rng;
use nexxus_core::filter::Test;
use nexxus_core::{Collection, Column, Filter, Head, Kind, Object, Scalar, Sort};
use serde_json::{Value, json};

/// U+FF5E comes before U+1F600 by code point, and after it in UTF-16.
const TEXTS: &[&str] = &[
    "",
    " ",
    "a",
    "a ",
    "A",
    "aa",
    "ab",
    "a%",
    "a_",
    "a*",
    "a?",
    "b",
    "10",
    "9",
    "1.0",
    "true",
    "NULL",
    "null",
    "\"",
    "\\",
    "'",
    "{a,b}",
    "\n",
    "\u{1}",
    "é",
    "e\u{301}",
    "Émile",
    "émile",
    "Юлия",
    "юлия",
    "\u{D7FF}",
    "\u{D7FF}x",
    "\u{E000}",
    "\u{FF5E}",
    "\u{FFFF}",
    "\u{1F600}",
    "a\u{10FFFF}",
    "a\u{10FFFF}b",
    "\u{10FFFF}",
    "\u{10FFFF}\u{10FFFF}",
];
const NUMBERS: &[f64] = &[
    0.0,
    -0.0,
    1.0,
    -1.0,
    1.5,
    -1.5,
    0.1,
    0.3,
    0.30000000000000004,
    1e-7,
    5e-324,
    -5e-324,
    16_777_217.0,
    1e21,
    1e300,
    f64::MAX,
    f64::MIN,
];
const INTEGERS: &[i64] =
    &[0, 1, -1, 2, 9, 10, 1 << 24, (1 << 24) + 1, 1 << 31, (1 << 53) - 2, (1 << 53) - 1, 1 - (1 << 53)];
const DATES: &[&str] = &[
    "0000-01-01T00:00:00.000Z",
    "1969-12-31T23:59:59.999Z",
    "2030-01-01T00:00:00.000Z",
    "2030-01-01T00:00:00.001Z",
    "9999-12-31T23:59:59.999Z",
];
const SYSTEM_COLUMNS: usize = 4;
/// How many ids there are.
pub(super) const IDS: usize = 600;

/// A column of every kind, plain and as an array, after those that every model has.
pub(super) fn columns() -> Vec<Column> {
    let kinds = [
        ("text", Kind::String),
        ("number", Kind::Number),
        ("integer", Kind::Integer),
        ("flag", Kind::Boolean),
        ("date", Kind::Date),
    ];
    let own =
        kinds.map(|(name, kind)| [Column::new(name, kind), Column::array(&format!("lists.{name}"), kind)]);
    let system =
        [Column::user_id(), Column::new("createdAt", Kind::Date), Column::new("updatedAt", Kind::Date)];
    system.into_iter().chain(own.into_iter().flatten()).collect()
}

pub(super) fn id(number: usize) -> String {
    format!("{}{number}", ["a", "B", "_", "-", "a.", "@", ""][number % 7])
}

pub(super) struct Random<'a> {
    pub rng: Rng,
    pub collection: &'a Collection,
}

impl Random<'_> {
    pub fn object(&mut self, id: &str) -> Object {
        let mut head = Head::new(self.collection, id.into(), 1, self.pick(DATES).into());
        head.updated_at = self.pick(DATES).into();
        head.user_id = self.rng.bool().then(|| self.pick(&TEXTS[2..6]).into());
        let mut fields = json!({});
        for column in &self.collection.columns[SYSTEM_COLUMNS..] {
            let value = match self.rng.u8(..20) {
                0..4 => continue,
                // Left by a field that had another type, it counts as absent.
                4 if column.kind == Kind::Boolean => json!("true"),
                4 => json!(true),
                _ if column.array => (0..self.rng.u8(..4)).map(|_| self.value(column.kind)).collect(),
                _ => self.value(column.kind),
            };
            *column.path.split('.').fold(&mut fields, |parent, name| &mut parent[name]) = value;
        }
        Object::new(head, fields.as_object().cloned().unwrap_or_default())
    }

    pub fn filter(&mut self, depth: usize) -> Filter {
        let shape = if depth == 0 { 0 } else { self.rng.u8(..10) };
        let count = self.rng.usize(2..4);
        match shape {
            0..3 => self.test(),
            3..6 => Filter::all((0..count).map(|_| self.filter(depth - 1))),
            6..8 => Filter::any((0..count).map(|_| self.filter(depth - 1))),
            _ => self.filter(depth - 1).negated(),
        }
    }

    pub fn test(&mut self) -> Filter {
        let column = self.column();
        self.test_on(column)
    }

    pub fn test_on(&mut self, column: Column) -> Filter {
        let has_order = !column.array && column.kind != Kind::Boolean;
        let test = match (self.rng.u8(..if has_order { 11 } else { 5 }), self.scalar(&column)) {
            (0, _) => Test::Exists,
            (1 | 2, _) => {
                let values = (0..self.rng.u8(..6)).map(|_| self.scalar(&column)).collect();
                return Filter::one_of(column, values);
            }
            (5, value) => Test::Gt(value),
            (6, value) => Test::Gte(value),
            (7, value) => Test::Lt(value),
            (8, value) => Test::Lte(value),
            (9.., Scalar::Text(text)) if column.kind == Kind::String => {
                let length = if self.rng.bool() { usize::MAX } else { self.rng.usize(..3) };
                Test::Prefix(text.chars().take(length).collect::<String>().into())
            }
            (_, value) => Test::Eq(value),
        };
        Filter::Test(column, test)
    }

    pub fn sort(&mut self, keys_max: usize) -> Sort {
        let mut keys: Vec<(Column, bool)> = Vec::new();
        for _ in 0..self.rng.usize(..=keys_max) {
            let column = self.column();
            if !column.array && keys.iter().all(|(earlier, _)| *earlier != column) {
                keys.push((column, self.rng.bool()));
            }
        }
        Sort::new(keys)
    }

    pub fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.rng.usize(..options.len())].clone()
    }

    fn column(&mut self) -> Column {
        self.pick(&self.collection.columns)
    }

    fn scalar(&mut self, column: &Column) -> Scalar {
        let value =
            if *column == Column::id() { json!(id(self.rng.usize(..IDS))) } else { self.value(column.kind) };
        serde_json::from_value(value).expect("the value is a scalar")
    }

    fn value(&mut self, kind: Kind) -> Value {
        match kind {
            Kind::Boolean => json!(self.rng.bool()),
            Kind::Number if self.rng.u8(..8) == 0 => {
                json!(self.rng.f64() * 10f64.powi(self.rng.i32(-300..300)))
            }
            Kind::Number => json!(self.pick(NUMBERS)),
            Kind::Integer => json!(self.pick(INTEGERS)),
            Kind::Date => json!(self.pick(DATES)),
            _ => json!(self.pick(TEXTS)),
        }
    }
}
