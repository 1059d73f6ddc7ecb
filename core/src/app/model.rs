//! One model, ready for use: its schema, its collection and its access rules.

use std::sync::Arc;

use serde_json::Value;

use super::definition::invalid;
use super::state::{AppState, ModelState};
use crate::filter::Rule;
use crate::json::join;
use crate::{
    Code, Collection, Column, Error, Fields, Filter, Identity, Kind, Limits, ModelName, Object, Result,
    Schema, Sort,
};

/// Each column is an index in the database, and costs every write.
const COLUMNS_MAX: usize = 128;

/// One model of one revision of an app.
#[derive(Debug)]
pub struct Model {
    schema: Schema,
    transient: bool,
    collection: Arc<Collection>,
    state: ModelState,
    app_revision: u64,
    read: Rule,
    pub(crate) create: Rule,
    pub(crate) update: Rule,
    pub(crate) delete: Rule,
}

impl Model {
    pub(super) fn new(app: &AppState, name: &ModelName, limits: &Limits) -> Result<Self> {
        let definition = &app.definition.models[name];
        let state = app.models.get(name).cloned().unwrap_or_default();
        let mut columns = vec![
            Column::user_id(),
            Column::new("createdAt", Kind::Date),
            Column::new("updatedAt", Kind::Date),
        ];
        let system_columns = columns.len();
        add_columns(&mut columns, &definition.fields, "");
        if columns.len() - system_columns > COLUMNS_MAX {
            return Err(invalid(
                &format!("models.{name}.fields"),
                &format!("may have at most {COLUMNS_MAX} filterable fields"),
            ));
        }
        let collection = Collection::new(app.definition.id.clone(), name.clone(), state.incarnation, columns);

        let path = |verb: &str| format!("models.{name}.access.{verb}");
        if let Some(unknown) = definition
            .access
            .keys()
            .find(|verb| !["read", "create", "update", "delete"].contains(&verb.as_str()))
        {
            return Err(invalid(&path(unknown), "is not one of `read`, `create`, `update` and `delete`"));
        }
        let default = Value::from(if app.definition.auth_enabled { "owner" } else { "public" });
        let rule = |verb: &str| {
            let json = definition.access.get(verb).unwrap_or(&default);
            match json.as_str() {
                Some("public") => Ok(Rule::Fixed(Filter::EVERYTHING)),
                Some("authenticated") => Ok(Rule::authenticated()),
                Some("owner") => Ok(Rule::owner()),
                Some("none") => Ok(Rule::Fixed(Filter::NOTHING)),
                Some(_) => Err(invalid(
                    &path(verb),
                    "must be `public`, `authenticated`, `owner`, `none` or a filter",
                )),
                None => Rule::parse(json, &collection, &definition.fields, limits).map_err(|error| Error {
                    limit: error.limit.clone(),
                    ..invalid(&path(verb), &format!("is wrong: {error}"))
                }),
            }
        };
        Ok(Self {
            read: rule("read")?,
            create: rule("create")?,
            update: rule("update")?,
            delete: rule("delete")?,
            schema: definition.fields.clone(),
            transient: definition.transient,
            collection: Arc::new(collection),
            state,
            app_revision: app.revision,
        })
    }

    /// The model's name.
    pub fn name(&self) -> &ModelName {
        &self.collection.model
    }

    /// Its fields.
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// Whether its objects are only passed on, never stored.
    pub fn is_transient(&self) -> bool {
        self.transient
    }

    /// Where its objects are stored.
    pub fn collection(&self) -> &Arc<Collection> {
        &self.collection
    }

    /// Changes when equal versions no longer mean equal objects.
    pub fn generation(&self) -> u64 {
        self.state.generation
    }

    pub(crate) fn app_revision(&self) -> u64 {
        self.app_revision
    }

    /// Reads a FilterQuery on this model.
    pub fn filter(&self, json: &Value, limits: &Limits) -> Result<Filter> {
        Filter::parse(json, &self.collection, &self.schema, limits)
    }

    /// The objects that `caller` may read.
    pub fn readable(&self, caller: &Identity) -> Filter {
        self.read.bind(caller)
    }

    /// Whether `object` is among those that `caller` may read.
    pub fn may_read(&self, caller: &Identity, object: &Object) -> bool {
        self.read.admits(caller, object)
    }

    /// The one answer for an object that is missing and for one that is hidden.
    pub fn no_such_object(&self, id: &str) -> Error {
        Code::NotFound.error(format!("there is no `{}` with the id `{id}`", self.name()))
    }

    /// Refuses a search that uses a field whose old objects are still being indexed.
    #[doc(hidden)]
    pub fn check_searchable(&self, filter: &Filter, sort: &Sort) -> Result<()> {
        let unready = |column: &Column| self.state.unindexed.contains(&*column.path);
        let in_sort = || sort.keys().iter().map(|key| &key.column).find(|column| unready(column));
        match filter.find_column(&unready).or_else(in_sort) {
            Some(Column { path, .. }) => {
                let message =
                    format!("`{path}` was just made filterable, and older objects are still being indexed");
                Err(Code::Unavailable.error(message).at(&**path).retry_after(1))
            }
            None => Ok(()),
        }
    }

    /// A stored object without the fields that the model has lost, and that storage may still hold.
    #[doc(hidden)]
    pub fn current(&self, stored: Object) -> Object {
        if self.state.dropped.is_empty() {
            return stored;
        }
        let mut fields = stored.fields().clone();
        self.state.dropped.iter().for_each(|path| drop_field(&mut fields, path));
        Object::new(stored.head().clone(), fields)
    }
}

fn add_columns(columns: &mut Vec<Column>, schema: &Schema, parent: &str) {
    for (name, field) in &schema.0 {
        let path = join(parent, name);
        match field.items.as_deref().unwrap_or(field).field_type.kind().filter(|_| field.filterable) {
            Some(kind) if field.items.is_some() => columns.push(Column::array(&path, kind)),
            Some(kind) => columns.push(Column::new(&path, kind)),
            None => add_columns(columns, &field.fields, &path),
        }
    }
}

/// Removes the field at `path`, which may lead through arrays of objects.
fn drop_field(fields: &mut Fields, path: &str) {
    fn drop_within(value: &mut Value, path: &str) {
        match value {
            Value::Object(fields) => drop_field(fields, path),
            Value::Array(items) => items.iter_mut().for_each(|item| drop_within(item, path)),
            _ => {}
        }
    }
    match path.split_once('.') {
        None => drop(fields.remove(path)),
        Some((parent, rest)) => fields.get_mut(parent).into_iter().for_each(|value| drop_within(value, rest)),
    }
}
