//! The spelling of what callers hold: signed tokens, and the secrets that are stored as hashes.

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use nexxus_core::{App, AppId, Code, DeviceId, Error, Result, UserId, digest};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use crate::clock::now_millis;
use crate::{StartError, random};

pub(super) const ALGORITHM: Algorithm = Algorithm::HS256;

/// What a token says. Claims of the user are not among it: they are looked up, so that a change needs no new token.
#[derive(Serialize, Deserialize)]
pub(super) struct Payload {
    pub(super) app: AppId,
    pub(super) device: DeviceId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sub: Option<UserId>,
    iat: i64,
    pub(super) exp: i64,
    jti: String,
}

pub(super) struct Signer {
    signing: Option<EncodingKey>,
    accepted: Vec<DecodingKey>,
    validation: Validation,
}

impl Signer {
    pub(super) fn new(secrets: &[String]) -> Result<Self, StartError> {
        let unusable = |error| format!("the JWT secret cannot be used: {error}");
        let signing = secrets.first().map(|secret| EncodingKey::from_secret(secret.as_bytes()));
        let accepted = secrets.iter().map(|secret| DecodingKey::from_secret(secret.as_bytes()));
        let mut validation = Validation::new(ALGORITHM);
        // Verified tokens are cached, so expiry is tested on every use instead.
        validation.validate_exp = false;
        Ok(Self {
            signing: signing.transpose().map_err(unusable)?,
            accepted: accepted.collect::<Result<_, _>>().map_err(unusable)?,
            validation,
        })
    }

    pub(super) fn sign(&self, app: &App, device: &DeviceId, user: Option<&UserId>) -> Result<String> {
        // Rounded up, so that a token never lasts less than its app says.
        let iat = (now_millis() + 999) / 1000;
        let exp = iat + i64::from(app.definition().token_ttl_seconds());
        let payload = Payload {
            app: app.id().clone(),
            device: device.clone(),
            sub: user.cloned(),
            iat,
            exp,
            jti: random::id(),
        };
        let token = self
            .signing
            .as_ref()
            .and_then(|key| jsonwebtoken::encode(&Header::new(ALGORITHM), &payload, key).ok());
        token.ok_or_else(|| Code::Internal.error("this server has no usable JWT secret"))
    }

    pub(super) fn verify(&self, token: &str) -> Result<Payload> {
        let verified =
            self.accepted.iter().find_map(|key| jsonwebtoken::decode(token, key, &self.validation).ok());
        verified.map(|token| token.claims).ok_or_else(not_valid)
    }
}

/// The kinds of secret that name their app. The prefix lets people and scanners tell what has leaked.
#[derive(Clone, Copy)]
pub(super) enum Opaque {
    Key,
    RefreshToken,
    State,
    Code,
}

impl Opaque {
    pub(super) const ALL: [Self; 4] = [Self::Key, Self::RefreshToken, Self::State, Self::Code];

    fn prefix(self) -> &'static str {
        match self {
            Self::Key => "nxk_",
            Self::RefreshToken => "nxr_",
            Self::State => "nxs_",
            Self::Code => "nxc_",
        }
    }

    pub(super) fn spell(self, app: &App, parts: &[&str]) -> String {
        format!("{}{}_{}", self.prefix(), app.id(), parts.join("_"))
    }

    pub(super) fn app(self, text: &str) -> Option<&str> {
        Some(text.strip_prefix(self.prefix())?.split_once('_')?.0)
    }

    /// The app and the parts that [`Opaque::spell`] was given.
    pub(super) fn read<const N: usize>(self, text: &str) -> Option<(&str, [&str; N])> {
        let (app, rest) = text.strip_prefix(self.prefix())?.split_once('_')?;
        Some((app, rest.splitn(N, '_').collect::<Vec<_>>().try_into().ok()?))
    }
}

/// What is stored of a random secret. It cannot be guessed, so a fast hash will do.
pub(super) fn hash(secret: &str) -> String {
    random::spell(digest(&[secret]))
}

/// Compares in a time that does not tell where two secrets differ.
pub(super) fn same(one: &str, other: &str) -> bool {
    one.as_bytes().ct_eq(other.as_bytes()).into()
}

pub(super) fn not_valid() -> Error {
    Code::Unauthorized.error("the token or key is not valid")
}

pub(super) fn session_ended() -> Error {
    Code::Unauthorized.error("this session has ended; sign in again")
}
