//! What a request says in its address and headers.

use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName};
use nexxus_core::{Code, Result};
use serde::de::DeserializeOwned;

use crate::Api;
use crate::reply::Refusal;

/// The variable segments of the path.
pub(crate) struct Segments<T>(pub T);

/// The parameters after the `?`.
pub(crate) struct Parameters<T>(pub T);

impl<T: DeserializeOwned + Send> FromRequestParts<Api> for Segments<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, Refusal> {
        let path = Path::from_request_parts(parts, api).await;
        Ok(Self(path.map_err(|rejection| Code::InvalidRequest.error(rejection.body_text()))?.0))
    }
}

impl<T: DeserializeOwned> FromRequestParts<Api> for Parameters<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &Api) -> Result<Self, Refusal> {
        let pairs = url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        let parsed = serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(pairs));
        Ok(Self(parsed.map_err(|error| {
            let refusal = Code::InvalidRequest.error(format!("in the URL's parameters, {error}"));
            match error.path().iter().next() {
                Some(name) => refusal.at(name.to_string()),
                None => refusal,
            }
        })?))
    }
}

/// The text of a header, if the request has it.
pub(crate) fn header<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Result<Option<&'a str>> {
    let text = headers.get(name).map(|value| str::from_utf8(value.as_bytes())).transpose();
    text.map_err(|_| {
        Code::InvalidRequest.error(format!("the header `{name}` is not UTF-8")).at(name.as_str())
    })
}
