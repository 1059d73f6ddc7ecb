//! What is running and who is connected, across all nodes.

use std::time::Duration;

use axum::extract::State;
use futures_util::future::try_join_all;
use nexxus_backend::{Backend, Instance, Role, queues};
use nexxus_core::message::Question;
use nexxus_core::{Code, Fields, NodeId, Result, json};
use serde::Serialize;
use tokio::time::timeout;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::caller::Admin;
use crate::listing::{Listing, PageParameters, Paging};
use crate::parameters::Segments;
use crate::reply::{self, Reply};
use crate::{Api, shapes};

/// The status is wanted most while a service hangs.
const SERVICE_TIMEOUT: Duration = Duration::from_secs(3);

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
    let (writer, manager, dead_letters) = tokio::join!(
        queue(backend, Role::Writer),
        queue(backend, Role::TransportManager),
        timeout(SERVICE_TIMEOUT, backend.dead_letters.count())
    );
    reply::ok(&Status {
        version: env!("CARGO_PKG_VERSION"),
        partitions: backend.partitions,
        instances: backend.instances().borrow().clone(),
        queues: vec![writer, manager],
        dead_letters: dead_letters.ok().and_then(Result::ok),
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
    let lists =
        try_join_all(holders.map(|holder| connections(&api.backend, &holder.id, question.clone()))).await?;
    let mut connections = lists.concat();
    connections.sort_by(|one, other| id(one).cmp(id(other)));
    paging.reply(connections, id)
}

async fn queue(backend: &Backend, role: Role) -> Queue {
    let names: Vec<String> = (0..backend.partitions).map(|partition| queues::of(role, partition)).collect();
    let depths =
        timeout(SERVICE_TIMEOUT, try_join_all(names.iter().map(|name| backend.queue.depth(name)))).await;
    Queue { name: role.name(), depth: depths.ok().and_then(Result::ok).map(|depths| depths.iter().sum()) }
}

async fn connections(backend: &Backend, node: &NodeId, question: Question) -> Result<Vec<Fields>> {
    let mut connections: Vec<Fields> = json::convert(backend.ask(node, question).await?, Code::Internal)?;
    for connection in &mut connections {
        connection.insert("node".to_owned(), node.as_str().into());
    }
    Ok(connections)
}
