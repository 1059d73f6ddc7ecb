//! Creating, changing and deleting apps.

use std::sync::Arc;
use std::time::{Duration, Instant};

use nexxus_core::app::{AppState, Definition, Needs};
use nexxus_core::message::{Message, Signal};
use nexxus_core::{App, AppId, Code, Datum, Filter, Result};
use nexxus_database::Revision;

use super::AppRecord;
use super::catalog::unlimited;
use super::staging::collections;
use crate::Backend;

/// How long a definition that brings back a field waits for that field's old values to be cleared.
const CLEARING_WAIT: Duration = Duration::from_secs(20);

impl Backend {
    /// Creates the app or changes its definition, and says whether it is new.
    pub async fn put_app(&self, definition: Definition) -> Result<(Arc<App>, bool)> {
        let (id, began) = (definition.id.clone(), Instant::now());
        loop {
            let row = self.catalog.table.get(&id).await?;
            let expected = row.as_ref().map(|row| row.revision);
            let mut record = row.map(|row| row.value).unwrap_or_default();
            let revision = record.next_revision();
            let old = record.state.take().map(|state| App::from_state(state, &unlimited())).transpose()?;
            let (state, needs) = match &old {
                None => (AppState::first(definition.clone(), revision), Needs::default()),
                Some(old) if *old.definition() == definition => {
                    return Ok((self.catalog.fresh(&id).await?, false));
                }
                Some(old) => old.state().revised(definition.clone(), revision),
            };
            let new = App::from_state(state.clone(), &self.limits)?;
            if let Some(path) = &needs.cleared {
                if began.elapsed() > CLEARING_WAIT {
                    let message =
                        format!("`{path}` was just removed, and its old values are still being cleared");
                    return Err(Code::Unavailable.error(message).at(path).retry_after(5));
                }
                tokio::time::sleep(Duration::from_millis(250)).await;
                continue;
            }
            if let Some(old) = &old {
                self.check_needs(old, &new, needs).await?;
                record.retired.extend(
                    collections(old)
                        .filter(|gone| collections(&new).all(|kept| kept.topic != gone.topic))
                        .cloned(),
                );
            }
            futures_util::future::try_join_all(
                collections(&new).map(|collection| self.database.prepare(collection)),
            )
            .await?;
            if self.store_app(&id, expected, AppRecord { state: Some(state), revision, ..record }).await? {
                return Ok((self.catalog.at_least(&id, revision).await?, old.is_none()));
            }
        }
    }

    /// Deletes the app with its objects, users and keys, or gives `not_found`.
    pub async fn delete_app(&self, id: &str) -> Result<()> {
        loop {
            let app = self.catalog.fresh(id).await?;
            let Some(row) =
                self.catalog.table.get(id).await?.filter(|row| row.value.revision == app.state().revision)
            else {
                continue;
            };
            let mut record = AppRecord { state: None, revision: row.value.next_revision(), ..row.value };
            record.retired.extend(collections(&app).cloned());
            record.retired_incarnations.push(app.incarnation());
            if self.store_app(app.id(), Some(row.revision), record).await? {
                return Ok(());
            }
        }
    }

    /// Stores the record unless someone else changed it first, and tells the nodes.
    pub(super) async fn store_app(
        &self,
        id: &AppId,
        expected: Option<Revision>,
        mut record: AppRecord,
    ) -> Result<bool> {
        if let Some(state) = &mut record.state {
            state.revision = record.revision;
        }
        let (record, began) = (record.sealed(), Instant::now());
        if self.catalog.table.put(id, expected, &record).await?.is_none() {
            return Ok(false);
        }
        self.catalog.keep(id, record, began)?;
        if let Err(error) = self.queue.broadcast(Message::Signal(Signal::AppChanged(id.clone()))).await {
            tracing::warn!(%error, "could not announce a changed app; the nodes will find it by polling");
        }
        Ok(true)
    }

    async fn check_needs(&self, old: &App, new: &App, needs: Needs) -> Result<()> {
        for (model, refusal) in needs.empty {
            if self.count(old.model(&model)?, &Filter::EVERYTHING).await? > 0 {
                return Err(refusal);
            }
        }
        for (model, path) in needs.filterable {
            let Some(column) = new.model(&model)?.collection().column(&path) else { continue };
            let mut scan = self.scan(old.model(&model)?.clone(), Filter::EVERYTHING);
            while column.kind == nexxus_core::Kind::String && !scan.is_done() {
                let is_unfit =
                    |value| matches!(value, Datum::Text(text) if !nexxus_core::Column::can_hold(text));
                if let Some(object) =
                    scan.next_page().await?.iter().find(|object| object.values(column).any(is_unfit))
                {
                    let message = format!(
                        "`{path}` of `{model}` cannot become filterable: in `{}` it is over 2,048 bytes or has a NUL",
                        object.id()
                    );
                    return Err(Code::InvalidApp
                        .error(message)
                        .at(format!("models.{model}.fields.{}", path.replace('.', ".fields."))));
                }
            }
        }
        Ok(())
    }
}
