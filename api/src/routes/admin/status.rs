//! What is running and who is connected, across all nodes.

use axum::extract::State;
use futures_util::future::try_join_all;
use nexxus_backend::{Instance, Role};
use nexxus_core::message::Question;
use nexxus_core::{Code, Fields, json};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::caller::Admin;
use crate::listing::{Listing, PageParameters, Paging};
use crate::parameters::Segments;
use crate::reply::{self, Reply};
use crate::{Api, shapes};

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(get_status)).routes(routes!(list_connections))
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Status {
    /// The release of the node that answers.
    version: &'static str,
    /// How many queues each stage has.
    partitions: u32,
    /// The live nodes, as each described itself about a second ago.
    #[schema(value_type = Vec<shapes::Instance>)]
    instances: Vec<Instance>,
    queues: Vec<Queue>,
    /// Null while the database is away.
    dead_letters: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct Queue {
    /// The role that it feeds.
    name: &'static str,
    /// The messages that wait in all its partitions, each a batch. Null while the broker is away.
    depth: Option<u64>,
}

/// Gives the live nodes with their counters, the depths of the queues and the number of dead letters.
#[utoipa::path(get, path = "/admin/status", responses((status = 200, description = "The status.", body = Status)))]
async fn get_status(_: Admin, State(api): State<Api>) -> Reply {
    let backend = &api.backend;
    let backlog = backend.backlog().await;
    reply::ok(&Status {
        version: env!("CARGO_PKG_VERSION"),
        partitions: backend.partitions,
        instances: backend.instances().borrow().clone(),
        queues: backlog.depths.map(|(role, depth)| Queue { name: role.name(), depth }).into(),
        dead_letters: backlog.dead_letters,
    })
}

/// Lists an app's open connections with their subscriptions.
#[utoipa::path(get, path = "/admin/app/{id}/connection", params(PageParameters),
    responses((status = 200, description = "One page.", body = Listing<shapes::Connection>)))]
async fn list_connections(
    _: Admin,
    State(api): State<Api>,
    Segments(app): Segments<String>,
    paging: Paging,
) -> Reply {
    fn id(connection: &Fields) -> &str {
        connection.get("id").and_then(|id| id.as_str()).unwrap_or_default()
    }
    let app = api.backend.catalog.get(&app).await?.id().clone();
    let question =
        Question::Connections { app, after: paging.after().map(Into::into), limit: paging.wanted() };
    let instances = api.backend.instances().borrow().clone();
    let holders = instances.iter().filter(|instance| instance.roles.contains(&Role::Transport));
    let lists = try_join_all(holders.map(|holder| api.backend.ask(&holder.id, question.clone()))).await?;
    let mut connections = json::convert::<Vec<Vec<Fields>>>(lists.into(), Code::Internal)?.concat();
    connections.sort_by(|one, other| id(one).cmp(id(other)));
    paging.reply(connections, id)
}
