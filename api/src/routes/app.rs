//! What an app's clients may know of its definition.

use nexxus_core::Fields;
use serde_json::{Value, json};
use utoipa_axum::routes;

use super::Routes;
use crate::caller::Anyone;
use crate::reply::{self, Reply};
use crate::shapes;

/// A list of what is shown, so that a key added to definitions later is secret until it is put here.
const SHOWN: [&str; 7] =
    ["id", "name", "authEnabled", "models", "registration", "tokenTtlSeconds", "userFields"];

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(get_own_app))
}

/// Gives the caller's app definition without its secrets. Only a key is shown the access rules.
#[utoipa::path(get, path = "/app",
    responses((status = 200, description = "The definition.", body = shapes::Definition)))]
async fn get_own_app(caller: Anyone) -> Reply {
    let mut definition = caller.app.definition().clone();
    if !caller.identity.is_key() {
        // A rule may hold user ids, or a value that is meant to be hard to guess.
        definition.models.values_mut().for_each(|model| model.access.clear());
    }
    let whole = json!(definition);
    let mut shown: Fields =
        SHOWN.iter().filter_map(|key| Some(((*key).to_owned(), whole.get(key)?.clone()))).collect();
    if let Some(oauth) = definition.oauth {
        let providers: Value = oauth.providers.into_keys().map(|name| (name, json!({}))).collect();
        shown.insert("oauth".to_owned(), json!({"providers": providers}));
    }
    reply::ok(&shown)
}
