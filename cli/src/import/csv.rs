//! Reads CSV as people save it: finds the separator and the header, and passes over blank rows.
//!
//! The `csv` crate would not do here. It cannot say whether a cell was quoted, which decides whether
//! its spaces count, and it reads an unclosed quote as one long cell where rows would vanish unreported.

use std::cmp::Reverse;
use std::io::BufRead;
use std::rc::Rc;

use anyhow::{Context, Result, bail};

use super::row::{Cell, Row, Rows, Scanner, is_line_end};
use crate::formula;
use crate::terminal::counted;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How many rows are looked at to find the header.
const SAMPLE_ROWS: usize = 50;

/// Reads a `--separator` value.
pub fn parse_separator(text: &str) -> Result<u8, String> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if *byte != b'"' && !is_line_end(*byte) => Ok(*byte),
        _ => Err("give one character, or `tab`".to_owned()),
    }
}

struct Record {
    line: u64,
    cells: Vec<String>,
    /// Whether some cell has text after its closing quote.
    misquoted: bool,
}

impl Record {
    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    /// The number of cells up to the last that has a value.
    fn reach(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }
}

/// The next record that is not blank.
fn next_record(scanner: &mut Scanner<impl BufRead>, separator: u8) -> Result<Option<Record>> {
    while scanner.peek()?.is_some() {
        let mut record = Record { line: scanner.start_row(), cells: Vec::new(), misquoted: false };
        loop {
            while scanner.take_if(|byte| matches!(byte, b' ' | b'\t') && byte != separator)?.is_some() {}
            let quoted = if scanner.eat(b'"')? { Some(quoted_text(scanner)?) } else { None };
            let mut rest = Vec::new();
            scanner.take_while(&mut rest, |byte| byte != separator && !is_line_end(byte))?;
            // U+001A is the end-of-file mark that some old programs still write.
            let rest = str::from_utf8(&rest)?.trim_matches(|c: char| c.is_whitespace() || c == '\u{1a}');
            record.misquoted |= quoted.is_some() && !rest.is_empty();
            record.cells.push(quoted.unwrap_or_default() + rest);
            if scanner.take()? != Some(separator) {
                break;
            }
        }
        if record.filled() > 0 {
            return Ok(Some(record));
        }
    }
    Ok(None)
}

fn quoted_text(scanner: &mut Scanner<impl BufRead>) -> Result<String> {
    let (line, mut text) = (scanner.line, Vec::new());
    loop {
        match scanner.take()? {
            None => bail!("the quote that opens on line {line} is never closed"),
            Some(b'"') if !scanner.eat(b'"')? => return Ok(String::from_utf8(text)?),
            Some(byte) => text.push(byte),
        }
    }
}

/// How a CSV file is laid out.
#[derive(Clone, Copy)]
pub struct Layout {
    /// The byte between cells.
    pub separator: u8,
    /// The line of the header.
    pub header_line: u64,
    /// How many rows above the header are passed over.
    pub title_rows: usize,
}

impl Layout {
    /// Works out what `separator` and `header_line` leave open, from the start of a file.
    ///
    /// The header is the row that names the most fields. Where none does, it is the first that is
    /// about as full as the rows below it. A wrong choice shows as unknown columns, before any write.
    pub fn detect(
        head: &str,
        separator: Option<u8>,
        header_line: Option<u64>,
        is_field: impl Fn(&str) -> bool,
    ) -> Result<Self> {
        // Excel takes a first line of `sep=;` as naming the separator.
        let declared = head.trim_start_matches('"').strip_prefix("sep=").and_then(|rest| rest.bytes().next());
        let first_line = header_line.unwrap_or(if declared.is_some() { 2 } else { 1 });
        let candidates = separator.or(declared).map_or(SEPARATORS.to_vec(), |separator| vec![separator]);
        let judge = |separator: u8| {
            let mut scanner = Scanner::new(head.as_bytes());
            let records = std::iter::from_fn(|| next_record(&mut scanner, separator).ok().flatten());
            let sample: Vec<Record> =
                records.filter(|record| record.line >= first_line).take(SAMPLE_ROWS).collect();
            let named = |record: &Record| record.cells.iter().filter(|cell| is_field(cell)).count();
            let alike = |record: &Record| {
                sample.iter().filter(|other| other.cells.len() == record.cells.len()).count()
            };
            let usual_width =
                sample.iter().max_by_key(|record| (alike(record), record.cells.len()))?.cells.len();
            let fullest =
                sample.iter().filter(|record| record.cells.len() == usual_width).map(Record::filled).max()?;
            let fits = |record: &Record| 2 * record.filled() > fullest;
            let choices = sample.iter().enumerate().take(if header_line.is_some() { 1 } else { SAMPLE_ROWS });
            let (title_rows, header) =
                choices.min_by_key(|(_, record)| Reverse((named(record), fits(record))))?;
            let width = header.cells.len();
            let is_sound = !sample.iter().any(|record| record.misquoted);
            let score = (named(header), width > 1, is_sound, alike(header), Reverse(title_rows), width);
            Some((Reverse(score), Self { separator, header_line: header.line, title_rows }))
        };
        let best = candidates.into_iter().filter_map(judge).min_by_key(|(score, _)| *score);
        best.map(|(_, layout)| layout).context("there is no header row; is a quote left open?")
    }
}

/// The rows below a CSV file's header.
pub struct CsvRows<R> {
    scanner: Scanner<R>,
    separator: u8,
    header: Record,
    /// The columns' names. One without a name is called `column N`.
    pub names: Vec<Rc<str>>,
}

impl<R: BufRead> CsvRows<R> {
    /// Reads up to the header.
    pub fn new(reader: R, Layout { separator, header_line, .. }: Layout) -> Result<Self> {
        let mut scanner = Scanner::new(reader);
        let header = loop {
            let record = next_record(&mut scanner, separator)?.context("there is no header row")?;
            if record.line >= header_line {
                break record;
            }
        };
        let name = |(index, name): (usize, &String)| match name.trim() {
            "" => format!("column {}", index + 1).into(),
            name => name.into(),
        };
        let names = header.cells.iter().enumerate().map(name).collect();
        Ok(Self { scanner, separator, header, names })
    }
}

impl<R: BufRead> Rows for CsvRows<R> {
    fn next_row(&mut self) -> Result<Option<Row>> {
        let Some(record) = next_record(&mut self.scanner, self.separator)? else { return Ok(None) };
        let (line, width) = (record.line, self.header.reach());
        let cells = if record.misquoted {
            Err("a cell has text after its closing quote; a quote inside quotes is written twice".to_owned())
        } else if record.cells.len() < width || record.reach() > self.names.len() {
            Err(format!("it has {}, but the header has {width}", counted(record.cells.len() as u64, "cell")))
        } else if record.cells == self.header.cells {
            Err("it repeats the header".to_owned())
        } else {
            let filled = self.names.iter().zip(record.cells).filter(|(_, text)| !text.is_empty());
            Ok(filled
                .map(|(name, text)| (name.clone(), Cell::Text(formula::unguard(&text).to_owned())))
                .collect())
        };
        Ok(Some(Row { line, cells }))
    }
}
