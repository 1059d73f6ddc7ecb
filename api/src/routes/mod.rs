//! The routes, one file for each subject. A route is added together with its description, so none can lack one.

mod admin;
mod app;
mod devices;
mod oauth;
mod reads;
mod subscriptions;
mod users;
mod writes;

use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;

use crate::{Api, openapi};

type Routes = OpenApiRouter<Api>;

pub(crate) fn all() -> Routes {
    Routes::with_openapi(openapi::Frame::openapi())
        .merge(writes::routes())
        .merge(reads::routes())
        .merge(subscriptions::routes())
        .merge(app::routes())
        .merge(users::routes())
        .merge(devices::routes())
        .merge(oauth::routes())
        .merge(admin::routes())
}
