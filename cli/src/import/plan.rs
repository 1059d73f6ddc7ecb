//! Reads a whole file once, before anything is written, to settle what each column means.
//!
//! Invariant: a fault of the file as a whole, or a doubt about its meaning, stops an import here.
//! What is left to go wrong later belongs to single rows.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};

use super::Reading;
use super::evidence::Evidence;
use super::names::{Names, SERVER_SET, Target, same};
use super::row::{Cell, Cells};
use super::source::Source;
use super::spelling::Spelling;
use crate::schema::{self, Kind, Model, place_at};
use crate::terminal::{counted, excerpt};

/// Far more than a model can have. It bounds the memory that JSON with ever new keys takes.
pub const COLUMNS_MAX: usize = 10_000;

struct Column {
    target: Target,
    /// How many rows have a value in it.
    filled: u64,
    evidence: Evidence,
    spelling: Spelling,
}

/// How to turn a file's rows into objects.
pub struct Plan {
    columns: BTreeMap<String, Column>,
    /// How many rows the file has.
    pub rows: u64,
    /// What the user should know of how the file is read.
    pub remarks: Vec<String>,
}

impl Plan {
    /// Surveys `source` for an import into `model`.
    pub fn new(source: &Source, model: &Model, reading: &Reading) -> Result<Self> {
        let mut plan = Self::survey(source, &Names::new(model, reading))?;
        let mut faults = plan.check_names(source, model, reading)?;
        faults.extend(plan.settle_spellings(source, reading));
        if !faults.is_empty() {
            bail!("{}: {}. Nothing was imported", source.name(), faults.join(". Also, "));
        }
        Ok(plan)
    }

    fn survey(source: &Source, names: &Names) -> Result<Self> {
        let new_column = |name: &str| Column {
            target: names.target(name),
            filled: 0,
            evidence: Evidence::default(),
            spelling: Spelling::default(),
        };
        let mut columns: BTreeMap<_, _> =
            source.header()?.iter().map(|name| (name.to_string(), new_column(name))).collect();
        let mut rows = 0;
        source.read(|row| {
            rows += 1;
            for (name, cell) in row.cells.unwrap_or_default() {
                ensure!(columns.len() < COLUMNS_MAX, "{} has over {COLUMNS_MAX} columns", source.name());
                let column = columns.entry(name.to_string()).or_insert_with(|| new_column(&name));
                column.filled += u64::from(!matches!(cell, Cell::Json(Value::Null)));
                if let (Target::Field(_, kind), Some(text)) = (&column.target, cell.text()) {
                    column.evidence.weigh(row.line, text, *kind);
                }
            }
            Ok(())
        })?;
        Ok(Self { columns, rows, remarks: Vec::new() })
    }

    fn check_names(&mut self, source: &Source, model: &Model, reading: &Reading) -> Result<Vec<String>> {
        let (mut faults, layout) = (Vec::new(), source.layout());
        if let Some(layout) = layout.filter(|layout| layout.title_rows > 0) {
            let (line, above) = (layout.header_line, counted(layout.title_rows as u64, "row"));
            self.remarks.push(format!("The header is on line {line}; passing over {above} above it."));
        }
        for asked in reading.rename.iter().map(|(from, _)| from).chain(&reading.skip) {
            if self.rows > 0 && !self.columns.keys().any(|name| same(name, asked)) {
                faults.push(format!("there is no column {} to rename or skip", excerpt(asked)));
            }
        }
        // Elsewhere a column called `type` or `version` is the user's own data, and must not vanish.
        let is_export = self.columns.contains_key("appId");
        let mut unknown = Vec::new();
        for (name, column) in self.columns.iter_mut().filter(|(_, column)| column.target == Target::Unknown) {
            if column.filled == 0 || (is_export && SERVER_SET.contains(&name.as_str())) {
                column.target = Target::Skipped;
            } else if reading.skip_unknown {
                column.target = Target::Skipped;
                self.remarks.push(format!("Skipping the column {}.", excerpt(name)));
            } else if layout.is_some() || 2 * column.filled > self.rows {
                // A stray key in a few JSON objects is the fault of those rows alone.
                unknown.push(excerpt(name));
            }
        }
        if !unknown.is_empty() {
            let within = if layout.is_none() && self.rows == 1 {
                ", or --within KEY if the rows are in a list"
            } else {
                ""
            };
            faults.push(format!(
                "the model has no field for {}{} (it has {}); pass --rename COLUMN=FIELD, --skip COLUMN or --skip-unknown{within}",
                unknown[..unknown.len().min(20)].join(", "),
                if unknown.len() > 20 { ", …" } else { "" },
                schema::names(&model.fields)
            ));
        }
        let mut taken = BTreeMap::new();
        for name in source.header()? {
            if let Target::Field(path, _) = &self.columns[&*name].target
                && let Some(other) = taken.insert(path, excerpt(&name))
            {
                faults.push(format!("the columns {other} and {} both go to `{path}`", excerpt(&name)));
            }
        }
        for (name, _) in model.fields.iter().filter(|(_, field)| field.required && field.default.is_none()) {
            let is_given = taken.keys().any(|path| path.split('.').next() == Some(name));
            if layout.is_some() && !is_given {
                faults.push(format!("no column goes to the required field `{name}`"));
            }
        }
        Ok(faults)
    }

    fn settle_spellings(&mut self, source: &Source, reading: &Reading) -> Vec<String> {
        let is_plain = source.layout().is_none_or(|layout| layout.separator == b',');
        let mut proved: Vec<_> =
            self.columns.values().filter_map(|column| column.evidence.proved_decimal()).collect();
        proved.dedup();
        let elsewhere = proved.first().copied().filter(|_| proved.len() == 1);
        let mut faults = Vec::new();
        for (name, Column { evidence, spelling, .. }) in &mut self.columns {
            let decimal = reading
                .decimal
                .map_or_else(|| evidence.decimal(elsewhere, is_plain), |given| Ok(Some(given)));
            let order = reading.date_order.map_or_else(|| evidence.order(), |given| Ok(Some(given)));
            let zone = if reading.timezone.is_some() { Ok(()) } else { evidence.needs_no_zone() };
            match (decimal, order, zone) {
                (Ok(decimal), Ok(order), Ok(())) => {
                    *spelling = Spelling { decimal, order, zone: reading.timezone.clone() };
                }
                (decimal, order, zone) => {
                    let doubts = [decimal.err(), order.err(), zone.err()].into_iter().flatten();
                    faults.extend(doubts.map(|doubt| format!("in column {}, {doubt}", excerpt(name))));
                }
            }
        }
        faults
    }

    /// The object that a row stands for, or why it is refused.
    pub fn object(&self, cells: Cells) -> Result<Value, String> {
        let (mut object, mut given) = (json!({}), Vec::<&str>::new());
        for (name, cell) in cells {
            let fault = |cause: &str| format!("{}: {cause}", excerpt(&name));
            let (path, kind, spelling) = match self.columns.get(&*name) {
                Some(Column { target: Target::Field(path, kind), spelling, .. }) => (path, *kind, spelling),
                Some(Column { target: Target::Skipped, .. }) => continue,
                _ => return Err(fault("the model has no such field")),
            };
            let value = spelling.value(cell, kind).map_err(|cause| fault(&cause))?;
            if value.is_null() && kind != Kind::Json {
                continue;
            }
            let place =
                place_at(&mut object, path).filter(|place| place.is_null() && !given.contains(&&**path));
            *place.ok_or_else(|| fault(&format!("`{path}` is given twice")))? = value;
            given.push(path);
        }
        Ok(object)
    }
}
