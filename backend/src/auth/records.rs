//! The one table that holds every app's users, names, devices, keys and sign-ins under way.
//!
//! One table means one index in Elasticsearch and one search per poll for changes. A row's id starts with its
//! app and that app's incarnation, so no lookup can reach another app or an earlier one of the same name.

use std::sync::Arc;
use std::time::Duration;

use nexxus_core::filter::Test;
use nexxus_core::message::AccessChange;
use nexxus_core::{App, AppId, Code, Column, Filter, Kind, ObjectId, Result, Scalar, UserId};
use nexxus_database::{Database, Revision, Swap};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Table;
use crate::clock::now_millis;

const FORMAT: u32 = 1;
const ID_BYTES_MAX: usize = 52;
pub(super) const PAGE_SIZE: usize = 500;
/// An ended row stays this long, so that a node which was cut off from the database still learns of the end.
const ENDED_KEPT_MILLIS: i64 = 24 * 60 * 60 * 1000;
const SWEEP_EVERY: Duration = Duration::from_secs(600);

/// A kind of value that the table holds.
pub(super) trait Kept: Serialize + DeserializeOwned {
    /// Tells the kinds apart; part of every row's id.
    const KIND: &'static str;

    fn id(&self) -> &str;

    /// The user with whom the value is deleted.
    fn owner(&self) -> Option<&UserId> {
        None
    }

    /// Which of its owner's rounds of sessions the value belongs to.
    fn round(&self) -> Option<u32> {
        None
    }

    /// From when the value counts as absent, in milliseconds since 1970.
    fn expires_at(&self) -> Option<i64> {
        None
    }
}

/// A change of access, noted on the row that it changed so that polling finds it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Noted {
    pub(super) what: AccessChange,
    pub(super) at: i64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Record {
    format: u32,
    incarnation: u64,
    /// App, incarnation and kind. An ended row has none, so that no list shows it.
    shelf: Option<String>,
    owner: Option<UserId>,
    round: Option<u32>,
    expires_at: Option<i64>,
    change: Option<Noted>,
    /// Null once the row has ended.
    value: Value,
}

/// A value with what is needed to replace it.
pub(super) struct Found<T> {
    pub(super) value: T,
    revision: Revision,
    change: Option<Noted>,
}

pub(super) struct Records(Table<Record>);

impl Records {
    pub(super) async fn open(database: &Arc<dyn Database>) -> nexxus_database::Result<Self> {
        let columns = [
            text("shelf"),
            text("owner"),
            whole("incarnation"),
            whole("round"),
            whole("expiresAt"),
            whole("change.at"),
        ];
        Ok(Self(Table::open(database, "_access", columns).await?))
    }

    /// The value under `id`, which may be any text that a caller sent.
    pub(super) async fn get<T: Kept>(&self, app: &App, id: &str) -> Result<Option<Found<T>>> {
        if !is_id(id) {
            return Ok(None);
        }
        let Some(row) = self.0.get(&row_id::<T>(app, id)).await? else { return Ok(None) };
        if row.value.value.is_null() || row.value.expires_at.is_some_and(|at| at < now_millis()) {
            return Ok(None);
        }
        let change = row.value.change.clone();
        Ok(Some(Found { value: row.value.read()?, revision: row.revision, change }))
    }

