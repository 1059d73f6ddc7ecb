//! Users, devices and keys as a backup holds them: as they are stored, with hashes for secrets.

use nexxus_core::{App, Filter, Result};
use serde::{Deserialize, Serialize};

use super::Auth;
use super::devices::DeviceRecord;
use super::keys::KeyRecord;
use super::names::Name;
use super::records::{Kept, PAGE_SIZE, is_id};
use super::users::UserRecord;

/// One user, device or key.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct Account(Entry);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Entry {
    User(Box<UserRecord>),
    Device(DeviceRecord),
    Key(KeyRecord),
}

impl Account {
    /// Whether this is a user.
    pub fn is_user(&self) -> bool {
        matches!(self.0, Entry::User(_))
    }

    /// Whether its id is one that this server could have made.
    pub fn is_sound(&self) -> bool {
        is_id(self.place().1)
    }

    /// Its kind's rank and its id, which together order a backup.
    fn place(&self) -> (u8, &str) {
        match &self.0 {
            Entry::User(user) => (0, user.id()),
            Entry::Device(device) => (1, device.id()),
            Entry::Key(key) => (2, key.id()),
        }
    }
}

impl Auth {
    /// The next of an app's accounts, starting after `last`; none at the end.
    pub async fn export(&self, app: &App, last: Option<&Account>) -> Result<Vec<Account>> {
        let (first_rank, mut after) =
            last.map(Account::place).map_or((0, None), |(rank, id)| (rank, Some(id)));
        for rank in first_rank..3 {
            let page = match rank {
                0 => self.export_page(app, after, |user| Entry::User(Box::new(user))).await?,
                1 => self.export_page(app, after, Entry::Device).await?,
                _ => self.export_page(app, after, Entry::Key).await?,
            };
            if !page.is_empty() {
                return Ok(page);
            }
            after = None;
        }
        Ok(Vec::new())
    }

    /// Stores accounts in an app that has just been made. One that is there already stays as it is.
    pub async fn import(&self, app: &App, accounts: &[Account]) -> Result<()> {
        let mut swaps = Vec::new();
        for Account(entry) in accounts {
            match entry {
                Entry::User(user) => {
                    swaps.extend([
                        self.records.inserting(app, &Name::of(user)),
                        self.records.inserting(app, &**user),
                    ]);
                }
                Entry::Device(device) => swaps.push(self.records.inserting(app, device)),
                Entry::Key(key) => swaps.push(self.records.inserting(app, key)),
            }
        }
        // A name that was freed and taken again while the backup ran is in it twice, and no call may swap a row twice.
        let mut ids = foldhash::HashSet::default();
        self.records
            .insert_all(swaps.into_iter().rev().filter(|swap| ids.insert(swap.key.id.clone())).collect())
            .await
    }

    async fn export_page<T: Kept>(
        &self,
        app: &App,
        after: Option<&str>,
        entry: fn(T) -> Entry,
    ) -> Result<Vec<Account>> {
        let page = self.records.list(app, Filter::EVERYTHING, after, PAGE_SIZE).await?;
        Ok(page.into_iter().map(|record| Account(entry(record))).collect())
    }
}
