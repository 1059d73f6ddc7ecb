//! Apps: the definition that an owner writes, the state that the server keeps beside it, and both made ready for use.

mod definition;
mod model;
mod sign_in;
mod state;
mod webhook;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::definition::{Definition, ModelDefinition, Registration};
pub use self::model::Model;
pub use self::sign_in::{JwtIssuer, OAuth, OAuthProvider};
#[doc(hidden)]
pub use self::state::{AppState, ModelState, Needs};
pub use self::webhook::Webhook;
use crate::{AppId, Code, Limits, ModelName, Plan, Result};

/// One revision of an app, with its rules and filters parsed.
#[derive(Debug)]
pub struct App {
    state: AppState,
    models: BTreeMap<ModelName, Arc<Model>>,
    webhook_plans: Vec<Plan>,
}

impl App {
    /// A first revision of `definition`. `incarnation` tells it from earlier apps with the same id.
    pub fn new(definition: Definition, incarnation: u64, limits: &Limits) -> Result<Self> {
        Self::from_state(AppState::first(definition, incarnation), limits)
    }

    #[doc(hidden)]
    pub fn from_state(state: AppState, limits: &Limits) -> Result<Self> {
        let model = |name: &ModelName| Ok((name.clone(), Arc::new(Model::new(&state, name, limits)?)));
        let models = state.definition.models.keys().map(model).collect::<Result<_>>()?;
        let mut app = Self { state, models, webhook_plans: Vec::new() };
        let hooks = app.state.definition.webhooks.iter().enumerate();
        app.webhook_plans = hooks
            .map(|(at, hook)| hook.plan(&app, &format!("webhooks[{at}]"), limits))
            .collect::<Result<_>>()?;
        Ok(app)
    }

    /// The app's id.
    pub fn id(&self) -> &AppId {
        &self.state.definition.id
    }

    /// The definition, secrets included.
    pub fn definition(&self) -> &Definition {
        &self.state.definition
    }

    /// Differs between an app and a later one with the same id.
    pub fn incarnation(&self) -> u64 {
        self.state.incarnation
    }

    #[doc(hidden)]
    pub fn state(&self) -> &AppState {
        &self.state
    }

    /// The model called `name`, or `not_found`.
    pub fn model(&self, name: &str) -> Result<&Arc<Model>> {
        let missing =
            || Code::NotFound.error(format!("the app `{}` has no model `{name}`", self.id())).at("model");
        self.models.get(name).ok_or_else(missing)
    }

    /// Every model, by name.
    pub fn models(&self) -> impl Iterator<Item = &Arc<Model>> {
        self.models.values()
    }

    /// Each webhook with its query.
    pub fn webhooks(&self) -> impl Iterator<Item = (&Webhook, &Plan)> {
        self.state.definition.webhooks.iter().zip(&self.webhook_plans)
    }
}