    /// At most `limit` values that match `filter`, by id, starting after the id `after`.
    pub(super) async fn list<T: Kept>(
        &self,
        app: &App,
        filter: Filter,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Vec<T>> {
        let filter = Filter::all([
            Filter::equal(text("shelf"), shelf::<T>(app).as_str()),
            expired().negated(),
            filter,
        ]);
        let after = after.map(|id| row_id::<T>(app, id));
        self.0
            .search(filter, after.as_deref(), limit)
            .await?
            .into_iter()
            .map(|(_, record)| record.read())
            .collect()
    }

    /// Stores a new value, unless its id is taken.
    pub(super) async fn insert<T: Kept>(&self, app: &App, value: &T) -> Result<bool> {
        self.swap_one(self.inserting(app, value)).await
    }

    pub(super) fn inserting<T: Kept>(&self, app: &App, value: &T) -> Swap {
        self.0.putting(&row_id::<T>(app, value.id()), None, &Record::of(app, value, None))
    }

    pub(super) async fn insert_all(&self, swaps: Vec<Swap>) -> Result<()> {
        self.0.swap(swaps).await?;
        Ok(())
    }

    /// Stores `found` again, unless someone changed the row since it was read.
    pub(super) async fn replace<T: Kept>(
        &self,
        app: &App,
        found: &Found<T>,
        change: Option<&AccessChange>,
    ) -> Result<bool> {
        // An earlier note stays, since some node may not have polled yet.
        let record = Record::of(app, &found.value, change.map(Noted::now).or_else(|| found.change.clone()));
        self.swap_one(self.0.putting(&row_id::<T>(app, found.value.id()), Some(found.revision), &record))
            .await
    }

    /// Replaces the value by a note of its end, unless someone changed the row since it was read.
    pub(super) async fn end<T: Kept>(
        &self,
        app: &App,
        found: &Found<T>,
        change: &AccessChange,
    ) -> Result<bool> {
        let record = Record {
            format: FORMAT,
            incarnation: app.incarnation(),
            shelf: None,
            owner: None,
            round: None,
            expires_at: Some(now_millis() + ENDED_KEPT_MILLIS),
            change: Some(Noted::now(change)),
            value: Value::Null,
        };
        self.swap_one(self.0.putting(&row_id::<T>(app, found.value.id()), Some(found.revision), &record))
            .await
    }

    /// Removes the value and gives it. Of several callers at once, only one gets it.
    pub(super) async fn take<T: Kept>(&self, app: &App, id: &str) -> Result<Option<T>> {
        let Some(found) = self.get::<T>(app, id).await? else { return Ok(None) };
        Ok(self.0.remove(&row_id::<T>(app, id), found.revision).await?.then_some(found.value))
    }

    /// One page of the changes noted since a time, each with its row's id.
    pub(super) async fn changed_since(
        &self,
        millis: i64,
        after: Option<&str>,
    ) -> Result<Vec<(ObjectId, Noted)>> {
        let filter = Filter::Test(whole("change.at"), Test::Gt(Scalar::Number(millis as f64)));
        let rows = self.0.search(filter, after, PAGE_SIZE).await?;
        Ok(rows.into_iter().filter_map(|(id, record)| Some((id, record.change?))).collect())
    }

    pub(super) async fn remove_owned(&self, app: &App, user: &UserId) -> Result<()> {
        // A backup that is restored under another incarnation has the same user ids.
        self.remove_where(Filter::all([of_incarnation(app.incarnation()), owned_by(user)])).await
    }

    /// An incarnation is a time, which two apps can share.
    pub(super) async fn remove_incarnation(&self, app: &AppId, incarnation: u64) -> Result<()> {
        let of_app = Filter::Test(Column::id(), Test::Prefix(format!("{app}.").into()));
        self.remove_where(Filter::all([of_incarnation(incarnation), of_app])).await
    }

    /// Removes expired rows at start and from then on. Several nodes may do so at once.
    pub(super) async fn keep_swept(&self) {
        loop {
            if let Err(error) = self.remove_where(expired()).await {
                tracing::warn!(%error, "could not remove expired sessions");
            }
            tokio::time::sleep(SWEEP_EVERY.mul_f64(0.5 + fastrand::f64())).await;
        }
    }

    async fn remove_where(&self, filter: Filter) -> Result<()> {
        self.0.remove_where(filter, PAGE_SIZE).await?;
        Ok(())
    }

    async fn swap_one(&self, swap: Swap) -> Result<bool> {
        Ok(self.0.swap(vec![swap]).await?.pop().flatten().is_some())
    }
}

impl Record {
    fn of<T: Kept>(app: &App, value: &T, change: Option<Noted>) -> Self {
        Self {
            format: FORMAT,
            incarnation: app.incarnation(),
            shelf: Some(shelf::<T>(app)),
            owner: value.owner().cloned(),
            round: value.round(),
            expires_at: value.expires_at(),
            change,
            value: serde_json::to_value(value).expect("kept values always serialise"),
        }
    }

    fn read<T: Kept>(self) -> Result<T> {
        // The parser's own message could quote a hash.
        let value = serde_json::from_value(self.value).ok().filter(|_| self.format == FORMAT);
        value.ok_or_else(|| {
            Code::Internal
                .error(format!("a stored {} is in a format that this release does not know", T::KIND))
        })
    }
}

impl Noted {
    fn now(what: &AccessChange) -> Self {
        Self { what: what.clone(), at: now_millis() }
    }
}

/// Whether `text` is spelt as the ids in this table are.
pub(super) fn is_id(text: &str) -> bool {
    (1..=ID_BYTES_MAX).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

pub(super) fn owned_by(user: &UserId) -> Filter {
    Filter::equal(text("owner"), user.as_str())
}

pub(super) fn in_round(round: u32) -> Filter {
    Filter::equal(whole("round"), Scalar::Number(round.into()))
}

pub(super) fn with_id<T: Kept>(app: &App, id: &str) -> Filter {
    Filter::equal(Column::id(), row_id::<T>(app, id).as_str())
}

fn of_incarnation(incarnation: u64) -> Filter {
    Filter::equal(whole("incarnation"), Scalar::Number(incarnation as f64))
}

fn expired() -> Filter {
    Filter::Test(whole("expiresAt"), Test::Lt(Scalar::Number(now_millis() as f64)))
}

fn shelf<T: Kept>(app: &App) -> String {
    format!("{}.{:x}.{}", app.id(), app.incarnation(), T::KIND)
}

fn row_id<T: Kept>(app: &App, id: &str) -> String {
    format!("{}.{id}", shelf::<T>(app))
}

fn text(path: &str) -> Column {
    Column::new(path, Kind::String)
}

fn whole(path: &str) -> Column {
    Column::new(path, Kind::Integer)
}
