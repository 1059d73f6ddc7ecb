//! Spells an app's models as TypeScript interfaces.

use std::collections::HashSet;

use serde_json::Value;

use crate::schema::{App, Field, Fields, Kind};
use crate::terminal::plain_json;

/// A module with an interface for each model, and `Models`, which maps model names to them.
pub fn types(app: &App) -> String {
    let mut module =
        format!("// The models of the app {}, from `nexxus app types`.\n", literal(&app.id.as_str().into()));
    let mut index = String::new();
    let mut taken = HashSet::from(["Models".to_owned()]);
    for (name, model) in &app.models {
        let mut interface = pascal_case(name);
        while !taken.insert(interface.clone()) {
            interface.push('_');
        }
        module += &format!(
            "\nexport interface {interface} {{\n  id: string;\n  type: {};\n  appId: string;\n  \
             userId?: string;\n  version: number;\n  createdAt: string;\n  updatedAt: string;\n{}}}\n",
            literal(&name.as_str().into()),
            members(&model.fields, 1)
        );
        index += &format!("  {name}: {interface};\n");
    }
    module + &format!("\nexport interface Models {{\n{index}}}")
}

fn pascal_case(name: &str) -> String {
    let capitalise = |word: &str| {
        let mut letters = word.chars();
        letters.next().map(|first| first.to_ascii_uppercase()).into_iter().chain(letters).collect::<String>()
    };
    name.split('_').map(capitalise).collect()
}

/// Only a required field is sure to be there: one with a default can still be removed by a patch.
fn members(fields: &Fields, depth: usize) -> String {
    let member = |(name, field): (&String, &Field)| {
        let mark = if field.required { "" } else { "?" };
        format!("{}{name}{mark}: {};\n", "  ".repeat(depth), type_of(field, depth))
    };
    fields.iter().map(member).collect()
}

fn type_of(field: &Field, depth: usize) -> String {
    // A date comes back in the server's spelling, which need not be that of its `enum`.
    if let Some(allowed) =
        field.allowed.as_ref().filter(|allowed| !allowed.is_empty() && field.kind != Kind::Date)
    {
        return allowed.iter().map(literal).collect::<Vec<_>>().join(" | ");
    }
    match (field.kind, &field.items) {
        (Kind::String | Kind::Date, _) => "string".to_owned(),
        (Kind::Number | Kind::Integer, _) => "number".to_owned(),
        (Kind::Boolean, _) => "boolean".to_owned(),
        (Kind::Array, Some(items)) if items.allowed.is_some() => format!("({})[]", type_of(items, depth)),
        (Kind::Array, Some(items)) => format!("{}[]", type_of(items, depth)),
        (Kind::Array, None) => "unknown[]".to_owned(),
        (Kind::Object, _) => format!("{{\n{}{}}}", members(&field.fields, depth + 1), "  ".repeat(depth)),
        (Kind::Json, _) => "unknown".to_owned(),
    }
}

fn literal(value: &Value) -> String {
    plain_json(&value.to_string())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn models_become_interfaces_with_distinct_names() {
        let app = json!({"id": "a", "models": {"models": {}, "to_do": {"fields": {
            "title": {"type": "string", "required": true},
            "tags": {"type": "array", "items": {"type": "string", "enum": ["a", "b\""]}},
            "place": {"type": "object", "fields": {"since": {"type": "date"}}},
        }}}});
        let module = types(&serde_json::from_value(app).unwrap());
        let fields =
            "  place?: {\n    since?: string;\n  };\n  tags?: (\"a\" | \"b\\\"\")[];\n  title: string;\n}";
        assert!(module.contains(fields), "{module}");
        assert!(module.contains("export interface ToDo {\n  id: string;\n  type: \"to_do\";"), "{module}");
        assert!(
            module.ends_with("export interface Models {\n  models: Models_;\n  to_do: ToDo;\n}"),
            "{module}"
        );
    }
}
