//! Turns a token or key into a caller. On a warm node that takes two map lookups and no cryptography.

use std::sync::Arc;
use std::time::Instant;

use nexxus_core::{App, AppId, Code, DeviceId, Fields, Identity, Result, UserId, digest};

use super::cache::Cache;
use super::keys::KeyRecord;
use super::tokens::{self, Opaque, Payload, not_valid, session_ended};
use super::users::{OutsideIdentity, UserRecord};
use super::{Auth, Caller};
use crate::clock::now_millis;
use crate::random;

const ADMIN: &str = "admin";
const TOKEN_BYTES_MAX: usize = 8 * 1024;
const OUTSIDE_DEVICE_PREFIX: &str = "outside-";

/// Whom a genuine token or key stands for. Whether they may still come in is another matter.
#[derive(Clone)]
enum Subject {
    Device(DeviceId),
    Key(Arc<str>),
    /// The holder of an outside issuer's token, whose device has no record.
    Outside(DeviceId, UserId),
}

#[derive(Clone)]
struct Verified {
    app: AppId,
    subject: Subject,
    expires_at_millis: Option<i64>,
}

#[derive(Clone)]
struct Known {
    app: AppId,
    incarnation: u64,
    identity: Arc<Identity>,
}

#[derive(Default)]
pub(super) struct Callers {
    by_token: Cache<Verified>,
    by_subject: Cache<Known>,
}

impl Auth {
    /// Checks a token or key. `app` is the app that the request names apart from it, if any.
    pub async fn authenticate(&self, token: &str, app: Option<&str>) -> Result<Caller> {
        let now = Instant::now();
        if let Some((_, verified)) = self.callers.by_token.get(token, now) {
            match self.admit(&verified, app, now).await {
                // The same outside token may by now stand for another user, or be meant for another app.
                Err(_) if matches!(verified.subject, Subject::Outside(..)) => {}
                result => return result,
            }
        }
        if self.is_admin_key(token) {
            let unnamed = || {
                Code::InvalidRequest
                    .error("with the admin key, name the app in the header `nxx-app-id`, or by `app` on a connection")
            };
            let app = self.catalog.get(app.ok_or_else(unnamed)?).await?;
            return Ok(Caller { app, identity: Arc::new(Identity::key(ADMIN)), expires_at_millis: None });
        }
        // Boxed, so that the rare path does not swell the future of every request.
        let verified = Box::pin(self.verify(token, app)).await?;
        let caller = self.admit(&verified, app, now).await?;
        self.callers.by_token.put(token, now, verified);
        Ok(caller)
    }

    /// The same caller as of now, expiry aside: `unauthorized` if the session has ended or the app is gone.
    pub async fn recheck(&self, caller: &Caller) -> Result<Caller> {
        let app = self.own_app(caller.app.id(), None).await?;
        let Identity { key_id, device_id, user_id, .. } = &*caller.identity;
        let subject = match (key_id.as_deref(), device_id, user_id) {
            (Some(ADMIN), ..) | (None, None, _) => return Ok(Caller { app, ..caller.clone() }),
            (Some(key), ..) => Subject::Key(key.into()),
            (None, Some(device), Some(user)) if is_outside(device) => {
                Subject::Outside(device.clone(), user.clone())
            }
            (None, Some(device), _) => Subject::Device(device.clone()),
        };
        let identity = self.identify(&app, &subject, Instant::now()).await?;
        Ok(Caller { app, identity, expires_at_millis: caller.expires_at_millis })
    }

    /// Whether `token` is the admin key.
    pub fn is_admin_key(&self, token: &str) -> bool {
        !token.is_empty() && tokens::same(token, &self.admin_key)
    }

    /// The app that a token, key, refresh token or code says it belongs to. Nothing is verified.
    pub fn app_named_in(&self, token: &str) -> Option<AppId> {
        let cached = || self.callers.by_token.get(token, Instant::now()).map(|(_, verified)| verified.app);
        let signed = || Some(jsonwebtoken::dangerous::insecure_decode::<Payload>(token).ok()?.claims.app);
        Opaque::ALL.iter().find_map(|kind| kind.app(token)).map(AppId::from).or_else(cached).or_else(signed)
    }

    /// The app that a credential names, which must be the one that the request has `named`, if any.
    pub(super) async fn own_app(&self, id: &str, named: Option<&str>) -> Result<Arc<App>> {
        if named.is_some_and(|named| named != id) {
            return Err(
                Code::Forbidden.error("the token or key belongs to another app than the request names")
            );
        }
        self.catalog.get(id).await.map_err(|error| match error.code {
            Code::NotFound => Code::Unauthorized.error("the app of this token or key does not exist"),
            _ => error,
        })
    }

    async fn admit(&self, verified: &Verified, named: Option<&str>, now: Instant) -> Result<Caller> {
        check_expiry(verified.expires_at_millis)?;
        let app = self.own_app(&verified.app, named).await?;
        let identity = self.identify(&app, &verified.subject, now).await?;
        Ok(Caller { app, identity, expires_at_millis: verified.expires_at_millis })
    }

