//! Matches a file's column names to a model's fields.

use std::collections::BTreeMap;

use super::Reading;
use crate::schema::{Fields, Kind, Model};

/// The system fields that a key may set.
const SETTABLE: [(&str, Kind); 3] =
    [("id", Kind::String), ("userId", Kind::String), ("createdAt", Kind::Date)];
/// The system fields that an export has but that the server sets itself.
pub const SERVER_SET: [&str; 4] = ["type", "appId", "version", "updatedAt"];

/// A name without its case, spaces and punctuation.
fn loose(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The field name that suits a column: `First name` gives `firstName`. `None` unless its letters are ASCII.
pub fn field_name(column: &str) -> Option<String> {
    let mut name = String::new();
    for word in column.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty()) {
        let word = if word.contains(char::is_lowercase) { word.to_owned() } else { word.to_lowercase() };
        let (first, rest) = word.split_at_checked(1).filter(|_| word.is_ascii())?;
        name += &if name.is_empty() { first.to_lowercase() } else { first.to_uppercase() };
        name += rest;
    }
    let mut name = name.trim_start_matches('_').to_owned();
    if name.starts_with(|c: char| c.is_ascii_digit()) {
        name.insert(0, 'n');
    }
    if SERVER_SET.contains(&&*name) || ["and", "or", "not"].contains(&&*name) {
        name += "Value";
    }
    name.truncate(64);
    Some(name).filter(|name| !name.is_empty())
}

/// Where a column's values go.
#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    /// Into the field at this dotted path.
    Field(String, Kind),
    /// Nowhere, as the user asked.
    Skipped,
    /// The model has no such field.
    Unknown,
}

/// The fields that columns can go to, and the user's say in it.
pub struct Names {
    paths: BTreeMap<String, Kind>,
    reading: Reading,
}

impl Names {
    /// For the fields of `model`, with nested ones under dotted paths.
    pub fn new(model: &Model, reading: &Reading) -> Self {
        fn add(paths: &mut BTreeMap<String, Kind>, prefix: &str, fields: &Fields) {
            for (name, field) in fields {
                paths.insert(format!("{prefix}{name}"), field.kind);
                add(paths, &format!("{prefix}{name}."), &field.fields);
            }
        }
        let mut paths = SETTABLE.iter().map(|(name, kind)| (name.to_string(), *kind)).collect();
        add(&mut paths, "", &model.fields);
        Self { paths, reading: reading.clone() }
    }

    /// The name that the user wants for a column, if any.
    pub fn renamed(&self, column: &str) -> Option<&str> {
        let renames = &self.reading.rename;
        let exact = renames.iter().find(|(from, _)| from == column);
        exact.or_else(|| renames.iter().find(|(from, _)| same(from, column))).map(|(_, to)| to.as_str())
    }

    /// Where a column goes: to the field of exactly its name, or else to the only one that is like it.
    pub fn target(&self, column: &str) -> Target {
        if self.reading.skip.iter().any(|skipped| same(skipped, column)) {
            return Target::Skipped;
        }
        let name = self.renamed(column).unwrap_or(column);
        let alike = || {
            let alike: Vec<_> = self.paths.iter().filter(|(path, _)| same(path, name)).collect();
            alike.first().copied().filter(|_| alike.len() == 1)
        };
        let proposed = || self.paths.get_key_value(&field_name(name)?);
        match self.paths.get_key_value(name).or_else(alike).or_else(proposed) {
            Some((path, kind)) => Target::Field(path.clone(), *kind),
            None => Target::Unknown,
        }
    }
}

/// Whether two names differ only in case, spaces and punctuation.
pub fn same(a: &str, b: &str) -> bool {
    let loose_a = loose(a);
    a == b || (!loose_a.is_empty() && loose_a == loose(b))
}
