//! Users: making, listing, changing and deleting them.

use std::sync::Arc;

use nexxus_core::message::AccessChange;
use nexxus_core::{App, Code, DeviceId, Error, Fields, Filter, Result, UserId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Auth;
use super::issuers::IssuedClaims;
use super::names::{self, OUTSIDE_USERNAME_PREFIX, check_label, check_username};
use super::records::{Found, Kept};
use crate::clock::now_date;
use crate::random;

const DETAILS_BYTES_MAX: usize = 64 * 1024;
/// Claims travel with each of the user's writes.
const CLAIMS_BYTES_MAX: usize = 16 * 1024;

/// A user.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct User {
    /// What `userId` and `{"$auth": "id"}` hold.
    #[schema(value_type = String)]
    pub id: UserId,
    username: String,
    /// What the user says of themselves.
    #[schema(value_type = Object)]
    details: Fields,
    /// What an admin says of the user, for access rules.
    #[schema(value_type = Object)]
    claims: Fields,
    disabled: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    identity: Option<OutsideIdentity>,
    #[schema(value_type = String, format = DateTime)]
    created_at: Arc<str>,
}

/// Who a user is at an OpenID Connect provider or an outside issuer.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct OutsideIdentity {
    pub(super) issuer: String,
    pub(super) subject: String,
    /// The address that the issuer vouched for at the first sign-in. Users are never found by it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    email: Option<String>,
}

/// A user to make: with `username` and `password`, or with `identity`.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewUser {
    pub(super) username: Option<String>,
    pub(super) password: Option<String>,
    pub(super) identity: Option<OutsideIdentity>,
    #[schema(value_type = Option<Object>)]
    pub(super) details: Option<Fields>,
    #[schema(value_type = Option<Object>)]
    pub(super) claims: Option<Fields>,
    pub(super) disabled: Option<bool>,
}

/// What to change of a user.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UserChange {
    /// Merged into the details; `null` removes a key.
    #[schema(value_type = Option<Object>)]
    pub details: Option<Fields>,
    /// Replaces all the claims.
    #[schema(value_type = Option<Object>)]
    pub claims: Option<Fields>,
    /// Disabling ends every session.
    pub disabled: Option<bool>,
    /// Setting it ends every session.
    pub password: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct UserRecord {
    pub(super) id: UserId,
    pub(super) username: String,
    pub(super) password_hash: Option<String>,
    pub(super) identity: Option<OutsideIdentity>,
    details: Fields,
    pub(super) claims: Fields,
    pub(super) disabled: bool,
    created_at: Arc<str>,
    /// Only devices that signed in during this round are live. So one swap ends them all, and a sign-in that
    /// raced with it is ended too.
    pub(super) round: u32,
    /// The device that ended the last round, and lives on.
    pub(super) spared: Option<DeviceId>,
}

impl Kept for UserRecord {
    const KIND: &'static str = "user";

    fn id(&self) -> &str {
        &self.id
    }
}

impl UserRecord {
    fn new(username: String) -> Self {
        Self {
            id: random::id(),
            username,
            password_hash: None,
            identity: None,
            details: Fields::new(),
            claims: Fields::new(),
            disabled: false,
            created_at: now_date(),
            round: 0,
            spared: None,
        }
    }

    fn from_outside(identity: OutsideIdentity, id: UserId) -> Self {
        let username = [OUTSIDE_USERNAME_PREFIX, &id].concat();
        Self { id, identity: Some(identity), ..Self::new(username) }
    }

    pub(super) fn end_sessions(&mut self, spared: Option<DeviceId>) {
        (self.round, self.spared) = (self.round.wrapping_add(1), spared);
    }

    pub(super) fn shown(self) -> User {
        let Self { id, username, details, claims, disabled, identity, created_at, .. } = self;
        User { id, username, details, claims, disabled, identity, created_at }
    }
}

impl OutsideIdentity {
    pub(super) fn of(issuer: &str, claims: IssuedClaims) -> Self {
        Self { issuer: issuer.to_owned(), email: claims.verified_email(), subject: claims.sub }
    }
}

impl Auth {
    /// Makes a user as an admin does, whether or not registration is open.
    pub async fn create_user(&self, app: &App, new: NewUser) -> Result<User> {
        Ok(self.add_user(app, new).await?.shown())
    }

    /// The user, or `not_found`.
    pub async fn user(&self, app: &App, id: &str) -> Result<User> {
        Ok(self.find_user(app, id).await?.value.shown())
    }

    /// The user who has `username`, in any case.
    pub async fn user_named(&self, app: &App, username: &str) -> Result<Option<User>> {
        Ok(self.user_by_name(app, &names::of_username(username)).await?.map(UserRecord::shown))
    }

    /// At most `limit` users, oldest first, starting after the id `after`.
    pub async fn users(&self, app: &App, after: Option<&str>, limit: usize) -> Result<Vec<User>> {
        let records = self.records.list(app, Filter::EVERYTHING, after, limit).await?;
        Ok(records.into_iter().map(UserRecord::shown).collect())
    }

