//! The routes under `/admin`. Every handler takes [`crate::caller::Admin`] before anything else.

mod apps;
mod backup;
mod dead_letters;
mod keys;
mod status;
mod users;

use super::Routes;

pub(super) fn routes() -> Routes {
    apps::routes()
        .merge(users::routes())
        .merge(keys::routes())
        .merge(status::routes())
        .merge(dead_letters::routes())
        .merge(backup::routes())
}
