//! An app that one scenario has to itself.

use std::ops::Deref;

use crate::{Client, Deployment, Kind, Reply, Value, json, text, unique_name};

/// An app. It has the methods of a [`Client`] that holds the admin key.
pub struct App {
    /// Its id.
    pub id: String,
    admin: Client,
    is_shared: bool,
}

impl App {
    /// Makes an app on the shared deployment of `kind`. The definition needs no `id`.
    pub async fn new(kind: Kind, definition: Value) -> Self {
        Deployment::shared(kind).await.app(definition).await.shared()
    }

    /// Makes an app of these models that needs no sign-in, on the shared deployment of `kind`.
    pub async fn with_models(kind: Kind, models: Value) -> Self {
        Deployment::shared(kind).await.app_with_models(models).await.shared()
    }

    pub(crate) async fn make(deployment: &Deployment, definition: Value) -> Self {
        let id = definition["id"].as_str().map_or_else(unique_name, str::to_owned);
        let app = Self { admin: deployment.admin().in_app(&id), id, is_shared: false };
        app.define(definition).await.ok();
        app
    }

    fn shared(mut self) -> Self {
        self.is_shared = true;
        self
    }

    /// Replaces its definition.
    pub async fn define(&self, mut definition: Value) -> Reply {
        definition["id"] = json!(self.id);
        self.request("PUT", &format!("/admin/app/{}", self.id)).json(definition).await
    }

    /// Replaces its definition by one of these models that needs no sign-in.
    pub async fn define_models(&self, models: Value) -> Reply {
        self.define(json!({"authEnabled": false, "models": models})).await
    }

    /// A caller with no token.
    pub fn stranger(&self) -> Client {
        Client::new(self.deployment().clone()).in_app(&self.id)
    }

    /// A new anonymous device.
    pub async fn device(&self) -> Client {
        self.sign_in("/device/register", json!({"name": "test"})).await
    }

    /// A new user, whose password is [`App::PASSWORD`].
    pub async fn user(&self, name: &str) -> Client {
        self.sign_in("/user/register", json!({"username": name, "password": Self::PASSWORD})).await
    }

    /// The password of the users that [`App::user`] makes.
    pub const PASSWORD: &str = "correct horse battery";

    /// Posts to a route that answers with a session, and gives a client that holds it.
    pub async fn sign_in(&self, path: &str, body: Value) -> Client {
        let session = self.stranger().request("POST", path).json(body).await.ok();
        let mut client = Client::new(self.deployment().clone()).with_token(text(&session["token"]));
        client.session = session;
        client
    }
}

impl Deref for App {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.admin
    }
}

impl Drop for App {
    fn drop(&mut self) {
        if !self.is_shared {
            return;
        }
        if std::thread::panicking() {
            return self.deployment().show_logs();
        }
        // Otherwise hundreds of indices pile up. The test's own runtime cannot be blocked on.
        let (admin, path) = (self.deployment().admin(), format!("/admin/app/{}", self.id));
        let delete = move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.expect("a runtime").block_on(async { admin.request("DELETE", &path).await })
        };
        let deleted = std::thread::spawn(delete).join();
        assert!(matches!(deleted, Ok(Reply { status: 200..300 | 404, .. })), "the app could not be deleted");
    }
}
