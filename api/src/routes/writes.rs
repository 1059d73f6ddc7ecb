//! Writes and their receipts. A single write is a batch of one, whose receipt picks the status.

use axum::body::Body;
use axum::extract::{FromRequestParts, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use nexxus_core::{Code, Limits, Receipt, ReceiptStatus, Result, WriteRequest, json};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, IntoResponses, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use crate::caller::Anyone;
use crate::parameters::{self, Parameters, Segments};
use crate::reply::{self, Refusal, Reply};
use crate::{Api, body, shapes};

static IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
/// The levels of `{"writes": [{…}]}`. They do not count, so that a batch takes whatever a single write takes.
const BATCH_LEVELS: usize = 3;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_object))
        .routes(routes!(put_object, patch_object, delete_object))
        .routes(routes!(write_batch))
        .routes(routes!(get_receipt))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Waiting {
    /// Answer after the writer has, or after 10 seconds.
    #[serde(default)]
    wait: bool,
}

/// What the headers of a single write ask for.
#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
struct Conditions {
    /// Apply only if the object is at this version, given as its `ETag`.
    #[param(rename = "If-Match", value_type = Option<String>)]
    if_version: Option<u64>,
    /// Makes a retry within 24 hours safe.
    #[param(rename = "Idempotency-Key")]
    key: Option<String>,
}

/// A single write, but for its body.
struct Single {
    caller: Anyone,
    wait: bool,
    request: WriteRequest,
}

#[derive(IntoResponses)]
#[expect(dead_code, reason = "it only describes the answers")]
enum Outcome {
    /// Applied.
    #[response(status = 200)]
    Applied(shapes::Receipt),
    /// Applied, and the object is new.
    #[response(status = 201)]
    Created(shapes::Receipt),
    /// Accepted, and never lost from now on.
    #[response(status = 202)]
    Queued(shapes::Receipt),
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Batch {
    #[schema(value_type = Vec<shapes::Write>)]
    writes: Vec<WriteRequest>,
}

#[derive(Serialize, ToSchema)]
struct Receipts {
    /// One for each write, in order.
    #[schema(value_type = Vec<shapes::Receipt>)]
    results: Vec<Receipt>,
}

/// Creates an object, with the `id` in the body or a new one.
#[utoipa::path(post, path = "/model/{type}", params(Waiting, Conditions),
    request_body = shapes::Fields, responses(Outcome))]
async fn create_object(
    State(api): State<Api>,
    Segments(model): Segments<String>,
    mut write: Single,
    body: Body,
) -> Reply {
    write.request.data = Some(read_value(&api, body).await?);
    write.submit(&api, "create", model, None).await
}

/// Creates an object, or replaces all but its system fields.
#[utoipa::path(put, path = "/model/{type}/{id}", params(Waiting, Conditions),
    request_body = shapes::Fields, responses(Outcome))]
async fn put_object(
    State(api): State<Api>,
    Segments((model, id)): Segments<(String, String)>,
    mut write: Single,
    body: Body,
) -> Reply {
    write.request.data = Some(read_value(&api, body).await?);
    write.submit(&api, "put", model, Some(id)).await
}

/// Changes some fields of an object.
#[utoipa::path(patch, path = "/model/{type}/{id}", params(Waiting, Conditions),
    request_body = shapes::Patches, responses(Outcome))]
async fn patch_object(
    State(api): State<Api>,
    Segments((model, id)): Segments<(String, String)>,
    mut write: Single,
    body: Body,
) -> Reply {
    write.request.patches = Some(read_value(&api, body).await?);
    write.submit(&api, "patch", model, Some(id)).await
}

/// Deletes an object.
#[utoipa::path(delete, path = "/model/{type}/{id}", params(Waiting, Conditions), responses(Outcome))]
async fn delete_object(
    State(api): State<Api>,
    Segments((model, id)): Segments<(String, String)>,
    write: Single,
) -> Reply {
    write.submit(&api, "delete", model, Some(id)).await
}

