//! The messages that no worker could handle.

use axum::extract::State;
use nexxus_backend::Backend;
use nexxus_core::{Code, ObjectId, Result};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::body::Json;
use crate::caller::Admin;
use crate::listing::{Listing, PageParameters, Paging};
use crate::reply::{self, Reply};
use crate::{Api, shapes};

/// How many letters one request deals with by id.
const LETTERS_MAX: usize = 10_000;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_dead_letters))
        .routes(routes!(retry_dead_letters))
        .routes(routes!(purge_dead_letters))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Selection {
    /// Which letters; all if absent. Unknown ids are skipped.
    ids: Option<Vec<String>>,
}

#[derive(Default, Serialize, ToSchema)]
struct Handled {
    /// How many were retried or purged.
    count: usize,
    /// Those that stay.
    failed: Vec<Unhandled>,
}

#[derive(Serialize, ToSchema)]
struct Unhandled {
    id: String,
    cause: String,
}

/// Lists the dead letters with their causes, oldest first.
#[utoipa::path(get, path = "/admin/dead-letters", params(PageParameters),
    responses((status = 200, description = "One page.", body = Listing<shapes::DeadLetter>)))]
async fn list_dead_letters(_: Admin, State(api): State<Api>, paging: Paging) -> Reply {
    paging.reply(api.backend.dead_letters.list(paging.after(), paging.wanted()).await?, |letter| &letter.id)
}

/// Puts dead letters back at the end of their queues, the oldest 10,000 at most.
#[utoipa::path(post, path = "/admin/dead-letters/retry", request_body = Selection,
    responses((status = 200, description = "What became of them.", body = Handled)))]
async fn retry_dead_letters(_: Admin, State(api): State<Api>, Json(selection): Json<Selection>) -> Reply {
    let mut handled = Handled::default();
    // All are listed first, so that one which fails again and comes back is not retried for ever.
    for id in selection.resolve(&api.backend).await? {
        match api.backend.retry_dead_letter(&id).await {
            Ok(()) => handled.count += 1,
            Err(error) if error.code == Code::NotFound => {}
            Err(error) if error.code == Code::Unavailable => return Err(error.into()),
            Err(error) => handled.failed.push(Unhandled { id: id.to_string(), cause: error.message }),
        }
    }
    reply::ok(&handled)
}

/// Deletes dead letters for good.
#[utoipa::path(post, path = "/admin/dead-letters/purge", request_body = Selection,
    responses((status = 200, description = "What became of them.", body = Handled)))]
async fn purge_dead_letters(_: Admin, State(api): State<Api>, Json(selection): Json<Selection>) -> Reply {
    let (letters, mut handled) = (&api.backend.dead_letters, Handled::default());
    if selection.ids.is_none() {
        handled.count = letters.purge_all().await?;
    } else {
        for id in selection.resolve(&api.backend).await? {
            handled.count += usize::from(letters.purge(&id).await?);
        }
    }
    reply::ok(&handled)
}

impl Selection {
    async fn resolve(self, backend: &Backend) -> Result<Vec<ObjectId>> {
        match self.ids {
            Some(ids) if ids.len() > LETTERS_MAX => Err(Code::LimitExceeded
                .error(format!("`ids` may list at most {LETTERS_MAX} letters"))
                .at("ids")),
            Some(ids) => Ok(ids.iter().filter_map(|id| ObjectId::parse(id).ok()).collect()),
            None => Ok(backend
                .dead_letters
                .list(None, LETTERS_MAX)
                .await?
                .into_iter()
                .map(|letter| letter.id)
                .collect()),
        }
    }
}
