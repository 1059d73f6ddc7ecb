//! Keeps text in a CSV file from running as a spreadsheet formula, in a way that can be undone.
//!
//! Such text gets an apostrophe in front, as spreadsheets do it. So does the empty text, since an
//! empty cell means an absent field. Invariant: `unguard(guard(text)) == text` for every text.

use std::borrow::Cow;

/// Apostrophes are looked past, so that text which already looks guarded is guarded once more.
fn needs_guard(text: &str) -> bool {
    let text = text.trim_start_matches('\'');
    text.is_empty()
        || text.starts_with(['\t', '\r', '\n'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

/// The text as it goes into a cell.
pub fn guard(text: &str) -> Cow<'_, str> {
    if needs_guard(text) { format!("'{text}").into() } else { text.into() }
}

/// The text that a cell stands for.
pub fn unguard(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|text| needs_guard(text)).unwrap_or(cell)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn guarding_is_undone_exactly() {
        let cases =
            [("=1+1", "'=1+1"), (" @x", "' @x"), ("", "'"), ("'", "''"), ("'=x", "''=x"), ("'tis", "'tis")];
        for (text, cell) in cases {
            assert_eq!(guard(text), cell);
            assert_eq!(unguard(cell), text);
        }
    }
}
