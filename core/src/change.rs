//! An applied write, and what it means to one subscriber.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{AppId, Filter, ModelName, Object, ObjectId, Patch, Topic, UserId, WriteId};

/// One applied write, with the object before and after.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Change {
    /// The write that caused it.
    pub write_id: WriteId,
    /// The app.
    pub app: AppId,
    /// The model.
    pub model: ModelName,
    /// The object's id.
    pub id: ObjectId,
    /// The version that the write made. A delete makes one too.
    pub version: u64,
    /// The object's creator.
    pub user_id: Option<UserId>,
    /// The object before; `None` for a create.
    pub before: Option<Object>,
    /// The object after; `None` for a delete.
    pub after: Option<Object>,
    /// What turns `before` into `after`. `None` unless both exist and patches can say it.
    pub patches: Option<Arc<[Patch]>>,
    /// Whether the model is transient, so that nothing was stored.
    pub transient: bool,
    /// When the write was accepted, in microseconds since 1970.
    pub accepted_at_micros: i64,
    #[doc(hidden)]
    pub topic: Topic,
    #[doc(hidden)]
    pub generation: u64,
}

/// What a change does to one result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Effect {
    /// A new object is in the result.
    Created,
    /// An existing object came in.
    Entered,
    /// The object changed and stays.
    Updated,
    /// The object still exists, outside the result.
    Left,
    /// The object was in the result and is gone.
    Deleted,
}

impl Change {
    /// What this change does to the result of `filter`.
    pub fn effect_on(&self, filter: &Filter) -> Option<Effect> {
        let matches = |object: &Option<Object>| object.as_ref().is_some_and(|object| filter.matches(object));
        match (matches(&self.before), matches(&self.after)) {
            (false, false) => None,
            (false, true) if self.before.is_none() => Some(Effect::Created),
            (false, true) => Some(Effect::Entered),
            (true, true) => Some(Effect::Updated),
            (true, false) if self.after.is_none() => Some(Effect::Deleted),
            (true, false) => Some(Effect::Left),
        }
    }

    /// What to tell a subscriber on whose result this change has `effect`.
    pub fn event(&self, effect: Effect) -> Event {
        let body = match (effect, self.after.clone(), &self.patches) {
            (Effect::Left, ..) => EventBody::Left,
            (Effect::Deleted, ..) | (_, None, _) => EventBody::Deleted(self.user_id.clone()),
            (Effect::Created, Some(object), _) => EventBody::Created(object),
            (Effect::Updated, Some(object), Some(patches)) => EventBody::Updated(object, patches.clone()),
            (Effect::Entered | Effect::Updated, Some(object), _) => EventBody::Entered(object),
        };
        Event { id: self.id.clone(), version: self.version, body }
    }
}

/// One `model_*` frame, before it is given a channel.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    /// The object's id.
    pub id: ObjectId,
    /// The version that the event speaks of.
    pub version: u64,
    /// What happened.
    pub body: EventBody,
}

/// What happened to an object, as one subscriber sees it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum EventBody {
    /// `model_created`.
    Created(Object),
    /// `model_entered`.
    Entered(Object),
    /// `model_updated`: the object after, and the patches that lead to it.
    Updated(Object, Arc<[Patch]>),
    /// `model_left`.
    Left,
    /// `model_deleted`, with the object's creator.
    Deleted(Option<UserId>),
}

impl Event {
    /// `object` came into the result as it is.
    pub fn entered(object: &Object) -> Self {
        Self { id: object.id().clone(), version: object.version(), body: EventBody::Entered(object.clone()) }
    }

    /// `object` went out of the result as it is.
    pub fn left(object: &Object) -> Self {
        Self { id: object.id().clone(), version: object.version(), body: EventBody::Left }
    }

    /// The object, if it is in the result after this event.
    pub fn object(&self) -> Option<&Object> {
        match &self.body {
            EventBody::Created(object) | EventBody::Entered(object) | EventBody::Updated(object, _) => {
                Some(object)
            }
            EventBody::Left | EventBody::Deleted(_) => None,
        }
    }

    /// Whether someone who holds version `held` of the object must skip this event.
    pub fn is_stale_for(&self, held: u64) -> bool {
        if self.object().is_some() { self.version <= held } else { self.version < held }
    }
}
