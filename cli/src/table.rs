//! Lays objects out as aligned lines of text.

use serde_json::Value;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use crate::schema::value_at;
use crate::terminal::plain;

const GAP: &str = "  ";
/// A column is narrowed no further; those that still don't fit are cut off at the right.
const WIDTH_MIN: usize = 8;
/// No screen is wider, so the rest of a long value need not be measured.
const CELL_CHARS_MAX: usize = 1024;

/// The width of the terminal that standard output is, if it is one.
pub fn screen_width() -> Option<usize> {
    let is_terminal = std::io::IsTerminal::is_terminal(&std::io::stdout());
    is_terminal.then(|| screen_size().0)
}

/// The terminal's columns and rows.
pub fn screen_size() -> (usize, usize) {
    let size = crossterm::terminal::size().ok().filter(|(columns, rows)| *columns > 0 && *rows > 0);
    size.map_or((80, 24), |(columns, rows)| (columns.into(), rows.into()))
}

/// A header line, then a line for each object, none wider than `width`.
pub fn lines<'a>(
    columns: &[impl AsRef<str>],
    objects: impl IntoIterator<Item = &'a Value>,
    width: Option<usize>,
) -> Vec<String> {
    let mut rows: Vec<Vec<String>> = vec![columns.iter().map(|name| plain(name.as_ref())).collect()];
    let mut is_numeric = vec![false; columns.len()];
    for object in objects {
        let cells = columns.iter().zip(&mut is_numeric).map(|(name, is_numeric)| {
            let value = value_at(object, name.as_ref());
            *is_numeric |= value.is_some_and(Value::is_number);
            value.map_or_else(String::new, cell)
        });
        rows.push(cells.collect());
    }
    let widest = |column: usize| rows.iter().map(|row| row[column].width()).max().unwrap_or(0);
    let mut widths: Vec<usize> = (0..columns.len()).map(widest).collect();
    let width = width.unwrap_or(usize::MAX);
    while widths.iter().sum::<usize>() + GAP.len() * widths.len().saturating_sub(1) > width {
        // Numbers stay whole, since part of one reads as another number.
        let texts = widths.iter_mut().zip(&is_numeric).filter(|(_, is_numeric)| !**is_numeric);
        match texts.map(|(width, _)| width).max() {
            Some(widest) if *widest > WIDTH_MIN => *widest -= 1,
            _ => break,
        }
    }
    let line = |row: &Vec<String>| {
        let padded = row.iter().zip(&widths).zip(&is_numeric).map(|((text, &width), &is_numeric)| {
            let text = clip(text, width);
            let padding = " ".repeat(width.saturating_sub(text.width()));
            if is_numeric { padding + &text } else { text + &padding }
        });
        clip(padded.collect::<Vec<_>>().join(GAP).trim_end(), width)
    };
    rows.iter().map(line).collect()
}

fn cell(value: &Value) -> String {
    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    plain(&clip(&text, CELL_CHARS_MAX))
}

/// The text, ending in `…` if it had to be cut to fit `width` columns.
pub fn clip(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.to_owned();
    }
    let mut used = 1;
    let fits = |c: &char| {
        used += c.width().unwrap_or(1);
        used <= width
    };
    text.chars().take_while(fits).chain(['…']).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn columns_line_up_and_the_widest_gives_way() {
        let objects = [json!({"a": "日本語のとても長い題名", "n": 5}), json!({"a": "x\ny", "n": 120})];
        assert_eq!(
            lines(&["a", "n"], &objects, Some(14)),
            ["a            n", "日本語の…    5", r"x\ny       120"]
        );
    }
}
