//! What users sign in by: a username, or an issuer and a subject. Each leads to at most one user of an app.
//!
//! No database has to offer a unique index or a transaction. A name is a row whose id is the name's digest, so
//! of two racing claims one fails its swap. The claim comes first and the user second; a claim whose user never
//! came, or is gone, may be taken over.

use nexxus_core::{App, Code, Result, UserId, digest};
use serde::{Deserialize, Serialize};

use super::Auth;
use super::records::Kept;
use super::users::{OutsideIdentity, UserRecord};
use crate::clock::now_millis;
use crate::random;

/// Users from elsewhere are given a username that starts so, and nobody else can have one.
pub(super) const OUTSIDE_USERNAME_PREFIX: &str = "outside:";
const LABEL_BYTES_MAX: usize = 256;
/// How long a claim holds while its user is missing.
const CLAIM_MILLIS: i64 = 30_000;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Name {
    id: String,
    user: UserId,
    claimed_at: i64,
}

impl Kept for Name {
    const KIND: &'static str = "name";

    fn id(&self) -> &str {
        &self.id
    }

    fn owner(&self) -> Option<&UserId> {
        Some(&self.user)
    }
}

impl Name {
    pub(super) fn of(user: &UserRecord) -> Self {
        let id = user.identity.as_ref().map_or_else(|| of_username(&user.username), of_identity);
        Self { id, user: user.id.clone(), claimed_at: now_millis() }
    }
}

pub(super) fn of_username(username: &str) -> String {
    random::spell(digest(&["username", &username.to_lowercase()]))
}

pub(super) fn of_identity(identity: &OutsideIdentity) -> String {
    random::spell(digest(&["identity", &identity.issuer, &identity.subject]))
}

impl Auth {
    /// The user that a name leads to.
    pub(super) async fn user_by_name(&self, app: &App, name: &str) -> Result<Option<UserRecord>> {
        let Some(name) = self.records.get::<Name>(app, name).await? else { return Ok(None) };
        Ok(self.records.get(app, &name.value.user).await?.map(|found| found.value))
    }

    /// Claims the name of `user`, who is not stored yet, and gives the id that holds it: theirs or another's.
    pub(super) async fn claim_name(&self, app: &App, user: &UserRecord) -> Result<UserId> {
        loop {
            let claim = Name::of(user);
            let is_claimed = match self.records.get::<Name>(app, &claim.id).await? {
                None => self.records.insert(app, &claim).await?,
                Some(mut held) => {
                    if claim.claimed_at - held.value.claimed_at < CLAIM_MILLIS
                        || self.records.get::<UserRecord>(app, &held.value.user).await?.is_some()
                    {
                        return Ok(held.value.user);
                    }
                    held.value = claim;
                    self.records.replace(app, &held, None).await?
                }
            };
            if is_claimed {
                return Ok(user.id.clone());
            }
        }
    }
}

pub(super) fn check_username(username: &str) -> Result<()> {
    check_label("username", username)?;
    let refuse = |cause: &str| Err(Code::InvalidRequest.error(format!("`username` {cause}")).at("username"));
    if username.trim() != username {
        return refuse("must not start or end with a space");
    }
    if username.to_lowercase().starts_with(OUTSIDE_USERNAME_PREFIX) {
        return refuse(&format!("must not start with `{OUTSIDE_USERNAME_PREFIX}`"));
    }
    Ok(())
}

/// Checks a short text that people read, found at `field`.
pub(super) fn check_label(field: &str, text: &str) -> Result<()> {
    if (1..=LABEL_BYTES_MAX).contains(&text.len()) && !text.contains(char::is_control) {
        return Ok(());
    }
    let message = format!("`{field}` must be 1 to {LABEL_BYTES_MAX} bytes, with no control characters");
    Err(Code::InvalidRequest.error(message).at(field))
}
