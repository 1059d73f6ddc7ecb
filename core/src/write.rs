//! A write, from the request to the change that it makes.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::id::check_id;
use crate::json::describe;
use crate::object::SYSTEM_FIELDS;
use crate::schema::normalize_scalar;
use crate::{
    AppId, Change, Code, Error, Fields, Head, Identity, Kind, Limits, Model, ModelName, NodeId, Object,
    ObjectId, Patch, Result, UserId, WriteId, patch,
};

const KEY_BYTES_MAX: usize = 255;

/// One entry of `POST /write`. The single-write routes are turned into this too.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct WriteRequest {
    /// `create`, `put`, `patch` or `delete`.
    pub action: String,
    /// The model.
    pub model: String,
    /// The object's id; optional for `create`.
    pub id: Option<String>,
    /// The fields, for `create` and `put`.
    pub data: Option<Value>,
    /// A patch or a list of them, for `patch`.
    pub patches: Option<Value>,
    /// Apply only if the object is at this version.
    pub if_version: Option<u64>,
    /// The idempotency key.
    pub key: Option<String>,
}

/// The fields of a create or a PUT, in their stored form.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Draft {
    /// The object's own fields.
    pub fields: Arc<Fields>,
    /// Who is recorded as the creator, if the write makes a new object.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user_id: Option<UserId>,
    /// The time of creation that a key asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub created_at: Option<Arc<str>>,
}

/// What a write does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Action {
    /// Makes a new object.
    Create(Draft),
    /// Makes a new object, or replaces an existing one's own fields.
    Put(Draft),
    /// Changes some fields.
    Patch(Vec<Patch>),
    /// Deletes the object.
    Delete,
}

/// A write's place among all that one process has queued.
///
/// A process queues each partition's writes in rising order, so one number per process tells a record
/// which writes it has already seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// A random number that names the process.
    pub producer: u64,
    /// Rises with each write.
    pub sequence: u64,
}

/// An accepted write, as it waits in the writer's queue.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Write {
    /// Names the write in receipts and logs.
    pub write_id: WriteId,
    /// The app.
    pub app: AppId,
    /// The model.
    pub model: ModelName,
    /// The object.
    pub id: ObjectId,
    /// What to do.
    pub action: Action,
    /// Apply only if the object is at this version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub if_version: Option<u64>,
    /// Who wrote, as they were when the write was accepted.
    pub author: Arc<Identity>,
    /// When the write was accepted, in microseconds since 1970.
    pub accepted_at_micros: i64,
    #[doc(hidden)]
    pub stamp: Stamp,
    /// The life of the model that the write was meant for.
    #[doc(hidden)]
    pub incarnation: u64,
    /// The revision of the app that `action` was checked against. Set it to 0 to have it checked again.
    #[doc(hidden)]
    pub app_revision: u64,
    /// Whether `write_id` comes from an idempotency key.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub keyed: bool,
    /// Whether the server made up `id`, so that no record is expected.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub fresh_id: bool,
    /// Whether work is left after the object is stored, which a crash must not lose.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_follow_up: bool,
    /// The node on which a caller waits for the outcome.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reply_to: Option<NodeId>,
    /// Set by a worker in front of the writer to have the write rejected.
    #[doc(hidden)]
    #[serde(skip)]
    pub refusal: Option<Box<Error>>,
}

