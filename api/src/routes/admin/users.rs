//! An app's users and their devices.

use axum::extract::State;
use nexxus_backend::auth::{Device, NewUser, User, UserChange};
use nexxus_core::Identity;
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::Routes;
use crate::Api;
use crate::body::Json;
use crate::caller::Admin;
use crate::listing::{Listing, PageParameters, Paging};
use crate::parameters::{Parameters, Segments};
use crate::reply::{self, Reply};

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_users, create_user))
        .routes(routes!(get_user, change_user, delete_user))
        .routes(routes!(list_user_devices))
        .routes(routes!(end_session))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct UserSearch {
    /// Only the user with this name, in any case.
    username: Option<String>,
    /// The `cursor` of the page before.
    cursor: Option<String>,
    /// The size of the page; 100 by default.
    limit: Option<usize>,
}

/// Lists an app's users, oldest first.
#[utoipa::path(get, path = "/admin/app/{id}/user", params(UserSearch),
    responses((status = 200, description = "One page.", body = Listing<User>)))]
async fn list_users(
    _: Admin,
    State(api): State<Api>,
    Segments(app): Segments<String>,
    Parameters(UserSearch { username, cursor, limit }): Parameters<UserSearch>,
) -> Reply {
    let (app, paging) =
        (api.backend.catalog.get(&app).await?, Paging::new(PageParameters { cursor, limit }, &api)?);
    let users = match username {
        Some(username) => api.backend.auth.user_named(&app, &username).await?.into_iter().collect(),
        None => api.backend.auth.users(&app, paging.after(), paging.wanted()).await?,
    };
    paging.reply(users, |user| &user.id)
}

/// Makes a user, whether or not registration is open.
#[utoipa::path(post, path = "/admin/app/{id}/user", request_body = NewUser,
    responses((status = 201, description = "The user.", body = User)))]
async fn create_user(
    _: Admin,
    State(api): State<Api>,
    Segments(app): Segments<String>,
    Json(new): Json<NewUser>,
) -> Reply {
    reply::created(&api.backend.auth.create_user(&*api.backend.catalog.get(&app).await?, new).await?)
}

/// Gives a user.
#[utoipa::path(get, path = "/admin/app/{id}/user/{userId}",
    responses((status = 200, description = "The user.", body = User)))]
async fn get_user(
    _: Admin,
    State(api): State<Api>,
    Segments((app, user)): Segments<(String, String)>,
) -> Reply {
    reply::ok(&api.backend.auth.user(&*api.backend.catalog.get(&app).await?, &user).await?)
}

/// Changes a user's claims, details or password, or disables them.
#[utoipa::path(patch, path = "/admin/app/{id}/user/{userId}", request_body = UserChange,
    responses((status = 200, description = "The user.", body = User)))]
async fn change_user(
    _: Admin,
    State(api): State<Api>,
    Segments((app, user)): Segments<(String, String)>,
    Json(change): Json<UserChange>,
) -> Reply {
    reply::ok(&api.backend.auth.change_user(&*api.backend.catalog.get(&app).await?, &user, change).await?)
}

/// Deletes a user and ends their sessions. Their objects stay.
#[utoipa::path(delete, path = "/admin/app/{id}/user/{userId}",
    responses((status = 204, description = "They are deleted.")))]
async fn delete_user(
    _: Admin,
    State(api): State<Api>,
    Segments((app, user)): Segments<(String, String)>,
) -> Reply {
    api.backend.auth.delete_user(&*api.backend.catalog.get(&app).await?, &user).await?;
    reply::no_content()
}

/// Lists a user's signed-in devices, oldest first.
#[utoipa::path(get, path = "/admin/app/{id}/user/{userId}/device", params(PageParameters),
    responses((status = 200, description = "One page.", body = Listing<Device>)))]
async fn list_user_devices(
    _: Admin,
    State(api): State<Api>,
    Segments((app, user)): Segments<(String, String)>,
    paging: Paging,
) -> Reply {
    let app = api.backend.catalog.get(&app).await?;
    let devices = api.backend.auth.devices(&app, &user.into(), paging.after(), paging.wanted()).await?;
    paging.reply(devices, |device| &device.id)
}

/// Ends the session of any device, anonymous ones too.
#[utoipa::path(delete, path = "/admin/app/{id}/device/{deviceId}",
    responses((status = 204, description = "It has ended.")))]
async fn end_session(
    _: Admin,
    State(api): State<Api>,
    Segments((app, device)): Segments<(String, String)>,
) -> Reply {
    let app = api.backend.catalog.get(&app).await?;
    api.backend.auth.delete_device(&app, &Identity::key("admin"), &device).await?;
    reply::no_content()
}
