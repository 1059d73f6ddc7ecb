//! The live table of a watch. It takes over the terminal, and gives it back when dropped.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossterm::style::{Print, PrintStyledContent, Stylize};
use crossterm::terminal::{Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, queue};
use serde_json::Value;

use super::view::Event;
use crate::schema::value_at;
use crate::table;
use crate::terminal::{counted, plain};

const HIGHLIGHT: Duration = Duration::from_millis(1500);
/// Transient objects never leave, so only the latest are kept.
const TRANSIENT_ROWS: usize = 500;

struct Row {
    object: Value,
    changed: Option<Instant>,
}

/// The terminal, showing the first rows of a view.
pub struct Screen {
    title: String,
    columns: Vec<String>,
    sort: Vec<String>,
    transient: bool,
    rows: HashMap<String, Row>,
    status: String,
    was_live: bool,
    /// The size at the last drawing, while that drawing is still right.
    drawn: Option<(usize, usize)>,
}

impl Screen {
    /// Takes over the terminal. Without a sort, the latest change comes first.
    pub fn open(title: String, columns: Vec<String>, sort: Vec<String>, transient: bool) -> Result<Self> {
        execute!(std::io::stdout(), EnterAlternateScreen, cursor::Hide)?;
        let sort = if sort.is_empty() { vec!["-updatedAt".to_owned()] } else { sort };
        let status = "connecting".to_owned();
        Ok(Self {
            title,
            columns,
            sort,
            transient,
            rows: HashMap::new(),
            status,
            was_live: false,
            drawn: None,
        })
    }

    /// Takes an event in, for the next drawing.
    pub fn take(&mut self, event: Event) {
        self.drawn = None;
        match event {
            Event::Created { id, data } | Event::Entered { id, data } | Event::Updated { id, data } => {
                self.rows.insert(id, Row { object: data, changed: self.was_live.then(Instant::now) });
            }
            Event::Left { id } | Event::Deleted { id } => drop(self.rows.remove(&id)),
            Event::Live { .. } => (self.status, self.was_live) = ("live".to_owned(), true),
            Event::Gap => self.status = "live, but some were missed".to_owned(),
            Event::Offline { cause } => self.status = format!("reconnecting: {cause}"),
        }
        if self.transient && self.rows.len() > TRANSIENT_ROWS {
            let oldest = self.rows.values().map(|row| row.changed).min().flatten();
            self.rows.retain(|_, row| row.changed > oldest);
        }
    }

    /// Redraws, if anything has changed.
    pub fn draw(&mut self) -> Result<()> {
        let size @ (width, height) = table::screen_size();
        if self.drawn == Some(size) {
            return Ok(());
        }
        let order = |a: &&Row, b: &&Row| compare(&self.sort, &a.object, &b.object);
        let (mut rows, room) = (self.rows.values().collect::<Vec<_>>(), height.saturating_sub(2));
        let mut count = counted(rows.len() as u64, "object");
        if rows.len() > room {
            rows.select_nth_unstable_by(room, order);
            rows.truncate(room);
            count += &format!(", {room} shown");
        }
        rows.sort_unstable_by(order);

        let heading = plain(&format!("{} | {count} | {} | Ctrl-C ends", self.title, self.status));
        let lines = table::lines(&self.columns, rows.iter().map(|row| &row.object), Some(width - 1));
        let is_fresh = |row: &&Row| row.changed.is_some_and(|at| at.elapsed() < HIGHLIGHT);
        let mut frame = Vec::new();
        queue!(frame, cursor::MoveTo(0, 0), PrintStyledContent(table::clip(&heading, width - 1).reverse()))?;
        for (index, line) in lines.into_iter().enumerate() {
            let line = match index.checked_sub(1) {
                None => line.bold(),
                Some(row) if is_fresh(&rows[row]) => line.green(),
                Some(_) => line.stylize(),
            };
            queue!(frame, Clear(ClearType::UntilNewLine), Print("\r\n"), PrintStyledContent(line))?;
        }
        queue!(frame, Clear(ClearType::FromCursorDown))?;
        std::io::stdout().write_all(&frame)?;
        std::io::stdout().flush()?;
        // One more drawing is due while a highlight has yet to fade.
        let is_fading = rows.iter().any(|row| row.changed.is_some_and(|at| at.elapsed() < 2 * HIGHLIGHT));
        self.drawn = (!is_fading).then_some(size);
        Ok(())
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // A terminal that has gone needs no restoring.
        let _ = execute!(std::io::stdout(), cursor::Show, LeaveAlternateScreen);
    }
}

/// The server's order: absent values last in both directions, ties by id.
fn compare(sort: &[String], a: &Value, b: &Value) -> Ordering {
    let step = |key: &str| {
        let path = key.trim_start_matches('-');
        let order = match (value_at(a, path), value_at(b, path)) {
            (Some(Value::String(a)), Some(Value::String(b))) => a.cmp(b),
            (Some(Value::Bool(a)), Some(Value::Bool(b))) => a.cmp(b),
            (Some(a), Some(b)) => a.as_f64().partial_cmp(&b.as_f64()).unwrap_or(Ordering::Equal),
            (a, b) => return a.is_none().cmp(&b.is_none()),
        };
        if key.starts_with('-') { order.reverse() } else { order }
    };
    let mut steps = sort.iter().map(String::as_str).chain(["id"]).map(step);
    steps.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn absent_values_come_last_and_ties_go_by_id() {
        let mut objects = [
            json!({"id": "a"}),
            json!({"id": "c", "n": 10}),
            json!({"id": "d", "n": 9}),
            json!({"id": "b", "n": 10}),
        ];
        objects.sort_by(|a, b| compare(&["-n".to_owned()], a, b));
        assert_eq!(objects.map(|object| object["id"].clone()), ["b", "c", "d", "a"]);
    }
}
