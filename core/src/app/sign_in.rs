//! The parts of an app definition that say how users from elsewhere sign in.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::definition::{check_url, invalid};
use crate::Result;

/// Sign-in through OpenID Connect providers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct OAuth {
    /// The only addresses to which a sign-in returns.
    pub redirect_uris: Vec<String>,
    /// The providers, by the name used in routes.
    pub providers: BTreeMap<String, OAuthProvider>,
}

/// One OpenID Connect provider.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct OAuthProvider {
    /// The issuer's address. The provider named `google` needs none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issuer: Option<String>,
    /// This app's client id at the provider.
    pub client_id: String,
    /// This app's secret at the provider.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_secret: Option<String>,
}

/// An outside issuer whose tokens are accepted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct JwtIssuer {
    /// The `iss` of its tokens.
    pub issuer: String,
    /// Where its keys are published.
    pub jwks_uri: String,
    /// The `aud` that its tokens must have.
    pub audience: String,
}

impl OAuth {
    pub(super) fn check(&self) -> Result<()> {
        // Any scheme will do, since a native app has its own.
        let is_absolute = |uri: &String| {
            let is_scheme = |byte: u8| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte);
            uri.starts_with(|c: char| c.is_ascii_alphabetic())
                && uri.split_once(":/").is_some_and(|(scheme, _)| scheme.bytes().all(is_scheme))
                && !uri.contains(|c: char| c == '#' || c.is_whitespace() || c.is_control())
        };
        if !self.redirect_uris.iter().all(is_absolute) {
            return Err(invalid("oauth.redirectUris", "must list whole addresses, with no fragment"));
        }
        self.providers.iter().try_for_each(|(name, provider)| {
            let path = format!("oauth.providers.{name}");
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
            if !(1..=64).contains(&name.len()) || !name.bytes().all(is_plain) {
                return Err(invalid(&path, "must be named with 1 to 64 of A-Z, a-z, 0-9, _ and -"));
            }
            check_given(&provider.client_id, &format!("{path}.clientId"))?;
            match &provider.issuer {
                Some(issuer) => check_url(issuer, &format!("{path}.issuer")),
                None if name == "google" => Ok(()),
                None => Err(invalid(&format!("{path}.issuer"), "is required")),
            }
        })
    }
}

impl OAuthProvider {
    /// Google's issuer.
    pub const GOOGLE: &str = "https://accounts.google.com";

    /// The issuer's address, given or implied.
    pub fn issuer(&self) -> &str {
        self.issuer.as_deref().unwrap_or(Self::GOOGLE)
    }
}

impl std::fmt::Debug for OAuthProvider {
    /// Leaves out the secret.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("OAuthProvider")
            .field("issuer", &self.issuer())
            .field("client_id", &self.client_id)
            .finish_non_exhaustive()
    }
}

impl JwtIssuer {
    pub(super) fn check(&self) -> Result<()> {
        check_given(&self.issuer, "jwt.issuer")?;
        check_given(&self.audience, "jwt.audience")?;
        check_url(&self.jwks_uri, "jwt.jwksUri")
    }
}

fn check_given(text: &str, path: &str) -> Result<()> {
    if text.is_empty() { Err(invalid(path, "must not be empty")) } else { Ok(()) }
}
