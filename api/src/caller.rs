//! Who is asking, and of which app. A handler's argument says who may call it.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, header};
use nexxus_backend::auth::Caller;
use nexxus_core::{App, Code, DeviceId, Error, Identity, Result, UserId};

use crate::reply::Refusal;
use crate::{Api, parameters};

pub(crate) static APP_ID: HeaderName = HeaderName::from_static("nxx-app-id");

/// Anyone who names an app, with or without a token. Access rules decide the rest.
pub(crate) struct Anyone {
    pub app: Arc<App>,
    pub identity: Arc<Identity>,
}

/// The holder of a device's token.
pub(crate) struct OnDevice {
    pub app: Arc<App>,
    pub identity: Arc<Identity>,
    pub device: DeviceId,
}

/// A signed-in user.
pub(crate) struct SignedIn {
    pub app: Arc<App>,
    pub user: UserId,
    pub device: DeviceId,
}

/// The holder of the admin key.
pub(crate) struct Admin;

/// The app that a request for a session names. A token that comes along may be stale, so only its app is read.
pub(crate) struct NamedApp(pub Option<String>);

impl FromRequestParts<Api> for Anyone {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, Refusal> {
        if let Some(Caller { app, identity, .. }) = authenticate(&parts.headers, api).await? {
            return Ok(Self { app, identity });
        }
        let unnamed =
            || Code::Unauthorized.error("send a token or key, or name the app in the header `nxx-app-id`");
        let app = api.backend.catalog.get(app_header(&parts.headers)?.ok_or_else(unnamed)?).await?;
        Ok(Self { app, identity: Arc::default() })
    }
}

impl FromRequestParts<Api> for OnDevice {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, Refusal> {
        let Caller { app, identity, .. } = authenticate(&parts.headers, api).await?.ok_or_else(no_token)?;
        let is_key = || Code::Forbidden.error("this route is for a device's token, and a key has no device");
        Ok(Self { device: identity.device_id.clone().ok_or_else(is_key)?, app, identity })
    }
}

impl FromRequestParts<Api> for SignedIn {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, Refusal> {
        let OnDevice { app, identity, device } = OnDevice::from_request_parts(parts, api).await?;
        let anonymous = || Code::Forbidden.error("this route is for a user, and this device is anonymous");
        Ok(Self { user: identity.user_id.clone().ok_or_else(anonymous)?, app, device })
    }
}

impl FromRequestParts<Api> for Admin {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, Refusal> {
        if bearer(&parts.headers)?.is_some_and(|token| api.backend.auth.is_admin_key(token)) {
            return Ok(Self);
        }
        // A 401 would tell the holder of a good token that its session is over.
        let is_known = matches!(authenticate(&parts.headers, api).await, Ok(Some(_)));
        let code = if is_known { Code::Forbidden } else { Code::Unauthorized };
        Err(code.error("this route needs the admin key, as `Authorization: Bearer <key>`").into())
    }
}

impl FromRequestParts<Api> for NamedApp {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, Refusal> {
        let in_token =
            bearer(&parts.headers).ok().flatten().and_then(|token| api.backend.auth.app_named_in(token));
        match (app_header(&parts.headers)?, in_token.as_deref()) {
            (Some(named), Some(own)) if named != own => Err(Code::Forbidden
                .error("the token or key belongs to another app than the request names")
                .into()),
            (named, own) => Ok(Self(named.or(own).map(str::to_owned))),
        }
    }
}

impl NamedApp {
    pub async fn load(&self, api: &Api) -> Result<Arc<App>> {
        let unnamed =
            || Code::InvalidRequest.error("name the app in the header `nxx-app-id`").at(APP_ID.as_str());
        api.backend.catalog.get(self.0.as_deref().ok_or_else(unnamed)?).await
    }
}

async fn authenticate(headers: &HeaderMap, api: &Api) -> Result<Option<Caller>> {
    let Some(token) = bearer(headers)? else { return Ok(None) };
    api.backend.auth.authenticate(token, app_header(headers)?).await.map(Some)
}

pub(crate) fn app_header(headers: &HeaderMap) -> Result<Option<&str>> {
    parameters::header(headers, &APP_ID)
}

/// The token or key that the request shows. A header that holds neither is refused, never taken as absent.
pub(crate) fn bearer(headers: &HeaderMap) -> Result<Option<&str>> {
    let Some(value) = headers.get(header::AUTHORIZATION) else { return Ok(None) };
    match str::from_utf8(value.as_bytes()).ok().and_then(|value| value.split_once(' ')) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => Ok(Some(token.trim_ascii())),
        _ => Err(no_token()),
    }
}

fn no_token() -> Error {
    Code::Unauthorized.error("send a token or key as `Authorization: Bearer <token>`")
}
