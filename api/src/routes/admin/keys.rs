//! An app's keys.

use axum::extract::State;
use nexxus_backend::auth::AppKey;
use utoipa_axum::routes;

use super::Routes;
use crate::Api;
use crate::body::Json;
use crate::caller::Admin;
use crate::listing::{Listing, PageParameters, Paging};
use crate::parameters::Segments;
use crate::reply::{self, Reply};
use crate::routes::devices::Name;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_keys, create_key)).routes(routes!(delete_key))
}

/// Lists an app's keys, oldest first, without their secrets.
#[utoipa::path(get, path = "/admin/app/{id}/key", params(PageParameters),
    responses((status = 200, description = "One page.", body = Listing<AppKey>)))]
async fn list_keys(
    _: Admin,
    State(api): State<Api>,
    Segments(app): Segments<String>,
    paging: Paging,
) -> Reply {
    let app = api.backend.catalog.get(&app).await?;
    paging.reply(api.backend.auth.keys(&app, paging.after(), paging.wanted()).await?, |key| &key.id)
}

/// Makes a key for the app's own servers. It passes every access rule.
#[utoipa::path(post, path = "/admin/app/{id}/key", request_body = Name,
    responses((status = 201, description = "The key, shown this once.", body = AppKey)))]
async fn create_key(
    _: Admin,
    State(api): State<Api>,
    Segments(app): Segments<String>,
    Json(body): Json<Name>,
) -> Reply {
    reply::created(&api.backend.auth.create_key(&*api.backend.catalog.get(&app).await?, body.name).await?)
}

/// Revokes a key.
#[utoipa::path(delete, path = "/admin/app/{id}/key/{keyId}", responses((status = 204, description = "It is revoked.")))]
async fn delete_key(
    _: Admin,
    State(api): State<Api>,
    Segments((app, key)): Segments<(String, String)>,
) -> Reply {
    api.backend.auth.delete_key(&*api.backend.catalog.get(&app).await?, &key).await?;
    reply::no_content()
}
