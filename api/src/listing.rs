//! The one shape in which routes list apps, users, devices, keys, connections and dead letters.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use nexxus_core::{Code, ObjectId};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::Api;
use crate::parameters::Parameters;
use crate::reply::{self, Refusal, Reply};

const SIZE_DEFAULT: usize = 100;

/// One page of a list.
#[derive(Serialize, ToSchema)]
pub(crate) struct Listing<T> {
    items: Vec<T>,
    /// Where the next page starts; absent on the last.
    #[serde(skip_serializing_if = "Option::is_none")]
    cursor: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct PageParameters {
    /// The `cursor` of the page before.
    pub cursor: Option<String>,
    /// The size of the page; 100 by default.
    pub limit: Option<usize>,
}

/// Which page is wanted. Lists go by id, so a cursor is the last id of the page before.
pub(crate) struct Paging {
    after: Option<ObjectId>,
    size: usize,
}

impl Paging {
    pub fn new(PageParameters { cursor, limit }: PageParameters, api: &Api) -> nexxus_core::Result<Self> {
        let size_max = api.backend.limits.max_page_size;
        let size = limit.unwrap_or(SIZE_DEFAULT.min(size_max));
        if size == 0 {
            return Err(Code::InvalidQuery.error("`limit` must be at least 1").at("limit"));
        }
        if size > size_max {
            let message = format!("a page holds at most {size_max} entries");
            return Err(Code::LimitExceeded.error(message).at("limit").past("max-page-size"));
        }
        let foreign = |_| Code::InvalidQuery.error("`cursor` is not one that this list gave").at("cursor");
        Ok(Self { after: cursor.as_deref().map(ObjectId::parse).transpose().map_err(foreign)?, size })
    }

    pub fn after(&self) -> Option<&str> {
        self.after.as_deref()
    }

    /// How many entries to fetch: one more than the page holds, to tell whether another follows.
    pub fn wanted(&self) -> usize {
        self.size + 1
    }

    pub fn reply<T: Serialize>(&self, mut items: Vec<T>, id: impl Fn(&T) -> &str) -> Reply {
        let cursor = (items.len() > self.size).then(|| id(&items[self.size - 1]).to_owned());
        items.truncate(self.size);
        reply::ok(&Listing { items, cursor })
    }
}

impl FromRequestParts<Api> for Paging {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, Refusal> {
        Ok(Self::new(Parameters::from_request_parts(parts, api).await?.0, api)?)
    }
}
