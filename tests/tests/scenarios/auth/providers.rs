//! Sign-in through a real OpenID Connect provider, and tokens from an outside issuer.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use futures_util::future::join_all;
use nexxus_tests::*;
use url::Url;

use super::{notes_with, refreshed};
use crate::access::set_claims;

scenarios!(managed: a_user_signs_in_through_a_provider, an_outside_issuers_tokens_stand_for_its_users);
scenarios!(on [embedded]: a_sign_in_through_a_provider_cannot_be_diverted_or_replayed);

const RETURN_TO: &str = "https://app.example.com/signed-in";
const CLIENT_SECRET: &str = "a secret with + / and % in it";
/// The example of RFC 7636.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

struct Provider {
    url: String,
    browser: Client,
    http: reqwest::Client,
    _process: Process,
}

impl Provider {
    async fn start(kind: Kind) -> Self {
        let deployment = Deployment::shared(kind).await;
        let mut command = Process::command("node");
        command.arg(repository().join("tests/node/provider.mjs"));
        command.args([&format!("{}/user/oauth/work/callback", deployment.url(Role::Api)), CLIENT_SECRET]);
        let process = Process::start("provider", command);
        let http = reqwest::Client::builder().no_proxy().tls_built_in_root_certs(false);
        Self {
            url: process.prints("listening on ").await,
            browser: Client::new(deployment),
            http: http.redirect(reqwest::redirect::Policy::none()).build().unwrap(),
            _process: process,
        }
    }

    fn definition(&self, registration: &str, secret: &str) -> Value {
        let provider = json!({"issuer": self.url, "clientId": "nexxus", "clientSecret": secret});
        let oauth = json!({"redirectUris": [RETURN_TO], "providers": {"work": provider}});
        notes_with(json!({"oauth": oauth, "registration": registration}))
    }

    fn begin(&self, app: &App, return_to: &str) -> Request {
        let request =
            self.browser.request("GET", "/user/oauth/work").param("app", &app.id).param("state", "a&b=c");
        request.param("redirectUri", return_to).param("codeChallenge", CHALLENGE)
    }

    /// Where the app sends a browser first.
    async fn authorization_url(&self, app: &App) -> Url {
        self.begin(app, RETURN_TO).await.header("location").expect("a redirect").parse().unwrap()
    }

    /// Goes through the provider's pages as `subject`, or declines if that is empty. Gives the callback's address.
    async fn visit(&self, mut url: Url, subject: &str) -> String {
        let mut cookies = BTreeMap::new();
        while url.as_str().starts_with(&format!("{}/", self.url)) {
            let jar =
                Vec::from_iter(cookies.iter().map(|(name, value)| format!("{name}={value}"))).join("; ");
            let answer = self
                .http
                .get(url.clone())
                .query(&[("as", subject)])
                .header("cookie", jar)
                .send()
                .await
                .unwrap();
            for cookie in answer.headers().get_all("set-cookie") {
                let (name, value) =
                    cookie.to_str().unwrap().split(';').next().unwrap().split_once('=').unwrap();
                cookies.insert(name.to_owned(), value.to_owned());
            }
            let location =
                answer.headers().get("location").unwrap_or_else(|| panic!("{url} gave {answer:?}"));
            url = url.join(location.to_str().unwrap()).unwrap();
        }
        url.into()
    }

    /// The parameters with which the callback sends the browser back to the app's page.
    async fn come_back(&self, callback: &str) -> Value {
        let reply = self.browser.request("GET", callback).await;
        let url: Url = reply.header("location").unwrap_or_else(|| panic!("{reply}")).parse().unwrap();
        assert!(url.as_str().starts_with(&format!("{RETURN_TO}?")), "{url}");
        let parameters: Value = url.query_pairs().collect();
        assert_eq!(parameters["state"], "a&b=c");
        parameters
    }

    async fn sign_in(&self, app: &App, subject: &str) -> Value {
        self.come_back(&self.visit(self.authorization_url(app).await, subject).await).await
    }

    async fn session(&self, app: &App, subject: &str) -> Client {
        let code = self.sign_in(app, subject).await["code"].take();
        app.sign_in("/user/oauth/work", json!({"code": code, "codeVerifier": VERIFIER})).await
    }

    /// A token of the outside issuer for `ana`, with `changes` made to its claims.
    async fn token(&self, changes: Value, options: &str) -> String {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
        let mut claims = json!({"iss": self.url, "aud": "notes", "sub": "ana", "exp": now + 3600});
        let all = claims.as_object_mut().unwrap();
        all.extend(changes.as_object().unwrap().clone());
        all.retain(|_, value| !value.is_null());
        self.browser
            .request("GET", &format!("{}/outside/token?{options}", self.url))
            .param("claims", claims)
            .await
            .text
    }
}

async fn a_user_signs_in_through_a_provider(kind: Kind) {
    let provider = Provider::start(kind).await;
    let app = App::new(kind, provider.definition("open", CLIENT_SECRET)).await;
    let ana = provider.session(&app, "ana").await;
    let identity = json!({"issuer": provider.url, "subject": "ana", "email": "shared@example.com"});
    assert_eq!(ana.session["user"]["identity"], identity);
    refreshed(&ana).await.put("note", "anas", json!({})).await;
    assert!(provider.session(&app, "ana").await.get("note", "anas").await.is_some());
    assert_eq!(provider.session(&app, "ben").await.get("note", "anas").await, None);

    app.define(provider.definition("closed", CLIENT_SECRET)).await.expect(200);
    assert_eq!(provider.sign_in(&app, "cyd").await["error"], "access_denied");
    let invited = json!({"identity": {"issuer": provider.url, "subject": "cyd"}});
    let cyd = app.request("POST", &format!("/admin/app/{}/user", app.id)).json(invited).await.expect(201);
    assert_eq!(provider.session(&app, "cyd").await.session["user"], cyd);
    let disable = app.request("PATCH", &format!("/admin/app/{}/user/{}", app.id, ana.user_id()));
    disable.json(json!({"disabled": true})).await.expect(200);
    assert_eq!(provider.sign_in(&app, "ana").await["error"], "access_denied");
}

