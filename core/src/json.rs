//! Reads JSON from callers: nesting is bounded before parsing, and a shape error names its key.

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Code, Error, Limits, Result};

/// Parses a request body or a client's message.
pub fn parse<T: DeserializeOwned>(bytes: &[u8], limits: &Limits) -> Result<T> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    if nests_deeper(bytes, limits.max_json_depth) {
        return Err(too_deep(limits));
    }
    serde_json::from_slice(bytes).map_err(|error| {
        if !error.is_data() {
            return Code::InvalidRequest.error(format!("this is not valid JSON: {error}"));
        }
        // Tracking the path costs on every key, so only a failed parse pays for it.
        match serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_slice(bytes)) {
            Err(error) => shape_error(Code::InvalidRequest, &error),
            Ok(_) => Code::InvalidRequest.error(error.to_string()),
        }
    })
}

/// Reads a parsed value as `T`; a mismatch is an error with `code`.
pub fn convert<T: DeserializeOwned>(value: Value, code: Code) -> Result<T> {
    serde_path_to_error::deserialize(value).map_err(|error| shape_error(code, &error))
}

fn shape_error(code: Code, error: &serde_path_to_error::Error<serde_json::Error>) -> Error {
    let cause = error.inner().to_string();
    let mut path =
        if error.path().iter().next().is_some() { error.path().to_string() } else { String::new() };
    if let Some(missing) = cause.strip_prefix("missing field `").and_then(|rest| rest.split('`').next()) {
        path = join(&path, missing);
    }
    if path.is_empty() { code.error(cause) } else { code.error(format!("`{path}`: {cause}")).at(path) }
}

pub(crate) fn join(parent: &str, name: &str) -> String {
    if parent.is_empty() { name.to_owned() } else { format!("{parent}.{name}") }
}

pub(crate) fn too_deep(limits: &Limits) -> Error {
    Code::LimitExceeded
        .error(format!("JSON may nest at most {} levels deep", limits.max_json_depth))
        .past("max-json-depth")
}

pub(crate) fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

/// Names a value's type for an error, as in "got a string".
pub(crate) fn describe(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "a boolean",
        Value::Number(_) => "a number",
        Value::String(_) => "a string",
        Value::Array(_) => "an array",
        Value::Object(_) => "an object",
    }
}

fn nests_deeper(bytes: &[u8], depth_max: usize) -> bool {
    let (mut depth, mut in_string) = (0usize, false);
    let mut bytes = bytes.iter();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' if in_string => _ = bytes.next(),
            b'{' | b'[' if !in_string => {
                depth += 1;
                if depth > depth_max {
                    return true;
                }
            }
            b'}' | b']' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    false
}
