//! Reads objects from JSON Lines, a JSON array, or JSON objects one after another.
//!
//! Only the objects' boundaries are found here, and `serde_json` parses each. So a file of any size
//! streams, every object has its line, and a bad one does not take the others with it.

use std::io::BufRead;

use anyhow::{Context, Result, bail, ensure};
use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::Value;

use super::row::{Cell, Cells, Row, Rows, Scanner, is_line_end};

/// How the objects of a file are set apart.
#[derive(Clone, Debug, PartialEq)]
pub enum Framing {
    /// One on each line.
    Lines,
    /// One after another, over any number of lines.
    Sequence,
    /// In an array: the whole file, or the value of this key.
    Array(Option<String>),
}

impl Framing {
    /// Tells the framing from the start of a file.
    pub fn detect(head: &str, named_lines: bool) -> Self {
        let first_line = head.trim_start().split(['\r', '\n']).next().unwrap_or_default().trim_end();
        if first_line.starts_with('[') {
            Self::Array(None)
        } else if (named_lines && first_line != "{") || serde_json::from_str::<IgnoredAny>(first_line).is_ok()
        {
            Self::Lines
        } else {
            Self::Sequence
        }
    }
}

/// The objects of a JSON file.
pub struct JsonRows<R> {
    scanner: Scanner<R>,
    framing: Framing,
}

impl<R: BufRead> JsonRows<R> {
    /// Reads up to the first object.
    pub fn new(reader: R, framing: Framing) -> Result<Self> {
        let mut rows = Self { scanner: Scanner::new(reader), framing: framing.clone() };
        if let Framing::Array(key) = framing {
            if let Some(key) = key {
                rows.find_key(&key).with_context(|| format!("cannot find the key `{key}`"))?;
            }
            ensure!(rows.punctuation(b'[')?, "line {} should start a list of objects", rows.scanner.line);
        }
        Ok(rows)
    }

    /// Passes white space, and then takes the next byte if it is this one.
    fn punctuation(&mut self, wanted: u8) -> Result<bool> {
        self.skip_space()?;
        self.scanner.eat(wanted)
    }

    fn skip_space(&mut self) -> Result<Option<u8>> {
        while self.scanner.take_if(|byte| byte.is_ascii_whitespace())?.is_some() {}
        self.scanner.peek()
    }

    fn find_key(&mut self, wanted: &str) -> Result<()> {
        ensure!(self.punctuation(b'{')?, "the file is not one JSON object");
        loop {
            let key: String = serde_json::from_slice(&self.value()?)?;
            ensure!(self.punctuation(b':')?, "a colon is missing on line {}", self.scanner.line);
            if key == wanted {
                return Ok(());
            }
            self.value()?;
            ensure!(self.punctuation(b',')?, "the object ends without it");
        }
    }

    /// The text of the next value, found by counting brackets.
    fn value(&mut self) -> Result<Vec<u8>> {
        let first = self.skip_space()?;
        let (line, mut text) = (self.scanner.start_row(), Vec::new());
        if !matches!(first, Some(b'{' | b'[' | b'"')) {
            self.scanner.take_while(&mut text, |byte| !b",]} \t\r\n".contains(&byte))?;
            ensure!(!text.is_empty(), "a value is missing on line {line}");
            return Ok(text);
        }
        let (mut depth, mut in_string) = (0_usize, false);
        while text.is_empty() || depth > 0 || in_string {
            let Some(byte) = self.scanner.take()? else {
                bail!("the value that starts on line {line} never ends; is the file cut short?")
            };
            text.push(byte);
            match (byte, in_string) {
                (b'"', _) => in_string = !in_string,
                (b'\\', true) => text.extend(self.scanner.take()?),
                (b'{' | b'[', false) => depth += 1,
                (b'}' | b']', false) => depth -= 1,
                _ => {}
            }
        }
        Ok(text)
    }
}

impl<R: BufRead> Rows for JsonRows<R> {
    fn next_row(&mut self) -> Result<Option<Row>> {
        let next = self.skip_space()?;
        let line = self.scanner.start_row();
        let mut text = Vec::new();
        match (&self.framing, next) {
            (Framing::Array(key), Some(b']')) => {
                let is_whole_file = key.is_none();
                self.scanner.take()?;
                let is_over = !is_whole_file || self.skip_space()?.is_none();
                ensure!(is_over, "line {} has more after the end of the list", self.scanner.line);
                return Ok(None);
            }
            (Framing::Array(_), None) => bail!("the list has no closing `]`; is the file cut short?"),
            (Framing::Array(_), _) => {
                text = self.value()?;
                let is_apart = self.punctuation(b',')? || matches!(self.scanner.peek()?, None | Some(b']'));
                ensure!(is_apart, "a comma is missing on line {}", self.scanner.line);
            }
            (_, None) => return Ok(None),
            (Framing::Sequence, _) => text = self.value()?,
            (Framing::Lines, _) => self.scanner.take_while(&mut text, |byte| !is_line_end(byte))?,
        }
        let cells = serde_json::from_slice(&text).map(|Members(cells)| cells).map_err(|error| {
            // The parser's own position counts from the start of this row, not of the file.
            let (cause, at) = (error.to_string(), line + error.line().saturating_sub(1) as u64);
            let cause = cause.rsplit_once(" at line ").map_or(&*cause, |(cause, _)| cause);
            format!(
                "it is not a JSON object: {cause}{}",
                if at == line { String::new() } else { format!(" on line {at}") }
            )
        });
        Ok(Some(Row { line, cells }))
    }
}

/// An object's members as written, so that a key given twice is noticed.
struct Members(Cells);

impl<'de> Deserialize<'de> for Members {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = map.next_entry::<String, Value>()? {
            self.0.push((name.into(), Cell::Json(value)));
        }
        Ok(self)
    }
}
