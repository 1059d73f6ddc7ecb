//! A query as a caller sends it, and the plan that it becomes once the caller's read rule is bound in.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::id::check_id;
use crate::{App, Code, Column, Filter, Identity, Limits, Model, Result, Sort, digest, json};

/// What to read or subscribe to.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Query {
    /// The model.
    pub model: String,
    /// The app, which must be the caller's.
    pub app_id: Option<String>,
    /// Only the object with this id.
    pub model_id: Option<String>,
    /// Only the objects that this user made.
    pub user_id: Option<String>,
    /// A FilterQuery.
    pub filter: Option<Value>,
    /// Field names, each with an optional `-` for descending.
    pub sort: Option<Vec<String>>,
    /// The size of a page, or of a live window.
    pub limit: Option<usize>,
}

/// Names a query and a bound read rule together. All sharing between subscribers is keyed by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RouteKey(pub u128);

/// A checked query, for one caller.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The model.
    pub model: Arc<Model>,
    /// What was asked for, and may be read.
    pub filter: Filter,
    /// The order.
    pub sort: Sort,
    /// The query's `limit`, at least 1. Its ceiling depends on the use, so it is left to the caller to check.
    pub limit: Option<usize>,
    /// The name of what was asked for, which does not depend on who asked.
    pub channel: Arc<str>,
}

impl Query {
    /// Reads a query, refusing unknown keys by name.
    pub fn from_value(value: Value) -> Result<Self> {
        if !value.is_object() {
            return Err(Code::InvalidQuery
                .error(format!("a query must be an object; got {}", json::describe(&value))));
        }
        json::convert(value, Code::InvalidQuery)
    }

    /// Checks the query against `app` and binds the read rule for `caller`.
    pub fn plan(&self, app: &App, caller: &Identity, limits: &Limits) -> Result<Plan> {
        if self.app_id.as_deref().is_some_and(|asked| asked != app.id().as_str()) {
            return Err(Code::Forbidden.error("`appId` is not the app of this caller").at("appId"));
        }
        if self.limit == Some(0) {
            return Err(Code::InvalidQuery.error("`limit` must be at least 1").at("limit"));
        }
        let model = app.model(&self.model)?.clone();
        let asked = self.filter.as_ref().map_or(Ok(Filter::EVERYTHING), |json| model.filter(json, limits))?;
        let sort = Sort::parse(self.sort.as_deref().unwrap_or_default(), model.collection())?;

        let mut channel = format!("app:{}", app.id());
        let mut parts = vec![model.readable(caller)];
        if let Some(user_id) = &self.user_id {
            channel.extend([":user:", check_id("userId", user_id)?]);
            parts.push(Filter::equal(Column::user_id(), user_id.as_str()));
        }
        channel.extend([":model:", model.name()]);
        if let Some(id) = &self.model_id {
            channel.extend([":id:", check_id("modelId", id)?]);
            parts.push(Filter::equal(Column::id(), id.as_str()));
        }
        if asked != Filter::EVERYTHING || sort != Sort::default() || self.limit.is_some() {
            channel += &format!(":filter:{:032x}", digest(&[&text(&(&asked, &sort, self.limit))]));
        }
        parts.push(asked);
        Ok(Plan { model, filter: Filter::all(parts), sort, limit: self.limit, channel: channel.into() })
    }
}

impl Plan {
    /// Equal for two plans exactly when their subscribers get the same frames.
    pub fn route_key(&self) -> RouteKey {
        let generation = self.model.generation().to_string();
        RouteKey(digest(&[&self.model.collection().topic, &generation, &self.channel, &text(&self.filter)]))
    }
}

fn text(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("filters and sorts always serialise")
}
