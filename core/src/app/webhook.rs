//! The part of an app definition that says where changes are posted.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::definition::{check_url, invalid};
use crate::{App, Identity, Limits, Plan, Query, Result};

/// An address that is sent the frames of one query.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Webhook {
    /// Where to post.
    pub url: String,
    /// The model.
    pub model: String,
    /// A FilterQuery; by default every object.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub filter: Option<Value>,
    /// What the posts are signed with.
    pub secret: String,
}

impl Webhook {
    /// The hook's query. Like a key, it passes every access rule.
    pub(super) fn plan(&self, app: &App, path: &str, limits: &Limits) -> Result<Plan> {
        check_url(&self.url, &format!("{path}.url"))?;
        if self.secret.is_empty() {
            return Err(invalid(&format!("{path}.secret"), "must not be empty"));
        }
        app.model(&self.model)
            .map_err(|_| invalid(&format!("{path}.model"), "is not a model of this app"))?;
        let query = Query { model: self.model.clone(), filter: self.filter.clone(), ..Query::default() };
        query
            .plan(app, &Identity::key("webhook"), limits)
            .map_err(|error| invalid(&format!("{path}.filter"), &format!("is wrong: {error}")))
    }
}
