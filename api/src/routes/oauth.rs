//! The three steps of a sign-in through an OpenID Connect provider.

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use nexxus_backend::auth::{Authorization, Callback, CodeExchange, Session};
use nexxus_core::Code;
use utoipa_axum::routes;

use super::Routes;
use crate::address::{Address, PublicUrl};
use crate::body::Json;
use crate::caller::NamedApp;
use crate::parameters::{Parameters, Segments};
use crate::reply::{self, Reply};
use crate::{Api, cors};

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(begin_oauth, finish_oauth)).routes(routes!(continue_oauth))
}

/// Sends a browser to the provider.
#[utoipa::path(get, path = "/user/oauth/{provider}", params(Authorization),
    responses((status = 302, description = "To the provider.")))]
async fn begin_oauth(
    State(api): State<Api>,
    Segments(provider): Segments<String>,
    NamedApp(in_header): NamedApp,
    Address(address): Address,
    PublicUrl(own): PublicUrl,
    Parameters(request): Parameters<Authorization>,
) -> Reply {
    let unnamed = || Code::InvalidRequest.error("name the app in the parameter `app`").at("app");
    let app =
        api.backend.catalog.get(request.app.as_ref().or(in_header.as_ref()).ok_or_else(unnamed)?).await?;
    let callback_url = format!("{own}/user/oauth/{provider}/callback");
    redirect(&api.backend.auth.begin_oauth(&app, &provider, request, callback_url, address).await?)
}

/// Takes the browser back from the provider, and sends it on to the app with a one-time `code` or an `error`.
#[utoipa::path(get, path = "/user/oauth/{provider}/callback", params(Callback),
    responses((status = 302, description = "To the app's `redirectUri`.")))]
async fn continue_oauth(
    State(api): State<Api>,
    Segments(provider): Segments<String>,
    Parameters(callback): Parameters<Callback>,
) -> Reply {
    redirect(&api.backend.auth.continue_oauth(&provider, callback).await?)
}

/// Trades the one-time code and its verifier for a session.
#[utoipa::path(post, path = "/user/oauth/{provider}", request_body = CodeExchange,
    responses((status = 200, description = "The session.", body = Session)))]
async fn finish_oauth(
    State(api): State<Api>,
    Segments(provider): Segments<String>,
    NamedApp(app): NamedApp,
    headers: HeaderMap,
    Json(exchange): Json<CodeExchange>,
) -> Reply {
    cors::check_origin_of_secret(&api.backend, &headers, &exchange.code).await?;
    reply::ok(&api.backend.auth.finish_oauth(&provider, exchange, app.as_deref()).await?)
}

fn redirect(url: &str) -> Reply {
    let headers = [
        (header::LOCATION, url),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "no-referrer"),
    ];
    Ok((StatusCode::FOUND, headers).into_response())
}
