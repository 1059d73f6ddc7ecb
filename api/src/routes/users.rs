//! Signing in and out with a password, and a user's own account.

use axum::extract::State;
use axum::http::HeaderMap;
use nexxus_backend::auth::{Credentials, PasswordChange, Session, User, UserChange};
use nexxus_core::Fields;
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::address::Address;
use crate::body::Json;
use crate::caller::{NamedApp, OnDevice, SignedIn};
use crate::reply::{self, Reply};
use crate::{Api, cors};

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(register))
        .routes(routes!(login))
        .routes(routes!(refresh))
        .routes(routes!(logout))
        .routes(routes!(get_me, change_me, delete_me))
        .routes(routes!(change_password))
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Refresh {
    refresh_token: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ProfileChange {
    /// Merged into the details; `null` removes a key.
    #[schema(value_type = Object)]
    details: Fields,
}

/// Makes a user, and signs them in on a new device.
#[utoipa::path(post, path = "/user/register", request_body = Credentials,
    responses((status = 201, description = "The session.", body = Session)))]
async fn register(
    State(api): State<Api>,
    app: NamedApp,
    Address(address): Address,
    Json(body): Json<Credentials>,
) -> Reply {
    reply::created(&api.backend.auth.register(&*app.load(&api).await?, body, address).await?)
}

/// Signs a user in on a new device.
#[utoipa::path(post, path = "/user/login", request_body = Credentials,
    responses((status = 200, description = "The session.", body = Session)))]
async fn login(
    State(api): State<Api>,
    app: NamedApp,
    Address(address): Address,
    Json(body): Json<Credentials>,
) -> Reply {
    reply::ok(&api.backend.auth.login(&*app.load(&api).await?, body, address).await?)
}

/// Trades a refresh token for a new token and a new refresh token.
#[utoipa::path(post, path = "/user/refresh", request_body = Refresh,
    responses((status = 200, description = "The session.", body = Session)))]
async fn refresh(
    State(api): State<Api>,
    NamedApp(app): NamedApp,
    headers: HeaderMap,
    Json(body): Json<Refresh>,
) -> Reply {
    cors::check_origin_of_secret(&api.backend, &headers, &body.refresh_token).await?;
    reply::ok(&api.backend.auth.refresh(&body.refresh_token, app.as_deref()).await?)
}

/// Ends this device's session.
#[utoipa::path(post, path = "/user/logout", responses((status = 204, description = "It has ended.")))]
async fn logout(State(api): State<Api>, caller: OnDevice) -> Reply {
    api.backend.auth.delete_device(&caller.app, &caller.identity, &caller.device).await?;
    reply::no_content()
}

/// Gives the signed-in user.
#[utoipa::path(get, path = "/user/me", responses((status = 200, description = "The user.", body = User)))]
async fn get_me(State(api): State<Api>, caller: SignedIn) -> Reply {
    reply::ok(&api.backend.auth.user(&caller.app, &caller.user).await?)
}

/// Changes the signed-in user's details.
#[utoipa::path(patch, path = "/user/me", request_body = ProfileChange,
    responses((status = 200, description = "The user.", body = User)))]
async fn change_me(State(api): State<Api>, caller: SignedIn, Json(body): Json<ProfileChange>) -> Reply {
    let change = UserChange { details: Some(body.details), ..UserChange::default() };
    reply::ok(&api.backend.auth.change_user(&caller.app, &caller.user, change).await?)
}

/// Deletes the signed-in user and ends all their sessions. Their objects stay.
#[utoipa::path(delete, path = "/user/me", responses((status = 204, description = "They are deleted.")))]
async fn delete_me(State(api): State<Api>, caller: SignedIn) -> Reply {
    api.backend.auth.delete_user(&caller.app, &caller.user).await?;
    reply::no_content()
}

/// Changes the signed-in user's password, and ends their other sessions.
#[utoipa::path(post, path = "/user/password", request_body = PasswordChange,
    responses((status = 204, description = "It is changed.")))]
async fn change_password(
    State(api): State<Api>,
    caller: SignedIn,
    Address(address): Address,
    Json(body): Json<PasswordChange>,
) -> Reply {
    api.backend.auth.change_password(&caller.app, (&caller.user, &caller.device), body, address).await?;
    reply::no_content()
}
