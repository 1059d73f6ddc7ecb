//! Devices. Each is one session: it has its own tokens, and ends without touching the others.

use std::net::IpAddr;
use std::sync::Arc;

use nexxus_core::message::AccessChange;
use nexxus_core::{App, Code, DeviceId, Error, Filter, Identity, Result, UserId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::callers::is_outside;
use super::names::check_label;
use super::records::{self, Found, Kept};
use super::refresh::{Chain, Standing};
use super::tokens::{Opaque, session_ended};
use super::users::UserRecord;
use super::{Auth, User};
use crate::clock::{now_date, now_millis};
use crate::random;

/// How long a session outlives its last token without a refresh.
const IDLE_MILLIS: i64 = 90 * 24 * 60 * 60 * 1000;

/// A device.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Device {
    /// Names the device.
    #[schema(value_type = String)]
    pub id: DeviceId,
    name: String,
}

/// What a device is called.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DeviceName {
    /// A name for people.
    pub name: Option<String>,
}

/// A signed-in device.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Session {
    /// Absent for an anonymous device.
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<User>,
    device: Device,
    token: String,
    /// Gives the next session, once.
    refresh_token: String,
    /// The seconds for which `token` lasts.
    expires_in: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct DeviceRecord {
    id: DeviceId,
    name: String,
    user: Option<UserId>,
    /// The user's round of sessions when the device signed in.
    round: u32,
    refresh: Chain,
    created_at: Arc<str>,
    expires_at: i64,
}

/// A session whose refresh token was shown and is good.
struct Presented<'a> {
    app: Arc<App>,
    device: Found<DeviceRecord>,
    user: Option<UserRecord>,
    family: &'a str,
    step: &'a str,
    /// The current step, if `step` is in its grace.
    successor: Option<String>,
}

impl Kept for DeviceRecord {
    const KIND: &'static str = "device";

    fn id(&self) -> &str {
        &self.id
    }

    fn owner(&self) -> Option<&UserId> {
        self.user.as_ref()
    }

    fn round(&self) -> Option<u32> {
        Some(self.round)
    }

    fn expires_at(&self) -> Option<i64> {
        Some(self.expires_at)
    }
}

impl DeviceRecord {
    fn shown(self) -> Device {
        Device { id: self.id, name: self.name }
    }
}

impl DeviceName {
    pub(super) fn checked(device: Option<Self>) -> Result<String> {
        checked_name("device.name", device.and_then(|device| device.name))
    }
}

impl Auth {
    /// Makes a device without a user.
    pub async fn register_anonymous(
        &self,
        app: &App,
        name: Option<String>,
        address: IpAddr,
    ) -> Result<Session> {
        let name = checked_name("name", name)?;
        self.count_registration("registrations", address).await?;
        self.open_session(app, None, name).await
    }

    /// Makes another device for the user who holds `refresh_token`, which is not used up.
    pub async fn register_device(
        &self,
        refresh_token: &str,
        app: Option<&str>,
        name: Option<String>,
        address: IpAddr,
    ) -> Result<Session> {
        let name = checked_name("name", name)?;
        self.count_registration("registrations", address).await?;
        let presented = self.present(refresh_token, app).await?;
        self.open_session(&presented.app, presented.user, name).await
    }

    /// Trades a refresh token for a new token and a new refresh token.
    pub async fn refresh(&self, refresh_token: &str, app: Option<&str>) -> Result<Session> {
        loop {
            let Presented { app, mut device, user, family, step, successor } =
                self.present(refresh_token, app).await?;
            if let Some(successor) = successor {
                return self.session(&app, device.value, user, [family, &successor]);
            }
            let successor = device.value.refresh.advance(step, now_millis());
            device.value.expires_at = expiry(&app);
            if self.records.replace(&app, &device, None).await? {
                return self.session(&app, device.value, user, [family, &successor]);
            }
        }
    }

    /// The device with the id that a caller's identity holds.
    pub async fn device(&self, app: &App, id: &DeviceId) -> Result<Device> {
        if let Some(jwt) = app.definition().jwt.as_ref().filter(|_| is_outside(id)) {
            return Ok(Device { id: id.clone(), name: jwt.issuer.clone() });
        }
        Ok(self.live_device(app, id).await?.ok_or_else(session_ended)?.0.value.shown())
    }

