//! Sign-in through an OpenID Connect provider.
//!
//! There are two code flows, one inside the other. The app's page starts the outer one with its own PKCE challenge;
//! this server runs the inner one with the provider, with its own state, nonce and PKCE; the page then trades a
//! one-time code for a session. No token ever travels in an address.

use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use nexxus_core::app::{OAuthProvider, Registration};
use nexxus_core::{App, Code, Result, UserId};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use url::Url;
use utoipa::{IntoParams, ToSchema};

use super::devices::{DeviceName, disabled};
use super::issuers::away;
use super::records::Kept;
use super::tokens::{Opaque, hash, same};
use super::users::{OutsideIdentity, UserRecord, check_has_users};
use super::{Auth, Session};
use crate::clock::now_millis;
use crate::random;

const FLOW_MILLIS: i64 = 10 * 60 * 1000;
const CODE_MILLIS: i64 = 60 * 1000;
const STATE_BYTES_MAX: usize = 1024;

/// How an app's page starts a sign-in.
#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Authorization {
    /// The app, since a browser that navigates can send no header.
    pub app: Option<String>,
    /// Where to return: exactly one of the app's `oauth.redirectUris`.
    redirect_uri: String,
    /// The SHA-256 of a random `codeVerifier`, in base64url.
    code_challenge: String,
    /// Given back as it is.
    state: Option<String>,
}

/// What the provider sends the browser back with. Providers add parameters of their own, so others are let be.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Callback {
    state: String,
    code: Option<String>,
    iss: Option<String>,
}

/// How an app's page ends a sign-in.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct CodeExchange {
    /// The code that the page was sent back with.
    pub code: String,
    code_verifier: String,
    device: Option<DeviceName>,
}

/// A sign-in whose user is at the provider.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Flow {
    id: String,
    provider: String,
    callback_url: String,
    nonce: String,
    verifier: String,
    redirect_uri: String,
    code_challenge: String,
    state: Option<String>,
    expires_at: i64,
}

/// A sign-in that waits for its code.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Grant {
    id: String,
    provider: String,
    user: UserId,
    code_challenge: String,
    expires_at: i64,
}

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
    authorization_endpoint: String,
    token_endpoint: String,
    jwks_uri: String,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

impl Kept for Flow {
    const KIND: &'static str = "flow";

    fn id(&self) -> &str {
        &self.id
    }

    fn expires_at(&self) -> Option<i64> {
        Some(self.expires_at)
    }
}

impl Kept for Grant {
    const KIND: &'static str = "grant";

    fn id(&self) -> &str {
        &self.id
    }

    fn expires_at(&self) -> Option<i64> {
        Some(self.expires_at)
    }
}

impl Auth {
    /// Starts a sign-in, and gives the provider's address for the browser. The provider returns to `callback_url`.
    pub async fn begin_oauth(
        &self,
        app: &App,
        name: &str,
        request: Authorization,
        callback_url: String,
        address: IpAddr,
    ) -> Result<String> {
        let provider = provider(app, name)?;
        request.check(app)?;
        self.count_registration("sign-ins with a provider", address).await?;
        let discovery = self.discover(provider).await?;
        let secret = random::secret();
        let flow = Flow {
            id: hash(&secret),
            provider: name.to_owned(),
            callback_url,
            nonce: random::secret(),
            verifier: random::secret(),
            redirect_uri: request.redirect_uri,
            code_challenge: request.code_challenge,
            state: request.state,
            expires_at: now_millis() + FLOW_MILLIS,
        };
        self.records.insert(app, &flow).await?;
        let parameters = [
            ("response_type", "code"),
            ("scope", "openid email"),
            ("client_id", &provider.client_id),
            ("redirect_uri", &flow.callback_url),
            ("state", &Opaque::State.spell(app, &[&secret])),
            ("nonce", &flow.nonce),
            ("code_challenge", &challenge(&flow.verifier)),
            ("code_challenge_method", "S256"),
        ];
        let url = Url::parse_with_params(&discovery.authorization_endpoint, parameters);
        Ok(url.map_err(|_| away("its authorization endpoint is not an address"))?.into())
    }

