//! JsonPatch: checking a caller's patches, applying them, and saying what changed in subscribers' terms.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::json::{self, describe, join};
use crate::object::{SYSTEM_FIELDS, lookup};
use crate::schema::{Defaults, number};
use crate::{Code, Error, Field, FieldType, Fields, Limits, Result, Schema};

/// Past this many paths a write is told as its difference, since each path could repeat a large value.
const PATHS_ECHOED_MAX: usize = 16;

/// What a patch does at each of its paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Op {
    /// Sets the value, creating missing parents. `null` removes.
    Replace,
    /// Removes the field.
    Remove,
    /// Adds a number.
    Incr,
    /// Subtracts a number.
    Decr,
    /// Adds an element to the end of an array, or text to the end of a string.
    Append,
    /// The same, at the start.
    Prepend,
    /// Takes every equal element from an array.
    Pull,
}

/// One operation on one or more dotted paths.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Patch {
    /// The operation.
    pub op: Op,
    /// The fields to change.
    pub path: Vec<String>,
    /// One value per path; none for [`Op::Remove`].
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub value: Vec<Value>,
}

impl Patch {
    /// A patch on one path.
    pub fn new(op: Op, path: impl Into<String>, value: Option<Value>) -> Self {
        Self { op, path: vec![path.into()], value: value.into_iter().collect() }
    }

    /// Reads one patch or a list of them, and checks all that can be checked without the object.
    pub fn parse_list(json: Value, schema: &Schema, limits: &Limits) -> Result<Vec<Self>> {
        let mut patches: Vec<Self> = match json {
            Value::Array(list) => {
                list.into_iter().map(|one| json::convert(one, Code::InvalidPatch)).collect::<Result<_>>()?
            }
            one => vec![json::convert(one, Code::InvalidPatch)?],
        };
        check(&mut patches, schema, limits)?;
        Ok(patches)
    }

    /// Applies patches that [`Patch::parse_list`] accepted: all of them, or none.
    ///
    /// Gives the new fields, and the patches that tell a subscriber so, if patches can.
    pub fn apply_all(
        patches: &[Self],
        before: &Fields,
        schema: &Schema,
    ) -> Result<(Fields, Option<Vec<Self>>)> {
        let mut fields = before.clone();
        let echo = patches.iter().map(|patch| patch.path.len()).sum::<usize>() <= PATHS_ECHOED_MAX;
        let mut told = Vec::new();
        for patch in patches {
            for (at, path) in patch.path.iter().enumerate() {
                let operand = patch.value.get(at).unwrap_or(&Value::Null);
                let op = apply(&mut fields, patch.op, path, operand, schema)?;
                match op.filter(|_| echo) {
                    Some(Op::Replace) => tell(&mut told, Op::Replace, path, lookup(&fields, path).cloned()),
                    Some(Op::Append) => tell(&mut told, Op::Append, path, Some(operand.clone())),
                    Some(op) => tell(&mut told, op, path, None),
                    None => {}
                }
            }
        }
        let mut touched: Vec<&str> =
            patches.iter().flat_map(|patch| &patch.path).map(|path| top_level(path)).collect();
        touched.sort_unstable();
        touched.dedup();
        for name in touched {
            match (schema.0.get(name), fields.get_mut(name)) {
                (Some(field), Some(value)) => {
                    field
                        .normalize(value, Defaults::Skip)
                        .map_err(|fault| fault.error(Code::InvalidPatch, name))?;
                }
                (Some(field), None) if field.required => return Err(invalid(name, "is required")),
                _ => {}
            }
        }
        let told = if echo && fields != *before { Some(told) } else { Self::difference(before, &fields) };
        Ok((fields, told))
    }

    /// The patches that turn `before` into `after`.
    ///
    /// `None` when a top-level `json` field became `null`, which a patch cannot say: there `null` removes.
    pub fn difference(before: &Fields, after: &Fields) -> Option<Vec<Self>> {
        let mut told = Vec::new();
        can_tell(before, after).then(|| {
            tell_difference(&mut told, "", before, after);
            told
        })
    }
}

