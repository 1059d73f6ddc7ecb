//! Apps: each node's copy of their definitions, changing them, and the work that a change leaves behind.

mod catalog;
mod change;
mod staging;
mod upkeep;

use nexxus_core::app::AppState;
use nexxus_core::{Collection, Column, Kind};
use serde::{Deserialize, Serialize};

pub use self::catalog::Catalog;

/// What is stored under an app's id. It outlives the app, so that revisions keep rising.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct AppRecord {
    /// `None` once the app is deleted.
    state: Option<AppState>,
    /// The time of the last change in microseconds, or one above the previous revision if that is more.
    revision: u64,
    /// Collections that are still to be removed.
    retired: Vec<Collection>,
    /// Incarnations whose users, devices and keys are still to be removed.
    retired_incarnations: Vec<u64>,
    /// Whether there is a `state`; a column.
    live: bool,
    /// Whether upkeep has work here; a column.
    unsettled: bool,
}

impl AppRecord {
    fn live_column() -> Column {
        Column::new("live", Kind::Boolean)
    }

    fn unsettled_column() -> Column {
        Column::new("unsettled", Kind::Boolean)
    }

    fn next_revision(&self) -> u64 {
        (self.revision + 1).max(crate::clock::now_micros().cast_unsigned())
    }

    /// Brings the columns up to date.
    fn sealed(mut self) -> Self {
        self.live = self.state.is_some();
        self.unsettled = !self.retired.is_empty()
            || !self.retired_incarnations.is_empty()
            || self.state.iter().flat_map(|state| state.models.values()).any(|model| model.is_unsettled());
        self
    }
}
