//! The part of an app definition that says where changes are posted.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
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
    /// What the posts are signed with: `whsec_` and a key in base 64, or else any text as the key itself.
    pub secret: String,
}

impl Webhook {
    /// The key that `secret` stands for, if it is not empty.
    #[doc(hidden)]
    pub fn key(&self) -> Option<Vec<u8>> {
        let key = match self.secret.strip_prefix("whsec_") {
            Some(encoded) => STANDARD_NO_PAD.decode(encoded.trim_end_matches('=')).ok()?,
            None => self.secret.clone().into_bytes(),
        };
        Some(key).filter(|key| !key.is_empty())
    }

    /// The hook's query. Like a key, it passes every access rule.
    pub(super) fn plan(&self, app: &App, path: &str, limits: &Limits) -> Result<Plan> {
        check_url(&self.url, &format!("{path}.url"))?;
        if self.key().is_none() {
            let cause = "must not be empty, and what follows `whsec_` must be base 64";
            return Err(invalid(&format!("{path}.secret"), cause));
        }
        app.model(&self.model)
            .map_err(|_| invalid(&format!("{path}.model"), "is not a model of this app"))?;
        let query = Query { model: self.model.clone(), filter: self.filter.clone(), ..Query::default() };
        query
            .plan(app, &Identity::key("webhook"), limits)
            .map_err(|error| invalid(&format!("{path}.filter"), &format!("is wrong: {error}")))
    }
}
