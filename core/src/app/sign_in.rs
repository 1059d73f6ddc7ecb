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
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
        self.providers.iter().try_for_each(|(name, provider)| {
            let path = format!("oauth.providers.{name}.issuer");
            match &provider.issuer {
                Some(issuer) => check_url(issuer, &path),
                None if name == "google" => Ok(()),
                None => Err(invalid(&path, "is required")),
            }
        })
    }
}

impl JwtIssuer {
    pub(super) fn check(&self) -> Result<()> {
        check_url(&self.jwks_uri, "jwt.jwksUri")
    }
}
