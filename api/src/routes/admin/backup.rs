//! Backups, streamed out and in. Neither is held in memory or bound by the limit on bodies.

use std::io;

use axum::body::Body;
use axum::extract::State;
use futures_util::{StreamExt, TryStreamExt, stream};
use nexxus_backend::backup::Contents;
use nexxus_core::Code;
use serde::Deserialize;
use tokio_util::io::StreamReader;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::Routes;
use crate::caller::Admin;
use crate::parameters::Parameters;
use crate::reply::{self, Reply};
use crate::{Api, body};

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(back_up)).routes(routes!(restore))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Replacing {
    /// Replace the apps that exist under the same ids, rather than answer 409.
    #[serde(default)]
    replace: bool,
}

/// Streams every app with its users, devices, keys and objects.
#[utoipa::path(get, path = "/admin/backup", responses((status = 200, body = String,
    content_type = "application/x-ndjson", description = "The backup. It is whole if its last line has `end`.")))]
async fn back_up(_: Admin, State(api): State<Api>) -> Reply {
    let mut chunks = api.backend.clone().back_up();
    // Until the first chunk is sent, a failure can still be told as one.
    let first = chunks.recv().await.transpose()?;
    let rest = stream::poll_fn(move |context| chunks.poll_recv(context));
    Ok(reply::with_body("application/x-ndjson", Body::from_stream(stream::iter(first.map(Ok)).chain(rest))))
}

/// Restores every app of a backup. No app is touched unless the whole file is sound.
#[utoipa::path(post, path = "/admin/restore", params(Replacing),
    request_body(content = String, content_type = "application/x-ndjson"),
    responses((status = 200, description = "What was restored.", body = Contents)))]
async fn restore(
    _: Admin,
    State(api): State<Api>,
    Parameters(Replacing { replace }): Parameters<Replacing>,
    body: Body,
) -> Reply {
    let chunks = stream::try_unfold(body.into_data_stream(), |mut chunks| async move {
        body::next_chunk(&mut chunks).await.map(|chunk| chunk.map(|chunk| (chunk, chunks)))
    });
    let input = StreamReader::new(chunks.map_err(io::Error::other).boxed());
    // In a task of its own, so that it cleans up even after its caller has hung up.
    let restoring = tokio::spawn(async move { api.backend.restore(input, replace).await });
    reply::ok(&restoring.await.map_err(|_| Code::Internal.error("the restore ended unexpectedly"))??)
}
