//! Signing in with a password, and the rate limits on it, which all API instances share through the store.

use std::net::IpAddr;
use std::time::Duration;

use nexxus_core::app::Registration;
use nexxus_core::{App, Code, DeviceId, Error, Fields, Result, UserId};
use serde::Deserialize;
use utoipa::ToSchema;

use super::devices::DeviceName;
use super::tokens::session_ended;
use super::users::{NewUser, UserRecord, check_has_password, check_has_users, registration_closed};
use super::{Auth, Session, names, passwords};

const WINDOW: Duration = Duration::from_secs(60);

/// A username and its password.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Credentials {
    username: String,
    password: String,
    /// Stored on registration, and ignored on login.
    #[schema(value_type = Option<Object>)]
    details: Option<Fields>,
    device: Option<DeviceName>,
}

/// A user's own change of password.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PasswordChange {
    current_password: String,
    new_password: String,
}

impl Auth {
    /// Makes a user and signs them in. `address` is the caller's, for the rate limit.
    pub async fn register(&self, app: &App, credentials: Credentials, address: IpAddr) -> Result<Session> {
        check_has_users(app)?;
        if app.definition().registration == Some(Registration::Closed) {
            return Err(registration_closed());
        }
        let Credentials { username, password, details, device } = credentials;
        let device = DeviceName::checked(device)?;
        self.count_registration("registrations", address).await?;
        let new =
            NewUser { username: Some(username), password: Some(password), details, ..NewUser::default() };
        let user = self.add_user(app, new).await?;
        self.open_session(app, Some(user), device).await
    }

    /// Signs a user in on a new device. An unknown name and a wrong password look the same, and take as long.
    pub async fn login(&self, app: &App, credentials: Credentials, address: IpAddr) -> Result<Session> {
        check_has_users(app)?;
        let device = DeviceName::checked(credentials.device)?;
        let name = names::of_username(&credentials.username);
        let user = self.user_by_name(app, &name).await?;
        if !self.try_password(app, &name, user.as_ref(), credentials.password, address).await? {
            return Err(Code::Unauthorized.error("the username or password is wrong"));
        }
        self.open_session(app, user, device).await
    }

    /// Changes a user's password, and ends every session but that of `device`.
    pub async fn change_password(
        &self,
        app: &App,
        (user, device): (&UserId, &DeviceId),
        change: PasswordChange,
        address: IpAddr,
    ) -> Result<()> {
        passwords::check("newPassword", &change.new_password)?;
        let user = self.find_user(app, user).await?.value;
        check_has_password(&user)?;
        let name = names::of_username(&user.username);
        if !self.try_password(app, &name, Some(&user), change.current_password, address).await? {
            // Not 401, which tells a client that its session is over.
            return Err(Code::Forbidden.error("the current password is wrong").at("currentPassword"));
        }
        self.live_device(app, device).await?.ok_or_else(session_ended)?;
        let hash = self.passwords.hash("newPassword", change.new_password).await?;
        let edit = |stored: &mut UserRecord| {
            if stored.round != user.round {
                return Err(Code::Conflict.error("the password or the account was changed meanwhile"));
            }
            stored.password_hash = Some(hash.clone());
            stored.end_sessions(Some(device.clone()));
            Ok(())
        };
        self.edit_user(app, &user.id, true, edit).await.map(drop)
    }

    /// Counts one more of `what` that anyone may have the server store.
    pub(super) async fn count_registration(&self, what: &str, address: IpAddr) -> Result<()> {
        let (count, left) = self.store.count(&format!("{what}:{address}"), 1, WINDOW).await?;
        if count > self.limits.max_registrations as u64 {
            return Err(slow_down(what, "max-registrations", left));
        }
        Ok(())
    }

    async fn try_password(
        &self,
        app: &App,
        name: &str,
        user: Option<&UserRecord>,
        password: String,
        address: IpAddr,
    ) -> Result<bool> {
        let key = format!("sign-ins:{}:{:x}:{name}:{address}", app.id(), app.incarnation());
        let failures_max = self.limits.max_failed_sign_ins as u64;
        let too_many = |left| slow_down("failed sign-ins", "max-failed-sign-ins", left);
        // An attempt counts as failed until it succeeds, so that many at once cannot slip past the limit.
        // It is counted only once its turn has come, so that a queue of right passwords does not reach the limit.
        let turn = self.passwords.turn().await?;
        let (failures, left) = self.store.count(&key, 1, WINDOW).await?;
        let is_right = if failures > failures_max {
            Err(too_many(left))
        } else {
            turn.verify(password, user.and_then(|user| user.password_hash.clone())).await
        };
        if is_right == Ok(false) {
            metrics::counter!("nexxus_failed_sign_ins_total").increment(1);
        } else {
            _ = self.store.count(&key, -1, WINDOW).await;
        }
        is_right
    }
}

fn slow_down(what: &str, setting: &str, left: Duration) -> Error {
    let seconds = left.as_secs_f64().ceil().max(1.0) as u32;
    Code::RateLimited
        .error(format!("too many {what}; try again in {seconds} s"))
        .past(setting)
        .retry_after(seconds)
}
