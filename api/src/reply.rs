//! Answers. This is the one place where an error gets its status and headers.

use axum::body::Body;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use nexxus_core::{Code, Error};
use serde::Serialize;

/// Room for a receipt with an ordinary object, so that most answers take one allocation.
const BODY_BYTES_EXPECTED: usize = 768;

/// What a handler gives.
pub(crate) type Reply = Result<Response, Refusal>;

/// An error on its way to the caller.
#[derive(Serialize)]
pub(crate) struct Refusal {
    error: Error,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { error }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status =
            StatusCode::from_u16(self.error.code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        metrics::counter!("nexxus_requests_refused_total", "status" => status.as_str().to_owned())
            .increment(1);
        let mut response = json(status, &self);
        let headers = response.headers_mut();
        match self.error.code {
            // An error that came through a queue has lost its own figure.
            Code::RateLimited | Code::Unavailable => {
                headers.insert(header::RETRY_AFTER, self.error.retry_after_seconds.unwrap_or(1).into());
            }
            Code::Unauthorized | Code::TokenExpired => {
                headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
            }
            Code::Internal => tracing::error!(error = %self.error, "a request failed"),
            _ => {}
        }
        response
    }
}

pub(crate) fn json(status: StatusCode, value: &impl Serialize) -> Response {
    let mut body = Vec::with_capacity(BODY_BYTES_EXPECTED);
    serde_json::to_writer(&mut body, value).expect("answers always serialise");
    let mut response = with_body("application/json", body.into());
    *response.status_mut() = status;
    response
}

/// What an address gives depends on who asks, so no cache may keep it.
pub(crate) fn with_body(content_type: &'static str, body: Body) -> Response {
    let mut response = Response::new(body);
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

pub(crate) fn ok(value: &impl Serialize) -> Reply {
    Ok(json(StatusCode::OK, value))
}

pub(crate) fn created(value: &impl Serialize) -> Reply {
    Ok(json(StatusCode::CREATED, value))
}

pub(crate) fn no_content() -> Reply {
    Ok(StatusCode::NO_CONTENT.into_response())
}

pub(crate) async fn no_such_route() -> Refusal {
    Code::NotFound.error("there is no such route; /openapi.json lists them all").into()
}

pub(crate) async fn no_such_method(method: Method) -> Response {
    let error =
        Code::InvalidRequest.error(format!("this route does not take {method}; see the header `Allow`"));
    json(StatusCode::METHOD_NOT_ALLOWED, &Refusal { error })
}
