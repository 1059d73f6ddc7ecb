//! A caller's own devices.

use axum::extract::State;
use axum::http::HeaderMap;
use nexxus_backend::auth::{Device, Session};
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::address::Address;
use crate::body::Json;
use crate::caller::{NamedApp, OnDevice};
use crate::listing::{Listing, PageParameters, Paging};
use crate::parameters::Segments;
use crate::reply::{self, Reply};
use crate::{Api, cors};

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(register_device))
        .routes(routes!(get_device, rename_device))
        .routes(routes!(list_devices))
        .routes(routes!(delete_device))
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct NewDevice {
    name: Option<String>,
    /// That of one of the user's sessions, which is not used up. Without it the device is anonymous.
    refresh_token: Option<String>,
}

/// A name for people.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Name {
    pub name: String,
}

/// Makes a device: an anonymous one, or another for a user.
#[utoipa::path(post, path = "/device/register", request_body = NewDevice,
    responses((status = 201, description = "The new device's session.", body = Session)))]
async fn register_device(
    State(api): State<Api>,
    app: NamedApp,
    Address(address): Address,
    headers: HeaderMap,
    Json(NewDevice { name, refresh_token }): Json<NewDevice>,
) -> Reply {
    let auth = &api.backend.auth;
    let Some(refresh_token) = refresh_token else {
        return reply::created(&auth.register_anonymous(&*app.load(&api).await?, name, address).await?);
    };
    cors::check_origin_of_secret(&api.backend, &headers, &refresh_token).await?;
    reply::created(&auth.register_device(&refresh_token, app.0.as_deref(), name, address).await?)
}

/// Gives the device whose token is shown.
#[utoipa::path(get, path = "/device", responses((status = 200, description = "The device.", body = Device)))]
async fn get_device(State(api): State<Api>, caller: OnDevice) -> Reply {
    reply::ok(&api.backend.auth.device(&caller.app, &caller.device).await?)
}

/// Renames the device whose token is shown.
#[utoipa::path(patch, path = "/device", request_body = Name,
    responses((status = 200, description = "The device.", body = Device)))]
async fn rename_device(State(api): State<Api>, caller: OnDevice, Json(Name { name }): Json<Name>) -> Reply {
    reply::ok(&api.backend.auth.rename_device(&caller.app, &caller.device, name).await?)
}

/// Lists the user's signed-in devices, oldest first. An anonymous device lists only itself.
#[utoipa::path(get, path = "/device/list", params(PageParameters),
    responses((status = 200, description = "One page.", body = Listing<Device>)))]
async fn list_devices(State(api): State<Api>, caller: OnDevice, paging: Paging) -> Reply {
    let auth = &api.backend.auth;
    let devices = match &caller.identity.user_id {
        Some(user) => auth.devices(&caller.app, user, paging.after(), paging.wanted()).await?,
        None => vec![auth.device(&caller.app, &caller.device).await?],
    };
    paging.reply(devices, |device| &device.id)
}

/// Ends the session of this device, or of another of its user's.
#[utoipa::path(delete, path = "/device/{id}", responses((status = 204, description = "It has ended.")))]
async fn delete_device(State(api): State<Api>, caller: OnDevice, Segments(id): Segments<String>) -> Reply {
    api.backend.auth.delete_device(&caller.app, &caller.identity, &id).await?;
    reply::no_content()
}