async fn a_sign_in_through_a_provider_cannot_be_diverted_or_replayed(kind: Kind) {
    let provider = Provider::start(kind).await;
    let app = App::new(kind, provider.definition("open", CLIENT_SECRET)).await;
    for unlisted in
        ["https://elsewhere.example.com/signed-in", &format!("{RETURN_TO}/"), &format!("{RETURN_TO}?a")]
    {
        assert_eq!(
            provider.begin(&app, unlisted).await.refused(400, "invalid_request")["field"],
            "redirectUri"
        );
    }
    assert_eq!(provider.sign_in(&app, "").await["error"], "access_denied");

    let callback = provider.visit(provider.authorization_url(&app).await, "ana").await;
    provider
        .browser
        .request("GET", &callback.replace("state=nxs_", "state="))
        .await
        .refused(400, "invalid_request");
    let code = provider.come_back(&callback).await["code"].take();
    provider.browser.request("GET", &callback).await.refused(400, "invalid_request");
    let exchange = |code: &Value, verifier: &str| {
        provider
            .browser
            .request("POST", "/user/oauth/work")
            .json(json!({"code": code, "codeVerifier": verifier}))
    };
    exchange(&code, VERIFIER).await.expect(200);
    exchange(&code, VERIFIER).await.refused(401, "unauthorized");
    exchange(&provider.sign_in(&app, "ana").await["code"], "a guess").await.refused(401, "unauthorized");

    for (parameter, error) in [("nonce", "access_denied"), ("code_challenge", "temporarily_unavailable")] {
        let mut url = provider.authorization_url(&app).await;
        let mut parameters: BTreeMap<String, String> = url.query_pairs().into_owned().collect();
        parameters.insert(parameter.to_owned(), CHALLENGE.to_owned()).expect("the server sent it");
        url.query_pairs_mut().clear().extend_pairs(parameters);
        let back = provider.come_back(&provider.visit(url, "ana").await).await;
        assert_eq!((text(&back["error"]), back.get("code")), (error, None), "with another {parameter}");
    }
    app.define(provider.definition("open", "the wrong client secret")).await.expect(200);
    assert_eq!(provider.sign_in(&app, "ana").await["error"], "temporarily_unavailable");
    assert!(!app.deployment().logs().contains("the wrong client secret"));
}

async fn an_outside_issuers_tokens_stand_for_its_users(kind: Kind) {
    let provider = Provider::start(kind).await;
    let jwt = json!({"issuer": provider.url, "jwksUri": format!("{}/outside/jwks", provider.url), "audience": "notes"});
    let app = App::new(kind, notes_with(json!({"jwt": jwt}))).await;
    let caller = async |changes: Value, options: &str| {
        app.stranger().with_token(&provider.token(changes, options).await)
    };

    let mut ana = caller(json!({"role": "admin", "claims": {"role": "admin"}}), "").await;
    let firsts = join_all([(); 6].map(async |()| ana.request("GET", "/user/me").await.expect(200))).await;
    assert!(
        firsts.iter().all(|user| user["id"] == firsts[0]["id"] && user["claims"] == json!({})),
        "{firsts:?}"
    );
    ana.session = json!({"user": firsts[0]});
    let notes = ana.connect().await.subscribe(json!({"model": "note"})).await;
    let ben = caller(json!({"sub": "ben"}), "").await;
    ben.put("note", "bens", json!({})).await;
    ana.put("note", "anas", json!({})).await;
    assert_eq!(notes.agrees().await, ["anas"]);

    let wrong = [
        (json!({"iss": "https://elsewhere.example.com"}), "", "unauthorized"),
        (json!({"aud": "another app"}), "", "unauthorized"),
        (json!({"iss": null}), "", "unauthorized"),
        (json!({"aud": null}), "", "unauthorized"),
        (json!({"sub": null}), "", "unauthorized"),
        (json!({"exp": null}), "", "unauthorized"),
        (json!({"nbf": 4_000_000_000_u64}), "", "unauthorized"),
        (json!({"exp": 1_000_000_000}), "", "token_expired"),
        (json!({}), "forged", "unauthorized"),
    ];
    for (changes, options, code) in wrong {
        caller(changes, options).await.request("GET", "/user/me").await.refused(401, code);
    }
    let rotated = caller(json!({}), "key=second").await;
    until("the new key to be fetched", async || {
        rotated.request("GET", "/model/note/anas").await.status == 200
    })
    .await;

    set_claims(&app, &ana, json!({"role": "editor"})).await;
    assert_eq!(rotated.request("GET", "/user/me").await.expect(200)["claims"]["role"], "editor");
    let disable = app.request("PATCH", &format!("/admin/app/{}/user/{}", app.id, ana.user_id()));
    disable.json(json!({"disabled": true})).await.expect(200);
    assert_eq!(notes.socket.closed().await, 4001);
    rotated.request("GET", "/user/me").await.refused(401, "unauthorized");

    app.define(notes_with(json!({}))).await.expect(200);
    ben.request("GET", "/model/note").await.refused(401, "unauthorized");
}
