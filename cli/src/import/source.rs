//! A file of any supported format, as rows that can be read more than once.

use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};

use super::Reading;
use super::csv::{CsvRows, Layout};
use super::json::{Framing, JsonRows};
use super::names::{Names, Target};
use super::number::{self, Decimal};
use super::row::{Cell, Row, Rows};
use super::text::Text;
use crate::export::Format;
use crate::files;
use crate::terminal::excerpt;

/// What spreadsheets call a row of sums, in the commonest languages.
const TOTAL_LABELS: [&str; 10] =
    ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal", "итого", "合計"];

/// What to do with a last row that is labelled as a total. It may as well be a firm of that name.
#[derive(clap::ValueEnum, Clone, Copy, Debug)]
pub enum TotalRow {
    /// Leave it out
    Skip,
    /// Import it like any other
    Keep,
}

/// The label, if the row is one of [`TOTAL_LABELS`] followed by numbers alone.
fn total_label(row: &Row) -> Option<&str> {
    let mut texts = row.cells.as_ref().ok()?.iter().filter_map(|(_, cell)| cell.text()).peekable();
    let label = texts.next()?;
    let is_number =
        |text| number::read(text, Decimal::Point).or(number::read(text, Decimal::Comma)).is_some();
    let is_label = TOTAL_LABELS.contains(&label.trim_end_matches(':').to_lowercase().as_str());
    (is_label && texts.peek().is_some() && texts.all(is_number)).then_some(label)
}

enum Form {
    Csv(Layout),
    Json(Framing),
}

/// A file whose encoding and layout are known.
pub struct Source {
    text: Text,
    form: Form,
    nulls: Vec<String>,
    total_row: Option<TotalRow>,
}

impl Source {
    /// Opens a file. The content tells the format, except that a `.csv` or `.tsv` name is believed.
    pub fn open(path: &Path, reading: &Reading, names: &Names) -> Result<Self> {
        let text = Text::open(path, reading.encoding)?;
        let head = text.head()?;
        ensure!(!head.trim().is_empty(), "{} is empty", text.name);
        let format = reading.format.or(Format::of(path));
        let is_csv = format.map_or_else(
            || files::extension(path) == "tsv" || !head.trim_start().starts_with(['[', '{']),
            |format| format == Format::Csv,
        );
        let form = if is_csv {
            let is_field =
                |name: &str| names.target(name) != Target::Unknown || names.renamed(name).is_some();
            let layout = Layout::detect(&head, reading.separator, reading.header_line, is_field);
            Form::Csv(layout.with_context(|| text.name.clone())?)
        } else if reading.within.is_some() {
            Form::Json(Framing::Array(reading.within.clone()))
        } else {
            Form::Json(Framing::detect(&head, format == Some(Format::Jsonl)))
        };
        Ok(Self { text, form, nulls: reading.null.clone(), total_row: reading.total_row })
    }

    /// What to call the file in messages.
    pub fn name(&self) -> &str {
        &self.text.name
    }

    /// The layout, if this is CSV.
    pub fn layout(&self) -> Option<Layout> {
        if let Form::Csv(layout) = self.form { Some(layout) } else { None }
    }

    /// The names in the header. JSON has none.
    pub fn header(&self) -> Result<Vec<Rc<str>>> {
        self.layout().map_or(Ok(Vec::new()), |layout| Ok(CsvRows::new(self.text.reader()?, layout)?.names))
    }

    /// Hands every row to `take`, without the cells that `--null` names.
    pub fn read(&self, mut take: impl FnMut(Row) -> Result<()>) -> Result<()> {
        let (reader, name) = (self.text.reader()?, || self.text.name.clone());
        let mut rows: Box<dyn Rows> = match &self.form {
            Form::Csv(layout) => Box::new(CsvRows::new(reader, *layout).with_context(name)?),
            Form::Json(framing) => Box::new(JsonRows::new(reader, framing.clone()).with_context(name)?),
        };
        let is_null =
            |cell: &Cell| cell.text().is_some_and(|text| self.nulls.iter().any(|null| null == text));
        let mut next = rows.next_row().with_context(name)?;
        while let Some(mut row) = next {
            next = rows.next_row().with_context(name)?;
            let may_be_total = next.is_none() && self.layout().is_some();
            match (may_be_total.then(|| total_label(&row)).flatten(), self.total_row) {
                (None, _) | (_, Some(TotalRow::Keep)) => {}
                (_, Some(TotalRow::Skip)) => break,
                (Some(label), None) => bail!(
                    "{}:{}: the last row, {}, may be a sum and not data; pass --total-row skip or keep",
                    name(),
                    row.line,
                    excerpt(label)
                ),
            }
            if let Ok(cells) = &mut row.cells {
                cells.retain(|(_, cell)| !is_null(cell));
            }
            take(row)?;
        }
        Ok(())
    }
}