impl WriteRequest {
    /// Checks all that can be checked without the object. Gives the id, if the request has one, and the action.
    pub fn check(
        self,
        model: &Model,
        author: &Identity,
        limits: &Limits,
    ) -> Result<(Option<ObjectId>, Action)> {
        let invalid =
            |field: &str, cause: &str| Code::InvalidRequest.error(format!("`{field}` {cause}")).at(field);
        let unwanted = |field: &str| invalid(field, &format!("is not taken by `{}`", self.action));
        if let Some(key) = &self.key {
            if !(1..=KEY_BYTES_MAX).contains(&key.len()) {
                return Err(invalid(
                    "key",
                    &format!("must be 1 to {KEY_BYTES_MAX} bytes, as an idempotency key"),
                ));
            }
            if author.author().is_none() {
                return Err(
                    Code::Unauthorized.error("an idempotency key belongs to its author, so it needs a token")
                );
            }
        }
        let mut id = self.id.as_deref().map(ObjectId::parse).transpose()?;
        let action = match (self.action.as_str(), self.data, self.patches) {
            ("create", data, None) => {
                let in_body = data.as_ref().and_then(|data| data.get("id")).filter(|id| !id.is_null());
                if let Some(given) = in_body {
                    let given =
                        ObjectId::parse(given.as_str().ok_or_else(|| invalid("id", "must be a string"))?)?;
                    if *id.get_or_insert_with(|| given.clone()) != given {
                        return Err(invalid("id", "differs from the id in `data`"));
                    }
                }
                Action::Create(Draft::new(data, model, author)?)
            }
            ("put", data, None) => Action::Put(Draft::new(data, model, author)?),
            ("patch", None, Some(patches)) => {
                Action::Patch(Patch::parse_list(patches, model.schema(), limits)?)
            }
            ("patch", None, None) => return Err(invalid("patches", "is required by `patch`")),
            ("delete", None, None) => Action::Delete,
            ("create" | "put" | "delete", _, Some(_)) => return Err(unwanted("patches")),
            ("patch" | "delete", Some(_), _) => return Err(unwanted("data")),
            _ => return Err(invalid("action", "must be `create`, `put`, `patch` or `delete`")),
        };
        if !matches!(action, Action::Create(_)) {
            if model.is_transient() {
                return Err(invalid(
                    "action",
                    &format!("must be `create`: `{}` is a transient model", model.name()),
                ));
            }
            id.as_ref().ok_or_else(|| invalid("id", &format!("is required by `{}`", self.action)))?;
        }
        if action.size_bytes() > limits.max_object_bytes {
            return Err(too_large(limits));
        }
        Ok((id, action))
    }
}

impl Draft {
    fn new(data: Option<Value>, model: &Model, author: &Identity) -> Result<Self> {
        let mut fields = match data {
            Some(Value::Object(fields)) => fields,
            other => {
                let got = other.as_ref().map_or("nothing", describe);
                return Err(Code::InvalidObject
                    .error(format!("the fields must be a JSON object; got {got}"))
                    .at("data"));
            }
        };
        let imported = |name: &str, kind: Kind| -> Result<Option<String>> {
            let given = fields.get(name).filter(|value| author.is_key() && !value.is_null());
            let Some(mut value) = given.cloned() else { return Ok(None) };
            normalize_scalar(&mut value, kind, true)
                .map_err(|fault| fault.error(Code::InvalidObject, name))?;
            Ok(value.as_str().map(str::to_owned))
        };
        let user_id = match imported("userId", Kind::String)? {
            Some(given) => Some(check_id("userId", &given)?.into()),
            None => author.user_id.clone(),
        };
        let created_at = imported("createdAt", Kind::Date)?.map(Arc::from);
        fields.retain(|name, _| !SYSTEM_FIELDS.contains(&name.as_str()));
        model.schema().normalize(&mut fields)?;
        Ok(Self { fields: Arc::new(fields), user_id, created_at })
    }
}

impl Action {
    /// A lower bound on the size of what the action carries, as JSON.
    pub fn size_bytes(&self) -> usize {
        fn of_fields(fields: &Fields) -> usize {
            fields.iter().map(|(name, value)| name.len() + 4 + of(value)).sum()
        }
        fn of(value: &Value) -> usize {
            match value {
                Value::String(text) => text.len() + 2,
                Value::Array(items) => items.iter().map(|item| of(item) + 1).sum(),
                Value::Object(fields) => of_fields(fields),
                _ => 1,
            }
        }
        match self {
            Self::Create(draft) | Self::Put(draft) => of_fields(&draft.fields),
            Self::Patch(patches) => patches
                .iter()
                .flat_map(|patch| patch.path.iter().map(String::len).chain(patch.value.iter().map(of)))
                .sum(),
            Self::Delete => 0,
        }
    }
}

impl Write {
    /// A write of `action`, which was checked against `model`, with nothing set for the pipeline yet.
    pub fn new(
        write_id: WriteId,
        model: &Model,
        id: ObjectId,
        action: Action,
        author: Arc<Identity>,
    ) -> Self {
        let collection = model.collection();
        Self {
            write_id,
            app: collection.app.clone(),
            model: collection.model.clone(),
            id,
            action,
            if_version: None,
            author,
            accepted_at_micros: 0,
            stamp: Stamp::default(),
            incarnation: collection.incarnation,
            app_revision: model.app_revision(),
            keyed: false,
            fresh_id: false,
            has_follow_up: false,
            reply_to: None,
            refusal: None,
        }
    }

    /// Which of `partitions` queues carries this object's writes and changes.
    pub fn partition(&self, partitions: u32) -> u32 {
        let mut hash = crc32fast::Hasher::new();
        for part in [self.app.as_str(), ":", &self.model, ":", &self.id] {
            hash.update(part.as_bytes());
        }
        hash.finalize() % partitions
    }

