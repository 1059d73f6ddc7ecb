//! Apps that are filled before anyone can reach them, as in a restore.
//!
//! A staged app is a new incarnation that no record refers to yet. Its models have new generations too, so a
//! subscriber who resumes on it gets a whole snapshot.

use nexxus_core::app::Definition;
use nexxus_core::{App, AppId, Code, Collection, Result};
use nexxus_database::Revision;

use super::AppRecord;
use super::catalog::unlimited;
use crate::Backend;

impl Backend {
    /// Makes room for the objects and accounts of an app, without touching an app that has its id.
    pub(crate) async fn stage_app(&self, definition: Definition, replace: bool) -> Result<App> {
        let (_, record) = self.place_for(&definition.id, replace).await?;
        let app = App::new(definition, record.next_revision(), &unlimited())?;
        for collection in collections(&app) {
            self.database.prepare(collection).await?;
        }
        Ok(app)
    }

    /// Gives a staged app its id, and retires the app that had it.
    pub(crate) async fn publish_staged(&self, app: &App, replace: bool) -> Result<()> {
        loop {
            let (expected, mut record) = self.place_for(app.id(), replace).await?;
            if let Some(old) = record.state.replace(app.state().clone()) {
                record.retired_incarnations.push(old.incarnation);
                record.retired.extend(collections(&App::from_state(old, &unlimited())?).cloned());
            }
            record.revision = record.next_revision().max(app.incarnation());
            if self.store_app(app.id(), expected, record).await? {
                return Ok(());
            }
        }
    }

    /// Removes a staged app that will not be published.
    pub(crate) async fn discard_staged(&self, app: &App) -> Result<()> {
        for collection in collections(app) {
            self.database.remove(collection).await?;
        }
        self.auth.remove_accounts(app.id(), app.incarnation()).await
    }

    async fn place_for(&self, id: &AppId, replace: bool) -> Result<(Option<Revision>, AppRecord)> {
        let Some(row) = self.catalog.table.get(id).await? else { return Ok((None, AppRecord::default())) };
        if row.value.state.is_some() && !replace {
            return Err(Code::AlreadyExists.error(format!("the app `{id}` already exists")));
        }
        Ok((Some(row.revision), row.value))
    }
}

/// Where an app's objects are stored.
pub(super) fn collections(app: &App) -> impl Iterator<Item = &Collection> {
    app.models().filter(|model| !model.is_transient()).map(|model| &**model.collection())
}
