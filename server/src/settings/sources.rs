//! Collects settings as text from every source, remembering where each came from.
//!
//! Flags win over the environment, that over providers, and those over the file.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail};
use clap::ArgMatches;
use serde_json::{Map, Value};

use super::table::{self, SETTINGS};
use crate::SettingsProvider;

/// How alike a misspelt name must be to the real one to be pointed out.
const LIKENESS_MIN: f64 = 0.8;

struct Entry {
    values: Vec<String>,
    /// The setting as the user gave it, such as `--port`.
    origin: String,
}

type Layer = BTreeMap<String, Entry>;

/// The winning value of each setting.
pub(super) struct Given(Layer);

impl Given {
    pub async fn collect(flags: &ArgMatches, providers: &[Box<dyn SettingsProvider>]) -> Result<Self> {
        let mut given = Self(Layer::new());
        given.fill_from(from_flags(flags))?;
        given.fill_from(from_environment()?)?;
        for provider in providers {
            let name = format!("the settings provider `{}`", provider.name());
            let settings = provider.settings().await.map_err(|error| anyhow!("{name} failed: {error}"))?;
            given.fill_from(from_map(settings, &name)?)?;
        }
        if let Some(path) = given.text("config")? {
            let settings = read_config(Path::new(&path)).with_context(|| format!("could not read {path}"))?;
            if settings.contains_key("config") {
                bail!("`config` in {path}: one settings file cannot name another");
            }
            given.fill_from(from_map(settings, &path)?)?;
        }
        Ok(given)
    }

    /// Takes from `layer` what no earlier source gave.
    fn fill_from(&mut self, mut layer: Layer) -> Result<()> {
        for setting in SETTINGS {
            let file = setting.file_key().and_then(|key| layer.remove(&key));
            let entry = match (layer.remove(setting.key), file) {
                _ if self.0.contains_key(setting.key) => continue,
                (Some(value), Some(file)) => bail!("set {} or {}, not both", value.origin, file.origin),
                (Some(value), None) => value,
                (None, Some(file)) => read_value_file(file)?,
                (None, None) => continue,
            };
            self.0.insert(setting.key.to_owned(), entry);
        }
        Ok(())
    }

    /// Each value of `key` as it was given.
    pub fn values(&self, key: &str) -> &[String] {
        self.0.get(key).map_or(&[], |entry| &entry.values)
    }

    /// The items of `key`, whether repeated, comma-separated or on lines of their own.
    pub fn items(&self, key: &str) -> impl Iterator<Item = &str> {
        self.values(key)
            .iter()
            .flat_map(|value| value.split([',', '\n']))
            .map(str::trim)
            .filter(|item| !item.is_empty())
    }

    pub fn text(&self, key: &str) -> Result<Option<String>> {
        match self.values(key) {
            [] => Ok(None),
            [value] if value.is_empty() => Err(self.refuse(key, "must not be empty")),
            [value] => Ok(Some(value.clone())),
            _ => Err(self.refuse(key, "takes one value, not a list")),
        }
    }

    /// The value of `key` as `read` understands it; `expected` completes "must be …".
    pub fn read<T>(&self, key: &str, expected: &str, read: impl Fn(&str) -> Option<T>) -> Result<Option<T>> {
        let Some(text) = self.text(key)? else { return Ok(None) };
        read(text.trim())
            .map(Some)
            .ok_or_else(|| self.refuse(key, format!("must be {expected}, not `{text}`")))
    }

    pub fn number<T: FromStr + PartialOrd + Display>(&self, key: &str, min: T, max: T) -> Result<Option<T>> {
        let expected = format!("a whole number from {min} to {max}");
        self.read(key, &expected, |text| text.parse().ok().filter(|number| *number >= min && *number <= max))
    }

    /// An error that names `key` the way the user gave it.
    pub fn refuse(&self, key: &str, problem: impl Display) -> anyhow::Error {
        anyhow!("{} {problem}", self.0.get(key).map_or(key, |entry| &entry.origin))
    }
}

/// Variables that look like a misspelt setting. Other unknown ones may belong to other programs.
pub(super) fn misspelt_variables() -> Vec<String> {
    let known: Vec<String> = table::keys().collect();
    std::env::vars_os()
        .filter_map(|(name, _)| {
            let name = name.into_string().ok()?;
            let key = name.strip_prefix("NEXXUS_")?.to_lowercase().replace('_', "-");
            let meant = closest_key(&key).filter(|_| !known.contains(&key))?;
            Some(format!("{name} is not a setting; did you mean {}?", table::variable(&meant)))
        })
        .collect()
}

fn closest_key(key: &str) -> Option<String> {
    table::keys()
        .map(|known| (strsim::normalized_damerau_levenshtein(key, &known), known))
        .filter(|(likeness, known)| *likeness >= LIKENESS_MIN || strsim::damerau_levenshtein(key, known) == 1)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, known)| known)
}

fn from_flags(flags: &ArgMatches) -> Layer {
    SETTINGS
        .iter()
        .filter_map(|setting| {
            let values = flags.try_get_many::<String>(setting.key).ok()??.cloned().collect();
            Some((setting.key.to_owned(), Entry { values, origin: format!("--{}", setting.key) }))
        })
        .collect()
}

fn from_environment() -> Result<Layer> {
    let mut layer = Layer::new();
    // NEXXUS_APP would be taken for the id of an app.
    for key in table::keys().filter(|key| key != "app") {
        let origin = table::variable(&key);
        // Compose files and shells pass an unset variable on as an empty one.
        if let Some(value) = std::env::var_os(&origin).filter(|value| !value.is_empty()) {
            let value = value.into_string().map_err(|_| anyhow!("{origin} is not UTF-8"))?;
            layer.insert(key, Entry { values: vec![value], origin });
        }
    }
    Ok(layer)
}

fn from_map(settings: Map<String, Value>, source: &str) -> Result<Layer> {
    let mut layer = Layer::new();
    for (key, value) in settings {
        let origin = format!("`{key}` in {source}");
        if table::keys().all(|known| known != key) {
            let hint =
                closest_key(&key).map(|meant| format!("; did you mean `{meant}`?")).unwrap_or_default();
            bail!("{origin} is not a setting{hint}");
        }
        let items = match value {
            Value::Null => continue,
            Value::Array(items) => items,
            one => vec![one],
        };
        let values = items.into_iter().map(|item| match item {
            Value::String(text) => Ok(text),
            Value::Number(_) | Value::Bool(_) => Ok(item.to_string()),
            _ => Err(anyhow!("{origin} must be text, a number or a list of those")),
        });
        layer.insert(key, Entry { values: values.collect::<Result<_>>()?, origin });
    }
    Ok(layer)
}

fn read_config(path: &Path) -> Result<Map<String, Value>> {
    let text = super::read_text(path)?;
    if text.trim_start().starts_with('{') {
        return Ok(serde_json::from_str(&text)?);
    }
    // The parser's own message quotes the line, which may hold a secret.
    toml::from_str(&text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        anyhow!("{} at line {}", error.message(), before.matches('\n').count() + 1)
    })
}

fn read_value_file(Entry { values, origin }: Entry) -> Result<Entry> {
    let [path] = &values[..] else { bail!("{origin} takes one path") };
    let text =
        super::read_text(Path::new(path)).with_context(|| format!("could not read {origin}, {path}"))?;
    if text.trim().is_empty() {
        bail!("{origin} names an empty file, {path}");
    }
    Ok(Entry { values: vec![text.trim().to_owned()], origin })
}