    /// Decides what this write does to `current`, whose id has so far reached `version`, at the date `now`.
    ///
    /// The checks come in the protocol's order: read (404), the write's rule (403), the version (412), the result.
    #[doc(hidden)]
    pub fn apply(
        &self,
        model: &Model,
        current: Option<&Object>,
        version: u64,
        now: &Arc<str>,
        limits: &Limits,
    ) -> Result<Change> {
        let author = &*self.author;
        let rechecked =
            (self.app_revision != model.app_revision()).then(|| self.recheck(model, limits)).transpose()?;
        let visible = current.filter(|object| model.may_read(author, object));
        let next_head =
            |before: &Object| Head { version: version + 1, updated_at: now.clone(), ..before.head().clone() };
        let (verb, rule, before, result) = match (rechecked.as_ref().unwrap_or(&self.action), visible) {
            (Action::Create(draft), _) | (Action::Put(draft), None) => {
                let mut head = Head::new(model.collection(), self.id.clone(), version + 1, now.clone());
                head.user_id.clone_from(&draft.user_id);
                head.created_at = draft.created_at.as_ref().unwrap_or(now).clone();
                ("create", &model.create, None, Ok((Some(Object::new(head, draft.fields.clone())), None)))
            }
            (Action::Put(draft), Some(before)) => {
                let after = Object::new(next_head(before), draft.fields.clone());
                let patches = Patch::difference(before.fields(), &draft.fields);
                ("update", &model.update, visible, Ok((Some(after), patches)))
            }
            (Action::Patch(patches), Some(before)) => {
                let result = Patch::apply_all(patches, before.fields(), model.schema())
                    .map(|(fields, told)| (Some(Object::new(next_head(before), fields)), told));
                ("update", &model.update, visible, result)
            }
            (Action::Delete, Some(_)) => ("delete", &model.delete, visible, Ok((None, None))),
            (Action::Patch(_) | Action::Delete, None) => return Err(model.no_such_object(&self.id)),
        };

        let proposed = result.as_ref().ok().and_then(|(after, _)| after.as_ref());
        if !before.into_iter().chain(proposed).all(|object| rule.admits(author, object)) {
            return Err(
                Code::Forbidden.error(format!("the `{verb}` rule of `{}` does not allow this", self.model))
            );
        }
        if let Some(wanted) = self.if_version.filter(|wanted| visible.map(Object::version) != Some(*wanted)) {
            return Err(Code::VersionMismatch.error(format!("`{}` is not at version {wanted}", self.id)));
        }
        if before.is_none() && current.is_some() {
            return Err(Code::AlreadyExists.error(format!("the id `{}` is taken", self.id)).at("id"));
        }
        if let Some(refusal) = &self.refusal {
            return Err((**refusal).clone());
        }
        let (after, patches) = result?;
        if after.as_ref().is_some_and(|object| object.json().len() > limits.max_object_bytes) {
            return Err(too_large(limits));
        }
        Ok(self.change(model, version + 1, before.cloned(), after, patches))
    }

    /// The change by which this write turned `before` into `after`.
    #[doc(hidden)]
    pub fn change(
        &self,
        model: &Model,
        version: u64,
        before: Option<Object>,
        after: Option<Object>,
        patches: Option<Vec<Patch>>,
    ) -> Change {
        Change {
            write_id: self.write_id.clone(),
            app: self.app.clone(),
            model: self.model.clone(),
            id: self.id.clone(),
            version,
            user_id: after.as_ref().or(before.as_ref()).and_then(|object| object.head().user_id.clone()),
            before,
            after,
            patches: patches.map(Arc::from),
            transient: model.is_transient(),
            accepted_at_micros: self.accepted_at_micros,
            topic: model.collection().topic.clone(),
            generation: model.generation(),
        }
    }

    /// The app changed while the write waited, so its action is checked against the schema of now.
    fn recheck(&self, model: &Model, limits: &Limits) -> Result<Action> {
        let mut action = self.action.clone();
        match &mut action {
            Action::Create(draft) | Action::Put(draft) => {
                model.schema().normalize(Arc::make_mut(&mut draft.fields))?
            }
            Action::Patch(patches) => patch::check(patches, model.schema(), limits)?,
            Action::Delete => {}
        }
        Ok(action)
    }
}

fn too_large(limits: &Limits) -> Error {
    let message = format!("an object may be at most {} bytes of JSON", limits.max_object_bytes);
    Code::TooLarge.error(message).past("max-object-bytes")
}
