//! Calls to the issuers and providers that app definitions name, and checking what they have signed.
//!
//! Callers choose when a document is wanted but never its address, and cannot have it fetched more often than
//! [`REFETCH`].

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use jsonwebtoken::jwk::{AlgorithmParameters, Jwk, PublicKeyUse};
use jsonwebtoken::{DecodingKey, Header, Validation};
use nexxus_core::{Code, Error, Result};
use serde::Deserialize;
use serde_json::Value;

use super::cache::Cache;
use super::names::check_label;
use super::tokens::not_valid;

const TIMEOUT: Duration = Duration::from_secs(10);
const DOCUMENT_BYTES_MAX: usize = 1 << 20;
const FRESH: Duration = Duration::from_secs(300);
const REFETCH: Duration = Duration::from_secs(2);

/// What matters of a token from elsewhere.
#[derive(Deserialize)]
pub(super) struct IssuedClaims {
    pub(super) sub: String,
    exp: f64,
    pub(super) nonce: Option<Value>,
    pub(super) azp: Option<Value>,
    #[serde(default)]
    email: Value,
    #[serde(default)]
    email_verified: Value,
}

impl IssuedClaims {
    pub(super) fn expires_at_millis(&self) -> i64 {
        (self.exp * 1000.0) as i64
    }

    pub(super) fn verified_email(&self) -> Option<String> {
        let email = self.email.as_str().filter(|email| check_label("email", email).is_ok());
        email.filter(|_| self.email_verified == true).map(str::to_owned)
    }
}

#[derive(Default)]
struct Document {
    /// The last good copy, and when it came.
    copy: Option<(Instant, Arc<Value>)>,
    /// When the last attempt ended, and how.
    attempt: Option<(Instant, Result<Arc<Value>>)>,
}

#[derive(Default)]
pub(super) struct Issuers {
    /// Made on first use, since loading the system's certificates is slow.
    client: OnceLock<Option<reqwest::Client>>,
    documents: Cache<Arc<tokio::sync::Mutex<Document>>>,
}

impl Issuers {
    /// Checks a token's signature, issuer, audience and start. Its expiry is left to the caller.
    pub(super) async fn verify(
        &self,
        token: &str,
        jwks_uri: &str,
        issuers: &[&str],
        audience: &str,
    ) -> Result<IssuedClaims> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| not_valid())?;
        // An unknown key may be one that the issuer has just begun to use.
        let has_key = |set: &Value| keys_for(set, &header).next().is_some();
        let set = self.document(jwks_uri, has_key).await?;
        let mut validation = Validation::new(header.alg);
        (validation.validate_exp, validation.validate_nbf) = (false, true);
        validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        validation.set_issuer(issuers);
        validation.set_audience(&[audience]);
        let verified =
            keys_for(&set, &header).find_map(|key| jsonwebtoken::decode(token, &key, &validation).ok());
        let claims = verified.map(|token| token.claims);
        claims.filter(|claims: &IssuedClaims| check_label("sub", &claims.sub).is_ok()).ok_or_else(not_valid)
    }

    /// The JSON at `url`. A copy that `will_do` is used while it is fresh, and for longer if the issuer is away.
    pub(super) async fn document(&self, url: &str, will_do: impl Fn(&Value) -> bool) -> Result<Arc<Value>> {
        let now = Instant::now();
        let slot = self.documents.get(url, now).map(|(_, slot)| slot).unwrap_or_else(|| {
            let slot = Arc::<tokio::sync::Mutex<Document>>::default();
            self.documents.put(url, now, slot.clone());
            slot
        });
        // Held across the fetch, so that callers share it.
        let mut document = slot.lock().await;
        let held = document.copy.clone().filter(|(_, copy)| will_do(copy));
        if let Some((_, copy)) = held.as_ref().filter(|(at, _)| at.elapsed() < FRESH) {
            return Ok(copy.clone());
        }
        let fetched = match document.attempt.clone().filter(|(at, _)| at.elapsed() < REFETCH) {
            Some((_, fetched)) => fetched,
            None => {
                let fetched = self.call(|client| client.get(url)).await.map(Arc::new);
                document.copy =
                    fetched.clone().ok().map(|copy| (Instant::now(), copy)).or(document.copy.take());
                document.attempt = Some((Instant::now(), fetched.clone()));
                fetched
            }
        };
        fetched.or_else(|error| held.map(|(_, copy)| copy).ok_or(error))
    }

    /// Makes one request, and gives the JSON of a successful answer.
    pub(super) async fn call(
        &self,
        request: impl FnOnce(&reqwest::Client) -> reqwest::RequestBuilder,
    ) -> Result<Value> {
        // A redirect could carry the client secret to an address that the app's owner never named.
        let build = || {
            reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).timeout(TIMEOUT).build()
        };
        let client = self.client.get_or_init(|| build().ok()).as_ref();
        let client = client.ok_or_else(|| away("the system's certificates could not be loaded"))?;
        let failed = |error: reqwest::Error| {
            let error = error.without_url();
            let causes =
                std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
            away(&causes.map(ToString::to_string).collect::<Vec<_>>().join(": "))
        };
        let mut response =
            request(client).header("accept", "application/json").send().await.map_err(failed)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            body.extend_from_slice(&chunk);
            if body.len() > DOCUMENT_BYTES_MAX {
                return Err(away("its answer is too large"));
            }
        }
        let json = serde_json::from_slice::<Value>(&body).ok();
        if !response.status().is_success() {
            let code = json.as_ref().and_then(|json| json["error"].as_str()).filter(|code| code.len() <= 64);
            return Err(away(&format!("it answered {} {}", response.status(), code.unwrap_or_default())));
        }
        json.ok_or_else(|| away("its answer is not JSON"))
    }
}

/// The public keys that could have signed a token. A shared secret in a published set is no secret, so never those.
fn keys_for<'a>(set: &'a Value, header: &'a Header) -> impl Iterator<Item = DecodingKey> + 'a {
    let algorithm = serde_json::to_value(header.alg).unwrap_or_default();
    let fits = move |key: &&Value| {
        header.kid.as_ref().is_none_or(|kid| key["kid"] == **kid)
            && key.get("alg").is_none_or(|alg| *alg == algorithm)
    };
    let keys = set["keys"]
        .as_array()
        .into_iter()
        .flatten()
        .filter(fits)
        .filter_map(|key| Jwk::deserialize(key).ok());
    keys.filter(|key| !matches!(key.algorithm, AlgorithmParameters::OctetKey(_)))
        .filter(|key| {
            key.common.public_key_use.as_ref().is_none_or(|usage| *usage == PublicKeyUse::Signature)
        })
        .filter_map(|key| DecodingKey::from_jwk(&key).ok())
}

pub(super) fn away(cause: &str) -> Error {
    tracing::warn!(cause, "a call to an identity provider failed");
    Code::Unavailable.error("the identity provider is unavailable or refused the request").retry_after(2)
}
