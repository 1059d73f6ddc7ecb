//! What the CSV and JSON readers have in common: rows of named cells, and bytes that know their line.

use std::io::BufRead;
use std::rc::Rc;

use anyhow::{Result, ensure};
use serde_json::Value;

/// Sixteen times the default limit on an object. It stops an unclosed quote from filling the memory.
const ROW_BYTES_MAX: usize = 16 << 20;

/// One value of a row.
#[derive(Debug)]
pub enum Cell {
    /// From a CSV file, where only the field's type says what the text means.
    Text(String),
    /// From a JSON file.
    Json(Value),
}

impl Cell {
    /// Its text, unless it is JSON other than a string.
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            Self::Json(value) => value.as_str(),
        }
    }
}

/// The cells that have a value, under the names that the file gives them.
pub type Cells = Vec<(Rc<str>, Cell)>;

/// One object-to-be.
pub struct Row {
    /// The line on which it starts.
    pub line: u64,
    /// Its cells, or why this row alone cannot be read.
    pub cells: Result<Cells, String>,
}

/// Reads a file's rows. An error is a fault after which the following rows cannot be told apart.
pub trait Rows {
    /// The next row, if there is one.
    fn next_row(&mut self) -> Result<Option<Row>>;
}

/// Bytes of UTF-8 text, with the number of the line that comes next.
pub struct Scanner<R> {
    reader: R,
    /// Counted from 1, with LF, CRLF and CR as line ends.
    pub line: u64,
    row_line: u64,
    row_bytes: usize,
}

impl<R: BufRead> Scanner<R> {
    /// Starts on line 1.
    pub fn new(reader: R) -> Self {
        Self { reader, line: 1, row_line: 1, row_bytes: 0 }
    }

    /// Marks the start of a row, whose size is bounded, and gives its line.
    pub fn start_row(&mut self) -> u64 {
        (self.row_line, self.row_bytes) = (self.line, 0);
        self.line
    }

    /// The next byte, which stays to be taken.
    pub fn peek(&mut self) -> Result<Option<u8>> {
        Ok(self.reader.fill_buf()?.first().copied())
    }

    /// Takes the next byte if it is `wanted`.
    pub fn take_if(&mut self, wanted: impl Fn(u8) -> bool) -> Result<Option<u8>> {
        let Some(byte) = self.peek()?.filter(|byte| wanted(*byte)) else { return Ok(None) };
        self.reader.consume(1);
        self.row_bytes += 1;
        ensure!(
            self.row_bytes <= ROW_BYTES_MAX,
            "the row on line {} is over {} MiB; is a quote or bracket left open?",
            self.row_line,
            ROW_BYTES_MAX >> 20
        );
        if byte == b'\n' || (byte == b'\r' && self.peek()? != Some(b'\n')) {
            self.line += 1;
        }
        Ok(Some(byte))
    }

    /// Takes the next byte.
    pub fn take(&mut self) -> Result<Option<u8>> {
        self.take_if(|_| true)
    }

    /// Takes the next byte if it is this one.
    pub fn eat(&mut self, wanted: u8) -> Result<bool> {
        Ok(self.take_if(|byte| byte == wanted)?.is_some())
    }

    /// Takes bytes while they are `wanted`, adding them to `text`.
    pub fn take_while(&mut self, text: &mut Vec<u8>, wanted: impl Fn(u8) -> bool) -> Result<()> {
        while let Some(byte) = self.take_if(&wanted)? {
            text.push(byte);
        }
        Ok(())
    }
}

/// Whether this byte ends a line.
pub fn is_line_end(byte: u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}
