//! Numbers the turns at holding each partition. They are kept in the database, since Redis may forget.

use nexxus_backend::retry::persistently;
use nexxus_backend::{Backend, Role, Table, queues};
use nexxus_database::Result;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Latest {
    epoch: u64,
}

pub(crate) struct Epochs(Table<Latest>);

impl Epochs {
    pub async fn open(backend: &Backend) -> Self {
        Self(persistently("open the table of epochs", || Table::open(&backend.database, "_epochs", [])).await)
    }

    /// An epoch above every earlier one on `queue`.
    pub async fn take(&self, queue: &str) -> Result<u64> {
        loop {
            let row = self.0.get(queue).await?;
            let epoch = row.as_ref().map_or(0, |row| row.value.epoch) + 1;
            if self.0.put(queue, row.map(|row| row.revision), &Latest { epoch }).await?.is_some() {
                return Ok(epoch);
            }
        }
    }

    /// The latest epoch of each of `partitions` at the stage `role`.
    pub async fn latest(&self, role: Role, partitions: std::ops::Range<u32>) -> Result<Vec<u64>> {
        let names: Vec<String> = partitions.map(|partition| queues::of(role, partition)).collect();
        let rows = self.0.get_many(names.iter().map(String::as_str)).await?;
        Ok(rows.into_iter().map(|row| row.map_or(0, |row| row.value.epoch)).collect())
    }
}
