//! `/openapi.json`. Each handler describes itself where it is routed; what all routes share is added here.

use axum::routing::{MethodRouter, get};
use bytes::Bytes;
use serde_json::{Value, json};
use utoipa::OpenApi;

use crate::{Api, reply, shapes};

/// The routes that have no handler in this crate, with their success status.
const OTHER_ROUTES: [(&str, &str, &str); 6] = [
    ("/openapi.json", "200", "This document."),
    ("/healthz", "200", "Says that the process is alive."),
    ("/readyz", "200", "Says whether each service answers; 503 if one does not."),
    ("/metrics", "200", "Prometheus metrics."),
    ("/ws", "101", "Opens a WebSocket. Takes `token`, and `app` with a key."),
    (
        "/sse",
        "200",
        "Opens an event stream. Takes `token`, `app` with a key, and a `subscribe` for each query.",
    ),
];

#[derive(OpenApi)]
#[openapi(
    info(title = "Nexxus", description = "Write over REST, and follow queries over WebSocket or SSE."),
    components(schemas(shapes::Refusal))
)]
pub(crate) struct Frame;

pub(crate) fn route(description: utoipa::openapi::OpenApi) -> MethodRouter<Api> {
    let document = Bytes::from(complete(description).to_string());
    get(async move || reply::with_body("application/json", document.into()))
}

fn complete(description: utoipa::openapi::OpenApi) -> Value {
    let mut document = serde_json::to_value(description).expect("the description always serialises");
    let scheme = |what: &str| json!({"type": "http", "scheme": "bearer", "description": what});
    document["components"]["securitySchemes"] = json!({
        "token": scheme("A device's token, an app key, or the admin key together with `nxx-app-id`."),
        "adminKey": scheme("The admin key."),
    });
    for (path, status, summary) in OTHER_ROUTES {
        let name = path.trim_start_matches('/').trim_end_matches(".json");
        document["paths"][path]["get"] = json!({"operationId": name, "summary": summary, "responses": {status: {"description": "Success."}}});
    }
    for (path, operations) in document["paths"].as_object_mut().into_iter().flatten() {
        for (_, operation) in operations.as_object_mut().into_iter().flatten() {
            complete_operation(path, operation);
        }
    }
    document
}

fn complete_operation(path: &str, operation: &mut Value) {
    let text = |name: &str, place: &str| json!({"name": name, "in": place, "required": place == "path", "schema": {"type": "string"}});
    let variables = path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
    let mut parameters: Vec<Value> = variables.map(|name| text(name, "path")).collect();
    parameters.extend(operation["parameters"].as_array().into_iter().flatten().cloned());

    let is_other = OTHER_ROUTES.iter().any(|(other, ..)| *other == path);
    if path.starts_with("/admin/") || path == "/metrics" {
        operation["security"] = json!([{"adminKey": []}]);
    } else if !is_other {
        operation["security"] = json!([{"token": []}, {}]);
        parameters.push(text("nxx-app-id", "header"));
    }
    operation["tags"] = json!([if is_other { Some("server") } else { path.split('/').nth(1) }]);
    operation["parameters"] = parameters.into();
    operation["responses"]["default"] = json!({
        "description": "A refusal.",
        "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Refusal"}}},
    });
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn every_reference_resolves_and_every_operation_has_its_own_name() {
        let document = complete(crate::routes::all().into_openapi());
        let text = document.to_string();
        for rest in text.split(r##""$ref":"#"##).skip(1) {
            let pointer = rest.split('"').next().unwrap();
            assert!(document.pointer(pointer).is_some(), "nothing is at {pointer}");
        }
        let mut names = HashSet::new();
        for (path, operations) in document["paths"].as_object().unwrap() {
            for (method, operation) in operations.as_object().unwrap() {
                assert!(names.insert(operation["operationId"].as_str().unwrap()), "{method} {path}");
                assert!(operation["summary"].is_string(), "{method} {path} has no summary");
            }
        }
    }
}