    /// At most `limit` of a user's live devices, oldest first, starting after the id `after`.
    pub async fn devices(
        &self,
        app: &App,
        user: &UserId,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Vec<Device>> {
        let user = self.find_user(app, user).await?.value;
        let spared = user.spared.map(|id| records::with_id::<DeviceRecord>(app, &id));
        let live = Filter::any([records::in_round(user.round)].into_iter().chain(spared));
        let records =
            self.records.list(app, Filter::all([records::owned_by(&user.id), live]), after, limit).await?;
        Ok(records.into_iter().map(DeviceRecord::shown).collect())
    }

    /// Renames the device with the id that a caller's identity holds.
    pub async fn rename_device(&self, app: &App, id: &DeviceId, name: String) -> Result<Device> {
        check_label("name", &name)?;
        check_is_ours(id)?;
        loop {
            let (mut device, _) = self.live_device(app, id).await?.ok_or_else(session_ended)?;
            device.value.name.clone_from(&name);
            if self.records.replace(app, &device, None).await? {
                return Ok(device.value.shown());
            }
        }
    }

    /// Ends the session of a device that is `caller` or their user's, or gives `not_found`. A key may end any.
    pub async fn delete_device(&self, app: &App, caller: &Identity, id: &str) -> Result<()> {
        let is_own = caller.device_id.as_deref() == Some(id);
        if is_own {
            check_is_ours(id)?;
        }
        loop {
            let theirs = self.live_device(app, id).await?.map(|(device, _)| device).filter(|device| {
                is_own || caller.is_key() || (caller.user_id.is_some() && device.value.user == caller.user_id)
            });
            let device = theirs.ok_or_else(|| Code::NotFound.error("you have no such device"))?;
            if self.end_session(app, &device).await? {
                return Ok(());
            }
        }
    }

    pub(super) async fn open_session(
        &self,
        app: &App,
        user: Option<UserRecord>,
        name: String,
    ) -> Result<Session> {
        if user.as_ref().is_some_and(|user| user.disabled) {
            return Err(disabled());
        }
        let (family, step) = (random::secret(), random::secret());
        let device = DeviceRecord {
            id: random::id(),
            name,
            user: user.as_ref().map(|user| user.id.clone()),
            round: user.as_ref().map_or(0, |user| user.round),
            refresh: Chain::new(&family, &step),
            created_at: now_date(),
            expires_at: expiry(app),
        };
        self.records.insert(app, &device).await?;
        self.session(app, device, user, [&family, &step])
    }

    /// The device with its user, unless its session has ended.
    pub(super) async fn live_device(
        &self,
        app: &App,
        id: &str,
    ) -> Result<Option<(Found<DeviceRecord>, Option<UserRecord>)>> {
        let Some(device) = self.records.get::<DeviceRecord>(app, id).await? else { return Ok(None) };
        let Some(user) = &device.value.user else { return Ok(Some((device, None))) };
        let user = self.records.get::<UserRecord>(app, user).await?.map(|found| found.value).filter(|user| {
            let is_current = user.round == device.value.round || user.spared.as_deref() == Some(id);
            is_current && !user.disabled && app.definition().auth_enabled
        });
        Ok(user.map(|user| (device, Some(user))))
    }

    /// Checks a refresh token. One that is used again after its grace was copied, so its session is ended.
    async fn present<'a>(&self, refresh_token: &'a str, named: Option<&str>) -> Result<Presented<'a>> {
        let not_valid =
            || Code::Unauthorized.error("the refresh token is not valid, or its session has ended");
        let (app, [id, family, step]) = Opaque::RefreshToken.read(refresh_token).ok_or_else(not_valid)?;
        let app = self.own_app(app, named).await?;
        // Taken first, so that a slow database does not use up the grace.
        let now = now_millis();
        loop {
            let (device, user) = self.live_device(&app, id).await?.ok_or_else(not_valid)?;
            let successor = match device.value.refresh.standing(family, step, now) {
                Standing::Current => None,
                Standing::InGrace(successor) => Some(successor),
                Standing::Unknown => return Err(not_valid()),
                Standing::Reused if self.end_session(&app, &device).await? => {
                    tracing::warn!(app = %app.id(), device = id, "a refresh token was used again; its session is ended");
                    return Err(not_valid());
                }
                Standing::Reused => continue,
            };
            return Ok(Presented { app, device, user, family, step, successor });
        }
    }

    async fn end_session(&self, app: &App, device: &Found<DeviceRecord>) -> Result<bool> {
        let change = AccessChange::Device(app.id().clone(), device.value.id.clone());
        let is_ended = self.records.end(app, device, &change).await?;
        if is_ended {
            self.announce(change);
        }
        Ok(is_ended)
    }

    fn session(
        &self,
        app: &App,
        device: DeviceRecord,
        user: Option<UserRecord>,
        [family, step]: [&str; 2],
    ) -> Result<Session> {
        Ok(Session {
            token: self.signer.sign(app, &device.id, device.user.as_ref())?,
            refresh_token: Opaque::RefreshToken.spell(app, &[&device.id, family, step]),
            expires_in: app.definition().token_ttl_seconds(),
            user: user.map(UserRecord::shown),
            device: device.shown(),
        })
    }
}

pub(super) fn disabled() -> Error {
    Code::Unauthorized.error("this user is disabled")
}

fn expiry(app: &App) -> i64 {
    now_millis() + i64::from(app.definition().token_ttl_seconds()) * 1000 + IDLE_MILLIS
}

fn checked_name(field: &str, name: Option<String>) -> Result<String> {
    let name = name.unwrap_or_else(|| "device".to_owned());
    check_label(field, &name)?;
    Ok(name)
}

fn check_is_ours(device: &str) -> Result<()> {
    if is_outside(device) {
        return Err(Code::Conflict.error("this session belongs to an outside issuer, and is managed there"));
    }
    Ok(())
}
