//! Gets and queries. The caller's read rule is part of each.

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use nexxus_core::{Code, Error, Fields, ObjectId, Query, Result, json};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::Routes;
use crate::body::Json;
use crate::caller::Anyone;
use crate::parameters::{Parameters, Segments};
use crate::reply::{self, Reply};
use crate::{Api, shapes};

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(get_object)).routes(routes!(list_objects)).routes(routes!(query_objects))
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct QueryParameters {
    app_id: Option<String>,
    /// Only the object with this id.
    model_id: Option<String>,
    /// Only the objects that this user made.
    user_id: Option<String>,
    /// A FilterQuery, as JSON.
    filter: Option<String>,
    /// Field names, each with an optional `-` for descending: separated by commas, or as a JSON list.
    sort: Option<String>,
    /// The size of the page; 100 by default.
    limit: Option<usize>,
    /// The `cursor` of the page before.
    cursor: Option<String>,
    /// Whether to give `total`.
    #[serde(default)]
    count: bool,
}

/// Gives one object, with its version as `ETag`.
#[utoipa::path(get, path = "/model/{type}/{id}",
    responses((status = 200, description = "The object.", body = shapes::StoredObject)))]
async fn get_object(
    State(api): State<Api>,
    caller: Anyone,
    Segments((model, id)): Segments<(String, String)>,
) -> Reply {
    let (model, id) = (caller.app.model(&model)?, ObjectId::parse(&id)?);
    let object =
        api.backend.get(model, &id, &caller.identity).await?.ok_or_else(|| model.no_such_object(&id))?;
    let tag = [(header::ETAG, format!("\"{}\"", object.version()))];
    Ok((tag, reply::json(StatusCode::OK, &object)).into_response())
}

/// Gives one page of a query that is spelt in the address.
#[utoipa::path(get, path = "/model/{type}", params(QueryParameters),
    responses((status = 200, description = "The page.", body = shapes::Page)))]
async fn list_objects(
    State(api): State<Api>,
    caller: Anyone,
    Segments(model): Segments<String>,
    Parameters(given): Parameters<QueryParameters>,
) -> Reply {
    let mut query = Query::default();
    (query.model, query.limit) = (model, given.limit);
    (query.app_id, query.model_id, query.user_id) = (given.app_id, given.model_id, given.user_id);
    query.filter =
        given.filter.map(|filter| parse(&api, "filter", &filter, Code::InvalidFilter)).transpose()?;
    query.sort = match given.sort.filter(|sort| !sort.is_empty()) {
        Some(list) if list.starts_with('[') => Some(parse(&api, "sort", &list, Code::InvalidQuery)?),
        names => names.map(|names| names.split(',').map(|name| name.trim().to_owned()).collect()),
    };
    page(&api, &caller, &query, given.cursor.as_deref(), given.count).await
}

/// Gives one page of a query.
#[utoipa::path(post, path = "/query", request_body = shapes::PagedQuery,
    responses((status = 200, description = "The page.", body = shapes::Page)))]
async fn query_objects(State(api): State<Api>, caller: Anyone, Json(mut body): Json<Fields>) -> Reply {
    let cursor: Option<String> = take(&mut body, "cursor")?;
    let count = take(&mut body, "count")?.unwrap_or(false);
    page(&api, &caller, &Query::from_value(body.into())?, cursor.as_deref(), count).await
}

async fn page(api: &Api, caller: &Anyone, query: &Query, cursor: Option<&str>, count: bool) -> Reply {
    let plan = query.plan(&caller.app, &caller.identity, &api.backend.limits)?;
    reply::ok(&api.backend.query(&plan, cursor, count).await?)
}

/// Takes from a query's body a key that the query itself does not have.
pub(super) fn take<T: DeserializeOwned>(body: &mut Fields, key: &str) -> Result<Option<T>> {
    let value = body.remove(key).unwrap_or_default();
    json::convert(value, Code::InvalidQuery).map_err(|error| naming(key, error.code, &error))
}

fn parse<T: DeserializeOwned>(api: &Api, parameter: &str, text: &str, code: Code) -> Result<T> {
    json::parse(text.as_bytes(), &api.backend.limits)
        .map_err(|error| if error.limit.is_some() { error } else { naming(parameter, code, &error) })
}

fn naming(key: &str, code: Code, error: &Error) -> Error {
    code.error(format!("`{key}`: {error}")).at(key)
}
