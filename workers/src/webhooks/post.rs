//! One signed request, as the Standard Webhooks specification describes it.

use std::sync::{Arc, OnceLock};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use nexxus_backend::clock;
use nexxus_core::app::Webhook;
use reqwest::{Client, redirect};
use sha2::Sha256;
use url::Url;

use super::guard;
use crate::custom::{BoxError, Hopeless};

/// An answer is read so that its connection can be used again, which is not worth more than this.
const ANSWER_BYTES_MAX: usize = 64 << 10;

pub(super) struct Poster {
    allows_private: bool,
    /// Made at the first post, since it loads the system's certificates.
    client: OnceLock<Client>,
}

impl Poster {
    pub fn new(allows_private: bool) -> Self {
        Self { allows_private, client: OnceLock::new() }
    }

    /// An error names only the host, since the rest of a URL may be a secret.
    pub async fn post(&self, hook: &Webhook, id: &str, body: Vec<u8>) -> Result<(), BoxError> {
        let url = Url::parse(&hook.url).map_err(|error| Hopeless(format!("its `url` is wrong: {error}")))?;
        let origin = url.origin().ascii_serialization();
        self.send(url, hook, id, body).await.map_err(|cause| Undelivered { origin, cause }.into())
    }

    async fn send(&self, url: Url, hook: &Webhook, id: &str, body: Vec<u8>) -> Result<(), BoxError> {
        if !self.allows_private {
            guard::check_literal(&url)?;
        }
        let key = hook.key().ok_or_else(|| Hopeless("its `secret` is wrong".to_owned()))?;
        let seconds = clock::now_millis() / 1000;
        let request = (self.client()?.post(url))
            .header("content-type", "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", seconds)
            .header("webhook-signature", sign(&key, id, seconds, &body));
        let mut answer = request.body(body).send().await.map_err(reqwest::Error::without_url)?;
        if !answer.status().is_success() {
            return Err(format!("it answered {}", answer.status()).into());
        }
        if answer.content_length().is_some_and(|bytes| bytes <= ANSWER_BYTES_MAX as u64) {
            while let Ok(Some(_)) = answer.chunk().await {}
        }
        Ok(())
    }

    fn client(&self) -> reqwest::Result<&Client> {
        if let Some(client) = self.client.get() {
            return Ok(client);
        }
        // A proxy would resolve names by itself, and a redirect could lead anywhere.
        let mut builder = Client::builder().no_proxy().redirect(redirect::Policy::none());
        if !self.allows_private {
            builder = builder.dns_resolver(Arc::new(guard::PublicOnly));
        }
        let client = builder.user_agent(concat!("nexxus/", env!("CARGO_PKG_VERSION"))).build()?;
        Ok(self.client.get_or_init(|| client))
    }
}

fn sign(key: &[u8], id: &str, seconds: i64, body: &[u8]) -> String {
    let mut mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.update(format!("{id}.{seconds}.").as_bytes());
    mac.update(body);
    format!("v1,{}", STANDARD.encode(mac.finalize().into_bytes()))
}

#[derive(Debug)]
struct Undelivered {
    origin: String,
    cause: BoxError,
}

impl std::fmt::Display for Undelivered {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "could not post to {}", self.origin)
    }
}

impl std::error::Error for Undelivered {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&*self.cause)
    }
}
