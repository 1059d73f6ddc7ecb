//! App keys: for an app's own servers. One passes every access rule of its app, and nothing else.

use std::sync::Arc;

use nexxus_core::message::AccessChange;
use nexxus_core::{App, Code, Filter, Result};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Auth;
use super::names::check_label;
use super::records::Kept;
use super::tokens::{Opaque, hash, same};
use crate::clock::now_date;
use crate::random;

/// An app key.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AppKey {
    /// Names the key; no secret.
    pub id: String,
    name: String,
    #[schema(value_type = String, format = DateTime)]
    created_at: Arc<str>,
    /// The key itself, shown only when it is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct KeyRecord {
    id: String,
    name: String,
    created_at: Arc<str>,
    secret_hash: String,
}

impl Kept for KeyRecord {
    const KIND: &'static str = "key";

    fn id(&self) -> &str {
        &self.id
    }
}

impl KeyRecord {
    pub(super) fn has_secret(&self, secret: &str) -> bool {
        same(&hash(secret), &self.secret_hash)
    }

    fn shown(self) -> AppKey {
        AppKey { id: self.id, name: self.name, created_at: self.created_at, key: None }
    }
}

impl Auth {
    /// Makes a key.
    pub async fn create_key(&self, app: &App, name: String) -> Result<AppKey> {
        check_label("name", &name)?;
        let secret = random::secret();
        let record = KeyRecord { id: random::id(), name, created_at: now_date(), secret_hash: hash(&secret) };
        self.records.insert(app, &record).await?;
        Ok(AppKey { key: Some(Opaque::Key.spell(app, &[&record.id, &secret])), ..record.shown() })
    }

    /// At most `limit` keys, oldest first, starting after the id `after`.
    pub async fn keys(&self, app: &App, after: Option<&str>, limit: usize) -> Result<Vec<AppKey>> {
        let records = self.records.list(app, Filter::EVERYTHING, after, limit).await?;
        Ok(records.into_iter().map(KeyRecord::shown).collect())
    }

    /// Revokes a key, or gives `not_found`.
    pub async fn delete_key(&self, app: &App, id: &str) -> Result<()> {
        let change = AccessChange::Key(app.id().clone(), id.to_owned());
        loop {
            let found = self.records.get::<KeyRecord>(app, id).await?;
            let found = found.ok_or_else(|| Code::NotFound.error("this app has no such key"))?;
            if self.records.end(app, &found, &change).await? {
                self.announce(change);
                return Ok(());
            }
        }
    }
}