/// Accepts several writes in list order, each on its own.
#[utoipa::path(post, path = "/write", params(Waiting), request_body = Batch,
    responses((status = 200, description = "A receipt for each write.", body = Receipts)))]
async fn write_batch(
    State(api): State<Api>,
    caller: Anyone,
    Parameters(Waiting { wait }): Parameters<Waiting>,
    conditions: Conditions,
    body: Body,
) -> Reply {
    // To ignore them would let a caller believe that a retry is safe.
    if conditions.key.is_some() || conditions.if_version.is_some() {
        let message = "in a batch, each write has its own `key` and `ifVersion` in place of the headers";
        return Err(Code::InvalidRequest.error(message).into());
    }
    let Batch { writes } = parse_batch(&body::read(&api, body).await?, &api.backend.limits)?;
    reply::ok(&Receipts { results: api.backend.submit(&caller.app, &caller.identity, writes, wait).await? })
}

/// Gives the author of a write its receipt.
#[utoipa::path(get, path = "/write/{writeId}",
    responses((status = 200, description = "The receipt.", body = shapes::Receipt)))]
async fn get_receipt(State(api): State<Api>, caller: Anyone, Segments(write_id): Segments<String>) -> Reply {
    reply::ok(&api.backend.receipt(&caller.app, &caller.identity, &write_id).await?)
}

impl Single {
    async fn submit(self, api: &Api, action: &str, model: String, id: Option<String>) -> Reply {
        let Self { caller, wait, mut request } = self;
        (request.action, request.model, request.id) = (action.to_owned(), model, id);
        let receipt = api.backend.submit(&caller.app, &caller.identity, vec![request], wait).await?.pop();
        let receipt = receipt.ok_or_else(|| Code::Internal.error("the write got no receipt"))?;
        if let Some(error) = receipt.error {
            return Err((*error).into());
        }
        let status = match receipt.status {
            ReceiptStatus::Applied if wait && receipt.created => StatusCode::CREATED,
            ReceiptStatus::Applied if wait => StatusCode::OK,
            _ => StatusCode::ACCEPTED,
        };
        Ok(reply::json(status, &receipt))
    }
}

impl FromRequestParts<Api> for Single {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, Refusal> {
        let caller = Anyone::from_request_parts(parts, api).await?;
        let Parameters(Waiting { wait }) = Parameters::from_request_parts(parts, api).await?;
        let Conditions { if_version, key } = Conditions::from_request_parts(parts, api).await?;
        let mut request = WriteRequest::default();
        (request.if_version, request.key) = (if_version, key);
        Ok(Self { caller, wait, request })
    }
}

impl FromRequestParts<Api> for Conditions {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &Api) -> Result<Self, Refusal> {
        let key = parameters::header(&parts.headers, &IDEMPOTENCY_KEY)?.map(str::to_owned);
        Ok(Self { if_version: if_match(&parts.headers)?, key })
    }
}

fn if_match(headers: &HeaderMap) -> Result<Option<u64>> {
    let Some(tag) = parameters::header(headers, &header::IF_MATCH)? else { return Ok(None) };
    // A proxy that compresses answers marks their tags as weak.
    let version = tag.trim_start_matches("W/").trim_matches('"').parse();
    version.map(Some).map_err(|_| {
        Code::InvalidRequest.error(r#"`If-Match` must be one version in quotes, such as "3""#).at("If-Match")
    })
}

async fn read_value(api: &Api, body: Body) -> Result<Value> {
    json::parse(&body::read(api, body).await?, &api.backend.limits)
}

fn parse_batch(bytes: &[u8], limits: &Limits) -> Result<Batch> {
    let mut wrapped = limits.clone();
    wrapped.max_json_depth += BATCH_LEVELS;
    body::parse_object(bytes, &wrapped).map_err(|mut error| {
        if error.limit.as_deref() == Some("max-json-depth") {
            error.message = format!("a write's JSON may nest at most {} levels deep", limits.max_json_depth);
        }
        error
    })
}