    /// Changes a user, or gives `not_found`.
    pub async fn change_user(&self, app: &App, id: &str, change: UserChange) -> Result<User> {
        let UserChange { details, claims, disabled, password } = change;
        let changes_access = claims.is_some() || disabled.is_some() || password.is_some();
        claims.iter().try_for_each(|claims| check_size("claims", claims, CLAIMS_BYTES_MAX))?;
        let password_hash = match password {
            Some(password) => Some(self.passwords.hash("password", password).await?),
            None => None,
        };
        let edit = |user: &mut UserRecord| {
            if let Some(given) = &details {
                user.details.extend(given.clone());
                user.details.retain(|name, value| !value.is_null() || !given.contains_key(name));
                if let Some(schema) = &app.definition().user_fields {
                    // What is left of a field that the schema has lost must not block every later change.
                    user.details.retain(|name, _| schema.0.contains_key(name) || given.contains_key(name));
                }
                check_details(app, &mut user.details)?;
            }
            if password_hash.is_some() {
                check_has_password(user)?;
                user.password_hash.clone_from(&password_hash);
            }
            if password_hash.is_some() || disabled == Some(true) {
                user.end_sessions(None);
            }
            claims.iter().for_each(|claims| user.claims.clone_from(claims));
            user.disabled = disabled.unwrap_or(user.disabled);
            Ok(())
        };
        Ok(self.edit_user(app, id, changes_access, edit).await?.shown())
    }

    /// Deletes a user with their devices and frees their name, or gives `not_found`. Their objects stay.
    pub async fn delete_user(&self, app: &App, id: &str) -> Result<()> {
        let change = AccessChange::User(app.id().clone(), id.into());
        while !self.records.end(app, &self.find_user(app, id).await?, &change).await? {}
        self.announce(change);
        self.records.remove_owned(app, &id.into()).await
    }

    pub(super) async fn add_user(&self, app: &App, new: NewUser) -> Result<UserRecord> {
        check_has_users(app)?;
        let (mut details, claims) = (new.details.unwrap_or_default(), new.claims.unwrap_or_default());
        check_size("claims", &claims, CLAIMS_BYTES_MAX)?;
        check_details(app, &mut details)?;
        let (field, user) = match (new.username, new.password, new.identity) {
            (Some(username), Some(password), None) => {
                check_username(&username)?;
                let password_hash = Some(self.passwords.hash("password", password).await?);
                ("username", UserRecord { password_hash, ..UserRecord::new(username) })
            }
            (None, None, Some(identity)) => {
                check_label("identity.issuer", &identity.issuer)?;
                check_label("identity.subject", &identity.subject)?;
                identity.email.iter().try_for_each(|email| check_label("identity.email", email))?;
                ("identity", UserRecord::from_outside(identity, random::id()))
            }
            (username, _, identity) => {
                let field =
                    identity.map(|_| "identity").or(username.map(|_| "password")).unwrap_or("username");
                let message = "a new user needs `username` and `password`, or else `identity`";
                return Err(Code::InvalidRequest.error(message).at(field));
            }
        };
        let user = UserRecord { details, claims, disabled: new.disabled.unwrap_or(false), ..user };
        if self.claim_name(app, &user).await? != user.id || !self.records.insert(app, &user).await? {
            return Err(Code::AlreadyExists.error(format!("another user has this {field}")).at(field));
        }
        Ok(user)
    }

    /// The user with an outside identity. With `may_create`, one is made if there is none.
    pub(super) async fn outside_user(
        &self,
        app: &App,
        identity: OutsideIdentity,
        may_create: bool,
    ) -> Result<UserRecord> {
        if let Some(user) = self.user_by_name(app, &names::of_identity(&identity)).await? {
            return Ok(user);
        }
        if !may_create {
            return Err(registration_closed());
        }
        // Requests that race here are one person's, so each goes on with the id that won.
        let id = self.claim_name(app, &UserRecord::from_outside(identity.clone(), random::id())).await?;
        self.records.insert(app, &UserRecord::from_outside(identity, id.clone())).await?;
        let user = self.records.get(app, &id).await?.map(|found| found.value);
        user.ok_or_else(|| Code::Unavailable.error("this user is being deleted").retry_after(1))
    }

    pub(super) async fn find_user(&self, app: &App, id: &str) -> Result<Found<UserRecord>> {
        self.records.get(app, id).await?.ok_or_else(|| Code::NotFound.error("this app has no such user"))
    }

    /// Applies `edit` to the user as they are stored, again if another change came in between.
    pub(super) async fn edit_user(
        &self,
        app: &App,
        id: &str,
        changes_access: bool,
        edit: impl Fn(&mut UserRecord) -> Result<()>,
    ) -> Result<UserRecord> {
        let change = changes_access.then(|| AccessChange::User(app.id().clone(), id.into()));
        loop {
            let mut found = self.find_user(app, id).await?;
            edit(&mut found.value)?;
            if self.records.replace(app, &found, change.as_ref()).await? {
                change.into_iter().for_each(|change| self.announce(change));
                return Ok(found.value);
            }
        }
    }
}

pub(super) fn check_has_users(app: &App) -> Result<()> {
    if app.definition().auth_enabled {
        return Ok(());
    }
    Err(Code::Forbidden.error(format!("the app `{}` has no users: its `authEnabled` is false", app.id())))
}

pub(super) fn check_has_password(user: &UserRecord) -> Result<()> {
    match user.identity {
        None => Ok(()),
        Some(_) => Err(Code::Conflict.error("this user signs in elsewhere, and has no password")),
    }
}

pub(super) fn registration_closed() -> Error {
    Code::Forbidden.error("registration is closed; only an admin can add a user")
}

fn check_details(app: &App, details: &mut Fields) -> Result<()> {
    if let Some(schema) = &app.definition().user_fields {
        schema.normalize(details).map_err(|error| {
            let field = format!("details.{}", error.field.as_deref().unwrap_or_default());
            error.code.error(format!("in `details`, {error}")).at(field)
        })?;
    }
    check_size("details", details, DETAILS_BYTES_MAX)
}

fn check_size(field: &str, fields: &Fields, bytes_max: usize) -> Result<()> {
    if serde_json::to_vec(fields).is_ok_and(|json| json.len() <= bytes_max) {
        return Ok(());
    }
    Err(Code::TooLarge.error(format!("`{field}` may be at most {bytes_max} bytes of JSON")).at(field))
}
