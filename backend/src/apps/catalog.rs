//! This node's copy of the apps that it has been asked about.
//!
//! Invariant: a copy that is handed out was read from the database at most [`AGE_MAX`] ago. A broadcast
//! usually brings a change sooner, but nothing depends on it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nexxus_core::{App, AppId, Code, Error, Filter, Limits, Result, Scalar};
use nexxus_database::Database;
use parking_lot::RwLock;
use tokio::sync::{Notify, broadcast};

use super::AppRecord;
use crate::Table;

const POLL: Duration = Duration::from_secs(1);
pub(super) const AGE_MAX: Duration = Duration::from_secs(3);

struct Copy {
    /// `None` once the app is deleted.
    app: Option<Arc<App>>,
    revision: u64,
    /// When the read began that last confirmed this copy.
    read_at: Instant,
    /// Reads that began before this may have missed a change.
    changed_at: Instant,
}

/// The apps.
pub struct Catalog {
    pub(super) table: Table<AppRecord>,
    copies: RwLock<HashMap<AppId, Copy>>,
    changes: broadcast::Sender<AppId>,
    poll_now: Notify,
}

impl Catalog {
    pub(crate) async fn open(database: &Arc<dyn Database>) -> nexxus_database::Result<Self> {
        let table =
            Table::open(database, "_apps", [AppRecord::live_column(), AppRecord::unsettled_column()]).await?;
        Ok(Self {
            table,
            copies: RwLock::default(),
            changes: broadcast::Sender::new(256),
            poll_now: Notify::new(),
        })
    }

    /// The app, or `not_found`.
    pub async fn get(&self, id: &str) -> Result<Arc<App>> {
        self.at_least(id, 0).await
    }

    /// The app at `revision` or later.
    pub async fn at_least(&self, id: &str, revision: u64) -> Result<Arc<App>> {
        let is_good = |copy: &&Copy| {
            copy.revision >= revision && copy.read_at >= copy.changed_at && copy.read_at.elapsed() < AGE_MAX
        };
        let held = self.copies.read().get(id).filter(is_good).and_then(|copy| copy.app.clone());
        match held {
            Some(app) => Ok(app),
            None => self.fresh(id).await,
        }
    }

    /// The app as the database has it now.
    pub async fn fresh(&self, id: &str) -> Result<Arc<App>> {
        let missing = || Code::NotFound.error(format!("there is no app `{id}`"));
        let id = AppId::parse(id).map_err(|_| missing())?;
        let began = Instant::now();
        let row = self.table.get(&id).await?.ok_or_else(missing)?;
        self.keep(&id, row.value, began)?.ok_or_else(missing)
    }

    /// The copy that this node holds, however old. For when the database is away and any copy beats none.
    pub fn last_known(&self, id: &str) -> Option<Arc<App>> {
        self.copies.read().get(id)?.app.clone()
    }

    /// At most `limit` apps by id, starting after `after`.
    pub async fn list(&self, after: Option<&str>, limit: usize) -> Result<Vec<Arc<App>>> {
        let began = Instant::now();
        let records = self
            .table
            .search(Filter::equal(AppRecord::live_column(), Scalar::Bool(true)), after, limit)
            .await?;
        records
            .into_iter()
            .filter_map(|(id, record)| self.keep(&id.as_str().into(), record, began).transpose())
            .collect()
    }

    /// The id of each app whose copy is replaced from now on.
    pub fn changes(&self) -> broadcast::Receiver<AppId> {
        self.changes.subscribe()
    }

    /// Has the next use of the app read it again.
    pub(crate) fn expire(&self, id: &AppId) {
        if let Some(copy) = self.copies.write().get_mut(id) {
            copy.changed_at = Instant::now();
            self.poll_now.notify_one();
        }
    }

    /// Has the next use of any app read it again.
    pub fn expire_all(&self) {
        self.copies.write().values_mut().for_each(|copy| copy.changed_at = Instant::now());
    }

    pub(crate) async fn keep_fresh(self: Arc<Self>) {
        loop {
            _ = tokio::time::timeout(POLL, self.poll_now.notified()).await;
            let ids: Vec<AppId> = self
                .copies
                .read()
                .iter()
                .filter(|(_, copy)| copy.app.is_some())
                .map(|(id, _)| id.clone())
                .collect();
            let began = Instant::now();
            // While the database is away the copies age, and their users get its error.
            let Ok(rows) = self.table.get_many(ids.iter().map(AppId::as_str)).await else { continue };
            for (id, row) in ids.iter().zip(rows) {
                if let Some(Err(error)) = row.map(|row| self.keep(id, row.value, began)) {
                    tracing::error!(app = %id, %error, "a stored app cannot be used");
                }
            }
        }
    }

    /// Takes in a record whose read began at `read_at`, and gives the newest copy.
    pub(super) fn keep(&self, id: &AppId, record: AppRecord, read_at: Instant) -> Result<Option<Arc<App>>> {
        let mut copies = self.copies.write();
        if let Some(copy) = copies.get_mut(id).filter(|copy| copy.revision >= record.revision) {
            copy.read_at = copy.read_at.max(read_at);
            return Ok(copy.app.clone());
        }
        let app = record.state.map(|state| App::from_state(state, &unlimited()).map(Arc::new)).transpose();
        let app = app.map_err(|error: Error| {
            Code::Internal.error(format!("the stored app `{id}` is invalid: {error}"))
        })?;
        let changed_at = copies.get(id).map_or(read_at, |old| old.changed_at);
        if copies
            .insert(id.clone(), Copy { app: app.clone(), revision: record.revision, read_at, changed_at })
            .is_some()
        {
            _ = self.changes.send(id.clone());
        }
        Ok(app)
    }
}

/// A stored app was within the limits when it was accepted, and must still load if they are lowered.
pub(super) fn unlimited() -> Limits {
    let mut limits = Limits::default();
    (limits.max_filter_depth, limits.max_filter_conditions, limits.max_filter_values) =
        (usize::MAX, usize::MAX, usize::MAX);
    limits
}
