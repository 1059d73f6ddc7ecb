//! What reaches a terminal: text made harmless, remarks, questions and progress bars.

use std::fmt::{Display, Write as _};
use std::io::{IsTerminal, Write};
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const EXCERPT_CHARS: usize = 60;

/// Whether a terminal would act on this character, or reorder the line around it, instead of showing it.
fn is_active(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(text: &str, keep: impl Fn(char) -> bool) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            _ if !is_active(c) || keep(c) => shown.push(c),
            '\n' => shown.push_str("\\n"),
            '\r' => shown.push_str("\\r"),
            '\t' => shown.push_str("\\t"),
            _ => write!(shown, "\\u{:04x}", u32::from(c)).expect("a string takes any text"),
        }
    }
    shown
}

/// Text on one line, with its control characters spelled out.
pub fn plain(text: &str) -> String {
    escape(text, |_| false)
}

/// JSON text with the same meaning and no control character but its line breaks.
///
/// JSON itself escapes only those below U+0020, and terminals also obey U+009B and others.
pub fn plain_json(json: &str) -> String {
    escape(json, |c| c == '\n')
}

/// The start of a value, quoted for a message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(EXCERPT_CHARS) {
        Some((end, _)) => format!("`{}…`", &text[..end]),
        None => format!("`{text}`"),
    }
}

/// `1 row`, `2 rows`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Prints a result. Unlike `println!`, it turns a closed pipe into an error rather than a panic.
pub fn print(text: impl Display) -> std::io::Result<()> {
    writeln!(std::io::stdout(), "{text}")
}

/// Prints JSON for people to read.
pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    Ok(print(plain_json(&serde_json::to_string_pretty(value)?))?)
}

/// Tells the user something beside the result.
pub fn remark(text: impl Display) {
    // With standard error closed there is nobody left to tell.
    let _ = writeln!(std::io::stderr(), "{}", plain(&text.to_string()));
}

/// Asks before something that cannot be undone. Scripts, which cannot answer, are not asked.
pub async fn confirm(question: String, yes: bool) -> Result<()> {
    if yes || !std::io::stdin().is_terminal() || !std::io::stderr().is_terminal() {
        return Ok(());
    }
    crate::on_thread(move || {
        write!(std::io::stderr(), "{} [y/N] ", plain(&question))?;
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        ensure!(matches!(&*answer.trim().to_lowercase(), "y" | "yes"), "nothing was changed");
        Ok(())
    })
    .await
}

/// What a progress bar counts.
pub enum Unit {
    /// Rows or objects.
    Items,
    /// Bytes.
    Bytes,
    /// Nothing: it only shows that work goes on.
    Nothing,
}

/// A progress bar on standard error, drawn only in a terminal and cleared when dropped.
pub fn progress(label: &'static str, unit: Unit, total: Option<u64>) -> ProgressBar {
    let template = match (unit, total) {
        (Unit::Items, Some(_)) => "{prefix} {wide_bar} {human_pos}/{human_len}, {eta} left",
        (Unit::Bytes, Some(_)) => "{prefix} {wide_bar} {bytes}/{total_bytes}, {eta} left",
        (Unit::Nothing, _) => "{spinner} {prefix}",
        (Unit::Items, None) => "{spinner} {prefix} {human_pos}",
        (Unit::Bytes, None) => "{spinner} {prefix} {bytes}, {bytes_per_sec}",
    };
    let bar = total
        .map_or_else(ProgressBar::no_length, ProgressBar::new)
        .with_style(ProgressStyle::with_template(template).expect("the templates are valid"))
        .with_prefix(label)
        .with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(200));
    bar
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\u{1b}[2J\u{9b}31m\u{7f}\u{202e}\r\né";

    #[test]
    fn control_characters_are_spelled_out() {
        assert_eq!(plain(HOSTILE), r"a\u001b[2J\u009b31m\u007f\u202e\r\né");
    }

    #[test]
    fn json_keeps_its_meaning() {
        let json = plain_json(&serde_json::to_string(HOSTILE).unwrap());
        assert!(!json.chars().any(is_active));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), HOSTILE);
    }
}