pub(crate) fn check(patches: &mut [Patch], schema: &Schema, limits: &Limits) -> Result<()> {
    if patches.iter().map(|patch| patch.path.len()).sum::<usize>() > limits.max_batch_writes {
        let message = format!("one write may patch at most {} paths", limits.max_batch_writes);
        return Err(Code::LimitExceeded.error(message).past("max-batch-writes"));
    }
    for patch in patches {
        if patch.path.is_empty() {
            return Err(invalid("path", "must list at least one field"));
        }
        if patch.op == Op::Remove && !patch.value.is_empty() {
            return Err(invalid("value", "is not taken by `remove`"));
        }
        if patch.op != Op::Remove && patch.value.len() != patch.path.len() {
            return Err(invalid("value", "must list one value for each path"));
        }
        for (at, path) in patch.path.iter().enumerate() {
            let field = field_at(schema, path)?;
            let mut nothing = Value::Null;
            let operand = patch.value.get_mut(at).unwrap_or(&mut nothing);
            let wrapping = usize::from(
                matches!(patch.op, Op::Append | Op::Prepend) && field.field_type != FieldType::String,
            );
            if path.split('.').count() + wrapping + json::depth(operand) > limits.max_json_depth {
                return Err(json::too_deep(limits).at(path));
            }
            check_operand(patch.op, path, operand, field)?;
        }
    }
    Ok(())
}

fn field_at<'a>(schema: &'a Schema, path: &str) -> Result<&'a Field> {
    if SYSTEM_FIELDS.contains(&top_level(path)) {
        return Err(invalid(path, "is a system field, which only the server changes"));
    }
    if !path.split('.').all(is_segment) {
        return Err(invalid(path, "is not a dotted path of field names"));
    }
    schema.find(path).ok_or_else(|| invalid(path, "is not in the schema"))
}

fn check_operand(op: Op, path: &str, operand: &mut Value, field: &Field) -> Result<()> {
    use FieldType::{Array, Integer, Json, Number, String};
    let checked = match (op, field.field_type, &*operand) {
        (Op::Remove | Op::Replace, other, Value::Null) if other != Json && field.required => {
            return Err(invalid(path, "is required"));
        }
        (Op::Remove | Op::Replace, _, Value::Null) => Ok(()),
        (Op::Replace, ..) => field.normalize(operand, Defaults::Skip),
        (Op::Incr | Op::Decr, Integer, _) => {
            crate::schema::normalize_scalar(operand, crate::Kind::Integer, false)
        }
        (Op::Incr | Op::Decr, Number | Json, Value::Number(_))
        | (Op::Append | Op::Prepend, String, Value::String(_))
        | (Op::Append | Op::Prepend | Op::Pull, Json, _) => Ok(()),
        (Op::Append | Op::Prepend | Op::Pull, Array, _) => field.normalize_item(operand, Defaults::Skip),
        _ => return Err(misfit(op, path, operand)),
    };
    checked.map_err(|fault| fault.error(Code::InvalidPatch, path))
}