    /// Takes the provider's answer, and gives the app's address for the browser, with a `code` or an `error`.
    pub async fn continue_oauth(&self, name: &str, callback: Callback) -> Result<String> {
        let unknown = || {
            Code::InvalidRequest.error("this sign-in has expired or was finished; start again").at("state")
        };
        let (app, [secret]) = Opaque::State.read(&callback.state).ok_or_else(unknown)?;
        let app = self.catalog.get(app).await?;
        let flow = self.records.take::<Flow>(&app, &hash(secret)).await?;
        let flow = flow.filter(|flow| flow.provider == name).ok_or_else(unknown)?;
        check_redirect_uri(&app, &flow.redirect_uri)?;

        let mut parameters = match self.grant(&app, &flow, &callback).await {
            Ok(code) => vec![("code", code)],
            Err(error) => {
                let code =
                    if error.code.status() >= 500 { "temporarily_unavailable" } else { "access_denied" };
                vec![("error", code.to_owned()), ("error_description", error.message)]
            }
        };
        parameters.extend(flow.state.map(|state| ("state", state)));
        let url = Url::parse_with_params(&flow.redirect_uri, parameters);
        Ok(url
            .map_err(|error| Code::InvalidApp.error(format!("the redirect address is wrong: {error}")))?
            .into())
    }

    /// Trades a one-time code for a session. A wrong verifier uses the code up too.
    pub async fn finish_oauth(
        &self,
        name: &str,
        exchange: CodeExchange,
        app: Option<&str>,
    ) -> Result<Session> {
        let device = DeviceName::checked(exchange.device)?;
        let not_valid = || {
            Code::Unauthorized.error("the code or its verifier is wrong, or the code was used or has expired")
        };
        let (own, [secret]) = Opaque::Code.read(&exchange.code).ok_or_else(not_valid)?;
        let app = self.own_app(own, app).await?;
        provider(&app, name)?;
        let grant = self.records.take::<Grant>(&app, &hash(secret)).await?.filter(|grant| {
            grant.provider == name && same(&grant.code_challenge, &challenge(&exchange.code_verifier))
        });
        let user = self.records.get::<UserRecord>(&app, &grant.ok_or_else(not_valid)?.user).await?;
        self.open_session(&app, Some(user.ok_or_else(not_valid)?.value), device).await
    }

    /// Finds or makes the user whom the provider vouches for, and gives a one-time code for them.
    async fn grant(&self, app: &App, flow: &Flow, callback: &Callback) -> Result<String> {
        let identity = self.ask_provider(provider(app, &flow.provider)?, flow, callback).await?;
        let is_open = app.definition().registration != Some(Registration::Closed);
        let user = self.outside_user(app, identity, is_open).await?;
        if user.disabled {
            return Err(disabled());
        }
        let secret = random::secret();
        let grant = Grant {
            id: hash(&secret),
            provider: flow.provider.clone(),
            user: user.id,
            code_challenge: flow.code_challenge.clone(),
            expires_at: now_millis() + CODE_MILLIS,
        };
        self.records.insert(app, &grant).await?;
        Ok(Opaque::Code.spell(app, &[&secret]))
    }

    async fn ask_provider(
        &self,
        provider: &OAuthProvider,
        flow: &Flow,
        callback: &Callback,
    ) -> Result<OutsideIdentity> {
        let refused = |cause: &str| Code::Unauthorized.error(cause);
        let code =
            callback.code.as_deref().ok_or_else(|| refused("the provider did not sign the user in"))?;
        let discovery = self.discover(provider).await?;
        // Google's tokens may name their issuer without the scheme.
        let issuers = match discovery.issuer.as_str() {
            OAuthProvider::GOOGLE => vec![OAuthProvider::GOOGLE, "accounts.google.com"],
            issuer => vec![issuer],
        };
        if callback.iss.as_deref().is_some_and(|issuer| !issuers.contains(&issuer)) {
            return Err(refused("the answer came from another provider"));
        }
        let answer =
            self.issuers.call(|client| token_request(client, &discovery, provider, flow, code)).await?;
        let token = answer["id_token"].as_str().ok_or_else(|| away("it gave no ID token"))?;
        let claims = self.issuers.verify(token, &discovery.jwks_uri, &issuers, &provider.client_id).await?;
        if claims.expires_at_millis() <= now_millis()
            || claims.nonce.as_ref().is_none_or(|nonce| *nonce != flow.nonce)
            || claims.azp.as_ref().is_some_and(|party| *party != provider.client_id)
        {
            return Err(refused("the provider's ID token is not for this sign-in"));
        }
        Ok(OutsideIdentity::of(&discovery.issuer, claims))
    }

