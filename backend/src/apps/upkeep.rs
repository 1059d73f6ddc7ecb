//! The work that a change of app leaves behind: storing old objects again, and removing what was deleted.
//!
//! The work is listed in the app's record, so it survives a crash, and doing it twice does no harm.

use std::sync::Arc;
use std::time::{Duration, Instant};

use nexxus_core::{App, AppId, Filter, Model, Result, Scalar};
use nexxus_database::{Key, Swap};

use super::AppRecord;
use super::catalog::{AGE_MAX, unlimited};
use crate::{Backend, Role};

const POLL: Duration = Duration::from_millis(500);
const KEY_EXPIRY_EVERY: Duration = Duration::from_secs(600);
/// By then no writer goes by the previous definition, so none can undo the work.
const SETTLE: Duration = AGE_MAX.saturating_add(Duration::from_millis(500));

impl Backend {
    pub(crate) async fn keep_up(self: Arc<Self>) {
        let mut keys_expired_at = Instant::now();
        loop {
            tokio::time::sleep(POLL).await;
            if !self.leads(Role::Api) {
                continue;
            }
            let mut result = self.settle_apps().await;
            if result.is_ok() && keys_expired_at.elapsed() > KEY_EXPIRY_EVERY {
                keys_expired_at = Instant::now();
                result = self.expire_keys().await;
            }
            if let Err(error) = result {
                tracing::warn!(%error, "upkeep failed; trying again");
                tokio::time::sleep(SETTLE).await;
            }
        }
    }

    async fn settle_apps(&self) -> Result<()> {
        let unsettled = Filter::equal(AppRecord::unsettled_column(), Scalar::Bool(true));
        let found = self.catalog.table.search(unsettled, None, 100).await?;
        if found.is_empty() {
            return Ok(());
        }
        // Waiting on this node's own clock needs no agreement with the clock that made the revision.
        tokio::time::sleep(SETTLE).await;
        for (id, seen) in found {
            let Some(row) =
                self.catalog.table.get(&id).await?.filter(|row| row.value.revision == seen.revision)
            else {
                continue;
            };
            let id = AppId::from(id.as_str());
            let settled = self.settle(&id, row.value).await?;
            self.store_app(&id, Some(row.revision), settled).await?;
        }
        Ok(())
    }

    async fn settle(&self, id: &AppId, mut record: AppRecord) -> Result<AppRecord> {
        if let Some(state) = &mut record.state {
            let app = App::from_state(state.clone(), &unlimited())?;
            for (name, model) in state.models.iter_mut().filter(|(_, model)| model.is_unsettled()) {
                self.store_again(app.model(name)?).await?;
                model.unindexed.clear();
                model.dropped.clear();
            }
        }
        for collection in std::mem::take(&mut record.retired) {
            self.database.remove(&collection).await?;
        }
        for incarnation in std::mem::take(&mut record.retired_incarnations) {
            self.auth.remove_accounts(id, incarnation).await?;
        }
        Ok(AppRecord { revision: record.next_revision(), ..record })
    }

    /// Swaps each object for itself, which indexes new columns and clears dropped fields.
    async fn store_again(&self, model: &Arc<Model>) -> Result<()> {
        let mut scan = self.scan(model.clone(), Filter::EVERYTHING);
        while !scan.is_done() {
            let key = |object: &nexxus_core::Object| Key {
                collection: model.collection().clone(),
                id: object.id().clone(),
            };
            let mut keys: Vec<Key> = scan.next_page().await?.iter().map(key).collect();
            while !keys.is_empty() {
                let loaded = self.database.load(&keys).await?;
                let swap = |(key, stored): (Key, Option<nexxus_database::Stored>)| {
                    let mut stored = stored?;
                    stored.record.object = Some(model.current(stored.record.object?));
                    Some(Swap { key, expected: Some(stored.revision), record: Some(stored.record) })
                };
                let swaps: Vec<Swap> = keys.into_iter().zip(loaded).filter_map(swap).collect();
                let tried: Vec<Key> = swaps.iter().map(|swap| swap.key.clone()).collect();
                let outcomes = if swaps.is_empty() { Vec::new() } else { self.database.swap(swaps).await? };
                let conflicts = tried
                    .into_iter()
                    .zip(outcomes)
                    .filter(|(_, outcome)| *outcome == nexxus_database::Swapped::Conflict);
                keys = conflicts.map(|(key, _)| key).collect();
            }
        }
        Ok(())
    }
}
