//! Subscribing over REST, for a connection that the caller's device has open on any node.

use std::time::Duration;

use axum::extract::State;
use nexxus_backend::{Backend, Instance};
use nexxus_core::message::Question;
use nexxus_core::{Code, ConnectionId, Fields, Query, Result};
use nexxus_redis_store::Presence;
use tokio::time::timeout;
use utoipa_axum::routes;

use super::Routes;
use super::reads::take;
use crate::body::Json;
use crate::caller::OnDevice;
use crate::reply::{self, Reply};
use crate::{Api, shapes};

const NEW_NODE_WAIT: Duration = Duration::from_secs(2);

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(subscribe, unsubscribe))
}

/// Subscribes an open connection of this device, which gets the same frames as if it had asked.
#[utoipa::path(post, path = "/subscription", request_body = shapes::Subscription,
    responses((status = 200, description = "The channel.", body = shapes::Channel)))]
async fn subscribe(State(api): State<Api>, caller: OnDevice, Json(mut body): Json<Fields>) -> Reply {
    let Presence { node, connection, .. } = find_connection(&api, &caller, &mut body).await?;
    reply::ok(&api.backend.ask(&node, Question::Subscribe { connection, request: body.into() }).await?)
}

/// Ends a subscription of an open connection of this device.
#[utoipa::path(delete, path = "/subscription", request_body = shapes::Subscription,
    responses((status = 200, description = "The channel.", body = shapes::Channel)))]
async fn unsubscribe(State(api): State<Api>, caller: OnDevice, Json(mut body): Json<Fields>) -> Reply {
    let Presence { node, connection, .. } = find_connection(&api, &caller, &mut body).await?;
    let query = Query::from_value(body.into())?;
    reply::ok(&api.backend.ask(&node, Question::Unsubscribe { connection, query }).await?)
}

async fn find_connection(api: &Api, caller: &OnDevice, body: &mut Fields) -> Result<Presence> {
    let wanted: Option<ConnectionId> = take(body, "connectionId")?;
    let mut open = api.backend.store.presence(caller.app.id(), &caller.device).await?;
    open.retain(|presence| wanted.as_ref().is_none_or(|id| *id == presence.connection));
    keep_live(&api.backend, &mut open).await;
    match (open.pop(), wanted) {
        (Some(only), _) if open.is_empty() => Ok(only),
        (Some(_), _) => Err(Code::InvalidRequest
            .error("this device has several connections; name one in `connectionId`")
            .at("connectionId")),
        (None, Some(_)) => Err(Code::Conflict.error("this device has no such connection").at("connectionId")),
        (None, None) => {
            Err(Code::Conflict.error("this device has no open connection; connect to /ws or /sse first"))
        }
    }
}

/// The store lists a dead node's connections for a while longer.
async fn keep_live(backend: &Backend, open: &mut Vec<Presence>) {
    let is_live = |instances: &[Instance], presence: &Presence| {
        instances.iter().any(|instance| instance.id == presence.node)
    };
    let mut instances = backend.instances();
    // A node that has only just started is not among them until the next heartbeat.
    let all_known = instances.wait_for(|instances| open.iter().all(|presence| is_live(instances, presence)));
    if timeout(NEW_NODE_WAIT, all_known).await.is_err() {
        open.retain(|presence| is_live(&instances.borrow(), presence));
    }
}
