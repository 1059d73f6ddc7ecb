//! The list of webhook queues that may hold something, so that a writer finds those that it has not filled itself.

use std::collections::BTreeMap;

use nexxus_backend::{Backend, Table};
use nexxus_core::AppId;
use nexxus_database::Result;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

const ROW: &str = "webhooks";

#[derive(Default, Serialize, Deserialize)]
struct List {
    /// Each with its app.
    queues: BTreeMap<String, AppId>,
}

#[derive(Default)]
pub(super) struct Register(OnceCell<Table<List>>);

impl Register {
    pub async fn read(&self, backend: &Backend) -> Result<BTreeMap<String, AppId>> {
        Ok(self.table(backend).await?.get(ROW).await?.map(|row| row.value.queues).unwrap_or_default())
    }

    /// Lists `queue` as that of `app`, or takes it off the list.
    pub async fn set(&self, backend: &Backend, queue: &str, app: Option<&AppId>) -> Result<()> {
        let table = self.table(backend).await?;
        loop {
            let (list, revision) = table.get(ROW).await?.map(|row| (row.value, row.revision)).unzip();
            let mut list = list.unwrap_or_default();
            let earlier = match app {
                Some(app) => list.queues.insert(queue.to_owned(), app.clone()),
                None => list.queues.remove(queue),
            };
            if earlier.as_ref() == app || table.put(ROW, revision, &list).await?.is_some() {
                return Ok(());
            }
        }
    }

    async fn table(&self, backend: &Backend) -> Result<&Table<List>> {
        self.0.get_or_try_init(|| Table::open(&backend.database, "_layout", [])).await
    }
}
