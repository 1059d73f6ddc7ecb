//! Proposes a model for a file: for each column, the narrowest type that loses nothing of any value.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::date::{Order, Written};
use super::names::{Names, SERVER_SET, Target, field_name};
use super::number::{self, Decimal};
use super::plan::COLUMNS_MAX;
use super::row::Cell;
use super::source::Source;
use crate::schema::{Field, Kind, Model};
use crate::terminal::excerpt;

/// The server's limit on a string that filters may use.
const FILTERABLE_BYTES_MAX: usize = 2048;

/// What a column's values, or an array's elements, have in common so far.
#[derive(Default)]
struct Shape {
    kind: Option<Kind>,
    /// Whether some text is too long for a filter, or has a NUL.
    unfilterable: bool,
    items: Option<Box<Shape>>,
}

impl Shape {
    /// `fallback` is the type that holds anything in this format.
    fn widen(&mut self, kind: Kind, fallback: Kind) {
        self.kind = Some(match (self.kind.unwrap_or(kind), kind) {
            (old, new) if old == new => new,
            (Kind::Integer | Kind::Number, Kind::Integer | Kind::Number) => Kind::Number,
            (Kind::Date | Kind::String, Kind::Date | Kind::String) => Kind::String,
            _ => fallback,
        });
    }

    fn take_text(&mut self, text: &str, kind: Kind, fallback: Kind) {
        self.unfilterable |= text.len() > FILTERABLE_BYTES_MAX || text.contains('\0');
        self.widen(kind, fallback);
    }

    fn take_json(&mut self, value: &Value, is_item: bool) {
        let kind = match value {
            Value::Null if !is_item => return,
            Value::String(text) => {
                let kind = if !is_item && is_date(text) { Kind::Date } else { Kind::String };
                return self.take_text(text, kind, Kind::Json);
            }
            Value::Bool(_) => Kind::Boolean,
            Value::Number(number) if number.is_f64() => Kind::Number,
            Value::Number(number) if number.as_f64().is_some_and(number::is_integer) => Kind::Integer,
            Value::Array(items) if !is_item => {
                items.iter().for_each(|item| self.items.get_or_insert_default().take_json(item, true));
                Kind::Array
            }
            _ => Kind::Json,
        };
        self.widen(kind, Kind::Json);
    }

    fn field(self) -> Field {
        let kind = self.kind.unwrap_or(Kind::String);
        let mut items = self.items.filter(|_| kind == Kind::Array).map(|items| Box::new(items.field()));
        let filterable = match &mut items {
            // On an array, it is the field that is marked, not its items.
            Some(items) => std::mem::take(&mut items.filterable),
            None => !self.unfilterable && !matches!(kind, Kind::Json | Kind::Array),
        };
        Field { kind, filterable, items, ..Field::default() }
    }
}

fn is_date(text: &str) -> bool {
    text.len() < 64 && Written::read(text, Order::Dmy).or_else(|| Written::read(text, Order::Mdy)).is_some()
}

fn kind_of_text(text: &str, decimal: Option<Decimal>) -> Kind {
    // Postal codes, phone numbers and long serial numbers would not survive as numbers.
    let is_code = matches!(text.as_bytes(), [b'0', b'0'..=b'9' | b'E' | b'e', ..] | [b'+', ..]);
    let marks = decimal.map_or([Decimal::Point, Decimal::Comma], |decimal| [decimal; 2]);
    let numbers: Vec<f64> = marks.into_iter().filter_map(|mark| number::read(text, mark)).collect();
    match numbers.first() {
        Some(_) if is_code => Kind::String,
        Some(first) if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-') => {
            if number::is_integer(*first) { Kind::Integer } else { Kind::String }
        }
        Some(_) => Kind::Number,
        None if ["true", "false"].iter().any(|word| text.eq_ignore_ascii_case(word)) => Kind::Boolean,
        None if is_date(text) => Kind::Date,
        None => Kind::String,
    }
}

/// A model that holds every value of `source`. `names` must know only the system fields.
pub fn model(source: &Source, names: &Names, decimal: Option<Decimal>) -> Result<Model> {
    let header = source.header()?;
    // A column with neither name nor values is only a stray separator.
    let named = header.iter().enumerate().filter(|(index, name)| ***name != format!("column {}", index + 1));
    let mut shapes: BTreeMap<_, _> = named.map(|(_, name)| (name.clone(), Shape::default())).collect();
    source.read(|row| {
        for (name, cell) in row.cells.unwrap_or_default() {
            ensure!(shapes.len() < COLUMNS_MAX, "{} has over {COLUMNS_MAX} columns", source.name());
            let shape = shapes.entry(name).or_default();
            match cell {
                Cell::Text(text) => shape.take_text(&text, kind_of_text(&text, decimal), Kind::String),
                Cell::Json(value) => shape.take_json(&value, false),
            }
        }
        Ok(())
    })?;
    let (mut model, is_export) = (Model::default(), shapes.contains_key("appId"));
    for (column, shape) in shapes {
        if names.target(&column) != Target::Unknown || (is_export && SERVER_SET.contains(&&*column)) {
            continue;
        }
        let fix = "give it one with --rename COLUMN=FIELD";
        let name = names.renamed(&column).map(str::to_owned).or_else(|| field_name(&column));
        let name =
            name.with_context(|| format!("the column {} cannot be a field's name; {fix}", excerpt(&column)))?;
        let is_new = model.fields.insert(name.clone(), shape.field()).is_none();
        ensure!(is_new, "the column {} would share the name `{name}` with another; {fix}", excerpt(&column));
    }
    ensure!(!model.fields.is_empty(), "{} has no columns to make fields of", source.name());
    Ok(model)
}