/// Applies one step. Gives the operation that tells subscribers of it, unless it changed nothing.
fn apply(fields: &mut Fields, op: Op, path: &str, operand: &Value, schema: &Schema) -> Result<Option<Op>> {
    let present = lookup(fields, path);
    if op == Op::Remove || (op == Op::Replace && operand.is_null()) {
        return Ok(remove(fields, path).then_some(Op::Remove));
    }
    if (op == Op::Pull && present.is_none_or(Value::is_null))
        || (op == Op::Replace && present == Some(operand))
    {
        return Ok(None);
    }
    let slot =
        slot(fields, path).ok_or_else(|| invalid(path, "leads through a value that is not an object"))?;
    let was_absent = slot.is_null();
    if was_absent {
        let is_text = || schema.find(path).is_some_and(|field| field.field_type == FieldType::String);
        *slot = match op {
            Op::Append | Op::Prepend if is_text() => Value::from(""),
            Op::Append | Op::Prepend => Value::Array(Vec::new()),
            _ => Value::from(0),
        };
    }
    match (op, &mut *slot, operand) {
        (Op::Replace, ..) => *slot = operand.clone(),
        (Op::Incr | Op::Decr, Value::Number(now), Value::Number(by)) => {
            let sign = if op == Op::Incr { 1.0 } else { -1.0 };
            let sum = now.as_f64().unwrap_or_default() + sign * by.as_f64().unwrap_or_default();
            if !sum.is_finite() {
                return Err(invalid(path, "would be too large for a number"));
            }
            *slot = number(sum);
        }
        (Op::Append, Value::Array(items), _) => items.push(operand.clone()),
        (Op::Prepend, Value::Array(items), _) => items.insert(0, operand.clone()),
        (Op::Pull, Value::Array(items), _) => items.retain(|item| item != operand),
        (Op::Append, Value::String(text), Value::String(more)) => text.push_str(more),
        (Op::Prepend, Value::String(text), Value::String(more)) => text.insert_str(0, more),
        _ => return Err(misfit(op, path, operand)),
    }
    Ok(Some(if op == Op::Append && !was_absent { Op::Append } else { Op::Replace }))
}

/// The place that `path` names, made `null` if it is new. `None` if a parent is not an object.
fn slot<'a>(fields: &'a mut Fields, path: &str) -> Option<&'a mut Value> {
    match path.split_once('.') {
        None => Some(fields.entry(path).or_insert(Value::Null)),
        Some((parent, rest)) => {
            slot(fields.entry(parent).or_insert_with(|| Fields::new().into()).as_object_mut()?, rest)
        }
    }
}

fn remove(fields: &mut Fields, path: &str) -> bool {
    match path.split_once('.') {
        None => fields.remove(path).is_some(),
        Some((parent, rest)) => {
            fields.get_mut(parent).and_then(Value::as_object_mut).is_some_and(|inner| remove(inner, rest))
        }
    }
}

fn tell(told: &mut Vec<Patch>, op: Op, path: &str, value: Option<Value>) {
    match told.last_mut().filter(|last| last.op == op) {
        Some(last) => {
            last.path.push(path.to_owned());
            last.value.extend(value);
        }
        None => told.push(Patch::new(op, path, value)),
    }
}

/// Whether paths can name every key that differs, and no value became `null`.
fn can_tell(before: &Fields, after: &Fields) -> bool {
    before.keys().all(|name| after.contains_key(name) || is_segment(name))
        && after
            .iter()
            .all(|(name, value)| (is_segment(name) && !value.is_null()) || before.get(name) == Some(value))
}

fn tell_difference(told: &mut Vec<Patch>, parent: &str, before: &Fields, after: &Fields) {
    for (name, value) in after {
        match (before.get(name), value) {
            (Some(old), new) if old == new => {}
            (Some(Value::Object(old)), Value::Object(new)) if can_tell(old, new) => {
                tell_difference(told, &join(parent, name), old, new);
            }
            _ => tell(told, Op::Replace, &join(parent, name), Some(value.clone())),
        }
    }
    for name in before.keys().filter(|name| !after.contains_key(*name)) {
        tell(told, Op::Remove, &join(parent, name), None);
    }
}

/// `__proto__` is left out because JavaScript clients follow paths on plain objects.
fn is_segment(name: &str) -> bool {
    !name.is_empty() && !name.contains('.') && name != "__proto__"
}

fn top_level(path: &str) -> &str {
    path.split('.').next().unwrap_or(path)
}

fn misfit(op: Op, path: &str, operand: &Value) -> Error {
    let name = format!("{op:?}").to_lowercase();
    invalid(path, &format!("is of a type that cannot take `{name}` with {}", describe(operand)))
}

fn invalid(path: &str, cause: &str) -> Error {
    Code::InvalidPatch.error(format!("`{path}` {cause}")).at(path)
}