    async fn discover(&self, provider: &OAuthProvider) -> Result<Discovery> {
        let issuer = provider.issuer().trim_end_matches('/');
        let document =
            self.issuers.document(&format!("{issuer}/.well-known/openid-configuration"), |_| true).await?;
        let discovery = Discovery::deserialize(&*document)
            .map_err(|error| away(&format!("its discovery document is wrong: {error}")))?;
        if discovery.issuer.trim_end_matches('/') != issuer {
            return Err(away("its discovery document names another issuer"));
        }
        Ok(discovery)
    }
}

impl Authorization {
    fn check(&self, app: &App) -> Result<()> {
        let refuse = |field: &str, cause: &str| {
            Err(Code::InvalidRequest.error(format!("`{field}` {cause}")).at(field))
        };
        check_redirect_uri(app, &self.redirect_uri)?;
        if !URL_SAFE_NO_PAD.decode(&self.code_challenge).is_ok_and(|bytes| bytes.len() == 32) {
            return refuse(
                "codeChallenge",
                "must be the SHA-256 of a random verifier, in base64url without padding",
            );
        }
        if self.state.as_ref().is_some_and(|state| state.len() > STATE_BYTES_MAX) {
            return refuse("state", &format!("may be at most {STATE_BYTES_MAX} bytes"));
        }
        Ok(())
    }
}

fn token_request(
    client: &reqwest::Client,
    discovery: &Discovery,
    provider: &OAuthProvider,
    flow: &Flow,
    code: &str,
) -> reqwest::RequestBuilder {
    let mut form = vec![
        ("grant_type", "authorization_code"),
        ("code", code),
        ("redirect_uri", &flow.callback_url),
        ("code_verifier", &flow.verifier),
    ];
    let methods = discovery.token_endpoint_auth_methods_supported.as_ref();
    let takes_basic =
        methods.is_none_or(|methods| methods.iter().any(|method| method == "client_secret_basic"));
    let request = client.post(&discovery.token_endpoint);
    match provider.client_secret.as_deref() {
        Some(secret) if takes_basic => {
            let encoded =
                |text: &str| url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
            request.basic_auth(encoded(&provider.client_id), Some(encoded(secret))).form(&form)
        }
        secret => {
            form.push(("client_id", &provider.client_id));
            form.extend(secret.map(|secret| ("client_secret", secret)));
            request.form(&form)
        }
    }
}

fn provider<'a>(app: &'a App, name: &str) -> Result<&'a OAuthProvider> {
    check_has_users(app)?;
    let provider = app.definition().oauth.as_ref().and_then(|oauth| oauth.providers.get(name));
    provider.ok_or_else(|| Code::NotFound.error(format!("the app `{}` has no provider `{name}`", app.id())))
}

fn check_redirect_uri(app: &App, uri: &str) -> Result<()> {
    if app.definition().oauth.iter().flat_map(|oauth| &oauth.redirect_uris).any(|listed| listed == uri) {
        return Ok(());
    }
    Err(Code::InvalidRequest
        .error("`redirectUri` is not listed in the app's `oauth.redirectUris`")
        .at("redirectUri"))
}

fn challenge(verifier: &str) -> String {
    URL_SAFE_NO_PAD.encode(Sha256::digest(verifier))
}
