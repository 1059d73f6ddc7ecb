//! Reads the `data` of `subscribe`, and checks it for one caller.

use std::collections::HashMap;

use nexxus_backend::auth::Caller;
use nexxus_core::{Code, Limits, Query, Result, json};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::route::Spec;

/// What a subscription asks for as long as it lasts.
pub(super) struct Wish {
    pub query: Query,
    pub is_changes_only: bool,
}

/// The version of each object that a returning client holds.
pub(super) type Have = HashMap<String, u64>;

/// The keys that a subscription has beside those of a query.
#[derive(Deserialize)]
pub(super) struct Extras {
    snapshot: Option<bool>,
    pub have: Option<Have>,
    pub generation: Option<String>,
}

pub(super) fn parse(mut request: Value) -> Result<(Wish, Extras)> {
    let take = |name: &str| request.as_object_mut()?.remove_entry(name);
    let extras: Map<String, Value> =
        ["snapshot", "have", "generation"].into_iter().filter_map(take).collect();
    let extras: Extras = json::convert(extras.into(), Code::InvalidQuery)?;
    Ok((Wish { query: Query::from_value(request)?, is_changes_only: extras.snapshot == Some(false) }, extras))
}

impl Wish {
    pub fn plan(&self, caller: &Caller, limits: &Limits) -> Result<Spec> {
        let spec = Spec::new(self.query.plan(&caller.app, &caller.identity, limits)?);
        let Some((_, size)) = &spec.window else { return Ok(spec) };
        self.needs_snapshots(&spec, "limit")?;
        if *size > limits.max_window_size {
            let message = format!("a live window holds at most {} objects", limits.max_window_size);
            return Err(Code::LimitExceeded.error(message).at("limit").past("max-window-size"));
        }
        Ok(spec)
    }

    pub fn has_snapshots(&self, spec: &Spec) -> bool {
        !self.is_changes_only && !spec.model.is_transient()
    }

    /// Refuses `key` on a channel that gets no snapshots.
    pub fn needs_snapshots(&self, spec: &Spec, key: &str) -> Result<()> {
        let message =
            || format!("`{key}` needs a snapshot, which a changes-only or transient channel does not get");
        if self.has_snapshots(spec) { Ok(()) } else { Err(Code::InvalidQuery.error(message()).at(key)) }
    }
}
