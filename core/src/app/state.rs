//! What the server stores for an app, and how a new definition changes it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Definition;
use crate::json::join;
use crate::{Code, Error, Field, ModelName, Schema};

/// One revision of an app.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AppState {
    /// What the owner wrote.
    pub definition: Definition,
    /// Rises with every change, across deletes and re-creations too.
    pub revision: u64,
    /// The revision at which the app was created.
    pub incarnation: u64,
    /// One entry per model of the definition.
    pub models: BTreeMap<ModelName, ModelState>,
}

/// What the server keeps beside a model's definition.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ModelState {
    /// The revision at which the model was added.
    pub incarnation: u64,
    /// The revision since which equal versions mean equal objects.
    pub generation: u64,
    /// Fields made filterable, until every older object has been stored again.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub unindexed: BTreeSet<String>,
    /// Fields removed, until then.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub dropped: BTreeSet<String>,
}

impl ModelState {
    /// Whether older objects must be stored again.
    pub fn is_unsettled(&self) -> bool {
        !self.unindexed.is_empty() || !self.dropped.is_empty()
    }
}

/// What must hold before a new definition may take effect.
#[derive(Debug, Default)]
pub struct Needs {
    /// Each of these models must have no objects; otherwise the error is the answer.
    pub empty: Vec<(ModelName, Error)>,
    /// Existing objects must suit these fields as filterable ones.
    pub filterable: Vec<(ModelName, String)>,
    /// A field is back whose old values have not all been cleared yet.
    pub cleared: Option<String>,
}

impl AppState {
    /// The state of a new app.
    pub fn first(definition: Definition, incarnation: u64) -> Self {
        let models =
            definition.models.keys().map(|name| (name.clone(), ModelState::first(incarnation))).collect();
        Self { definition, revision: incarnation, incarnation, models }
    }

    /// The state after `definition` replaces this one. `revision` must be above every earlier one.
    pub fn revised(&self, definition: Definition, revision: u64) -> (Self, Needs) {
        let mut needs = Needs::default();
        let mut models = BTreeMap::new();
        for (name, new) in &definition.models {
            let Some((old, state)) = self.definition.models.get(name).zip(self.models.get(name)) else {
                models.insert(name.clone(), ModelState::first(revision));
                continue;
            };
            let mut change = ModelChange { name, state: state.clone(), revision, needs: &mut needs };
            if old.transient != new.transient {
                change.breaking("transient", "cannot change");
            }
            change.compare_schemas(&old.fields, &new.fields, "");
            // A transient model has no objects to store again.
            let mut state = change.state;
            if new.transient {
                state = ModelState {
                    incarnation: state.incarnation,
                    generation: state.generation,
                    ..ModelState::default()
                };
            }
            models.insert(name.clone(), state);
        }
        (Self { definition, revision, incarnation: self.incarnation, models }, needs)
    }
}

impl ModelState {
    fn first(incarnation: u64) -> Self {
        Self { incarnation, generation: incarnation, ..Self::default() }
    }
}

struct ModelChange<'a> {
    name: &'a ModelName,
    state: ModelState,
    revision: u64,
    needs: &'a mut Needs,
}

impl ModelChange<'_> {
    fn compare_schemas(&mut self, old: &Schema, new: &Schema, parent: &str) {
        for name in old.0.keys().filter(|name| !new.0.contains_key(*name)) {
            self.state.dropped.insert(join(parent, name));
            self.state.generation = self.revision;
        }
        for (name, field) in &new.0 {
            let path = join(parent, name);
            let earlier = old.0.get(name);
            if field.required && !earlier.is_some_and(|earlier| earlier.required) {
                self.needs_no_objects(&path, "cannot become required");
            }
            match earlier {
                Some(earlier) => self.compare_fields(earlier, field, &path),
                None if self.state.dropped.contains(&path) => self.needs.cleared = Some(path),
                None => {}
            }
        }
    }

    fn compare_fields(&mut self, old: &Field, new: &Field, path: &str) {
        if old.field_type != new.field_type || old.items.is_some() != new.items.is_some() {
            return self.breaking(path, "cannot change its type");
        }
        if new.filterable && !old.filterable {
            self.state.unindexed.insert(path.to_owned());
            self.needs.filterable.push((self.name.clone(), path.to_owned()));
        }
        if let Some((old, new)) = old.items.as_ref().zip(new.items.as_ref()) {
            self.compare_fields(old, new, path);
        }
        self.compare_schemas(&old.fields, &new.fields, path);
    }

    fn breaking(&mut self, path: &str, cause: &str) {
        self.state.generation = self.revision;
        self.needs_no_objects(path, cause);
    }

    fn needs_no_objects(&mut self, path: &str, cause: &str) {
        let model = self.name;
        let message = format!("`{path}` of `{model}` {cause} while the model has objects");
        let at = if path == "transient" {
            path.to_owned()
        } else {
            format!("fields.{}", path.replace('.', ".fields."))
        };
        self.needs
            .empty
            .push((model.clone(), Code::InvalidApp.error(message).at(format!("models.{model}.{at}"))));
    }
}
