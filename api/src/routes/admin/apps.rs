//! App definitions.

use axum::extract::State;
use nexxus_core::app::Definition;
use nexxus_core::{Code, Fields};
use utoipa_axum::routes;

use super::Routes;
use crate::body::Json;
use crate::caller::Admin;
use crate::listing::{Listing, PageParameters, Paging};
use crate::parameters::Segments;
use crate::reply::{self, Reply};
use crate::{Api, shapes};

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_apps)).routes(routes!(put_app, get_app, delete_app))
}

/// Lists the apps by id.
#[utoipa::path(get, path = "/admin/app", params(PageParameters),
    responses((status = 200, description = "One page.", body = Listing<shapes::Definition>)))]
async fn list_apps(_: Admin, State(api): State<Api>, paging: Paging) -> Reply {
    let apps = api.backend.catalog.list(paging.after(), paging.wanted()).await?;
    paging.reply(apps.iter().map(|app| app.definition()).collect(), |definition| &definition.id)
}

/// Creates an app, or changes its definition.
#[utoipa::path(put, path = "/admin/app/{id}", request_body = shapes::Definition, responses(
    (status = 200, description = "The app is changed.", body = shapes::Definition),
    (status = 201, description = "The app is new.", body = shapes::Definition)))]
async fn put_app(
    _: Admin,
    State(api): State<Api>,
    Segments(id): Segments<String>,
    Json(mut body): Json<Fields>,
) -> Reply {
    if *body.entry("id").or_insert(id.as_str().into()) != id {
        return Err(Code::InvalidApp.error("`id` differs from the id in the address").at("id").into());
    }
    let (app, is_new) = api.backend.put_app(Definition::from_value(body.into())?).await?;
    if is_new { reply::created(app.definition()) } else { reply::ok(app.definition()) }
}

/// Gives an app's whole definition, secrets included.
#[utoipa::path(get, path = "/admin/app/{id}",
    responses((status = 200, description = "The definition.", body = shapes::Definition)))]
async fn get_app(_: Admin, State(api): State<Api>, Segments(id): Segments<String>) -> Reply {
    reply::ok(api.backend.catalog.fresh(&id).await?.definition())
}

/// Deletes an app with its objects, users and keys.
#[utoipa::path(delete, path = "/admin/app/{id}", responses((status = 204, description = "It is deleted.")))]
async fn delete_app(_: Admin, State(api): State<Api>, Segments(id): Segments<String>) -> Reply {
    api.backend.delete_app(&id).await?;
    reply::no_content()
}
