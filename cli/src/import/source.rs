//! A file of any supported format, as rows that can be read more than once.

use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};

use super::Reading;
use super::csv::{CsvRows, Layout};
use super::json::{Framing, JsonRows};
use super::names::{Names, Target};
use super::row::{Cell, Row, Rows};
use super::text::Text;
use crate::export::Format;
use crate::files;

enum Form {
    Csv(Layout),
    Json(Framing),
}

/// A file whose encoding and layout are known.
pub struct Source {
    text: Text,
    form: Form,
    nulls: Vec<String>,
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
        Ok(Self { text, form, nulls: reading.null.clone() })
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
        while let Some(mut row) = rows.next_row().with_context(name)? {
            if let Ok(cells) = &mut row.cells {
                cells.retain(|(_, cell)| !is_null(cell));
            }
            take(row)?;
        }
        Ok(())
    }
}