    async fn verify(&self, token: &str, named: Option<&str>) -> Result<Verified> {
        if token.len() > TOKEN_BYTES_MAX {
            return Err(not_valid());
        }
        if let Some((app, [id, secret])) = Opaque::Key.read(token) {
            let app = self.own_app(app, None).await?;
            let key = self.records.get::<KeyRecord>(&app, id).await?;
            key.filter(|key| key.value.has_secret(secret)).ok_or_else(not_valid)?;
            return Ok(Verified {
                app: app.id().clone(),
                subject: Subject::Key(id.into()),
                expires_at_millis: None,
            });
        }
        if jsonwebtoken::decode_header(token).map_err(|_| not_valid())?.alg == tokens::ALGORITHM {
            let Payload { app, device, exp, .. } = self.signer.verify(token)?;
            let expires_at_millis = Some(exp.saturating_mul(1000));
            return Ok(Verified { app, subject: Subject::Device(device), expires_at_millis });
        }
        let unnamed = || {
            Code::Unauthorized.error("the token is not one of this server's, and the request names no app")
        };
        self.verify_outside(token, &*self.own_app(named.ok_or_else(unnamed)?, None).await?).await
    }

    async fn verify_outside(&self, token: &str, app: &App) -> Result<Verified> {
        let jwt =
            app.definition().jwt.as_ref().filter(|_| app.definition().auth_enabled).ok_or_else(not_valid)?;
        let claims = self.issuers.verify(token, &jwt.jwks_uri, &[&jwt.issuer], &jwt.audience).await?;
        let expires_at_millis = Some(claims.expires_at_millis());
        check_expiry(expires_at_millis)?;
        let user = self.outside_user(app, OutsideIdentity::of(&jwt.issuer, claims), true).await?;
        let device = outside_device(app, &user.id).ok_or_else(not_valid)?;
        Ok(Verified { app: app.id().clone(), subject: Subject::Outside(device, user.id), expires_at_millis })
    }

    async fn identify(&self, app: &App, subject: &Subject, now: Instant) -> Result<Arc<Identity>> {
        let id = match subject {
            Subject::Outside(device, user) if outside_device(app, user).as_ref() != Some(device) => {
                return Err(session_ended());
            }
            Subject::Device(id) | Subject::Outside(id, _) => id.as_str(),
            Subject::Key(id) => id,
        };
        let held = self.callers.by_subject.get(id, now).filter(|(read_at, known)| {
            (&known.app, known.incarnation) == (app.id(), app.incarnation())
                && self.changes.vouch_for(&known.identity, *read_at, now)
        });
        let identity = match held {
            Some((_, known)) => known.identity,
            None => {
                let began = Instant::now();
                let identity = Arc::new(Box::pin(self.load_identity(app, subject)).await?);
                let known = Known {
                    app: app.id().clone(),
                    incarnation: app.incarnation(),
                    identity: identity.clone(),
                };
                self.callers.by_subject.put(id, began, known);
                identity
            }
        };
        if identity.user_id.is_some() && !app.definition().auth_enabled {
            return Err(session_ended());
        }
        Ok(identity)
    }

    async fn load_identity(&self, app: &App, subject: &Subject) -> Result<Identity> {
        let (device, user) = match subject {
            Subject::Key(id) => {
                self.records.get::<KeyRecord>(app, id).await?.ok_or_else(not_valid)?;
                return Ok(Identity::key(&**id));
            }
            Subject::Device(id) => (id, self.live_device(app, id).await?.ok_or_else(session_ended)?.1),
            Subject::Outside(device, user) => {
                let user = self.records.get::<UserRecord>(app, user).await?.map(|found| found.value);
                (device, Some(user.filter(|user| !user.disabled).ok_or_else(session_ended)?))
            }
        };
        let (user_id, claims) = user.map_or((None, Fields::new()), |user| (Some(user.id), user.claims));
        Ok(Identity::device(device.clone(), user_id, claims))
    }
}

fn check_expiry(expires_at_millis: Option<i64>) -> Result<()> {
    match expires_at_millis {
        Some(at) if at <= now_millis() => Err(Code::TokenExpired.error("the token has expired; refresh it")),
        _ => Ok(()),
    }
}

/// The device that all of a user's outside tokens share. It depends on the app's `jwt`, so changing that ends it.
fn outside_device(app: &App, user: &UserId) -> Option<DeviceId> {
    let jwt = app.definition().jwt.as_ref()?;
    let id: String = random::spell(digest(&[&jwt.issuer, &jwt.jwks_uri, &jwt.audience, user]));
    Some([OUTSIDE_DEVICE_PREFIX, &id].concat().into())
}

pub(super) fn is_outside(device: &str) -> bool {
    device.starts_with(OUTSIDE_DEVICE_PREFIX)
}
