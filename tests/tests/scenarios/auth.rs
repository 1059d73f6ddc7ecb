//! Users, devices, tokens and keys.

mod accounts;
mod guards;
mod providers;
mod routes;
mod sessions;

use nexxus_tests::*;

/// An app whose notes are private, as they are by default.
pub fn notes() -> Value {
    notes_with(json!({}))
}

/// [`notes`], with other top-level keys too.
pub fn notes_with(mut settings: Value) -> Value {
    settings["models"] = json!({"note": {"fields": {"text": {"type": "string"}}}});
    settings
}

/// What signs in a user whom [`App::user`] made.
pub fn credentials(username: &str) -> Value {
    json!({"username": username, "password": App::PASSWORD})
}

/// The user on another device.
pub async fn login(app: &App, username: &str) -> Client {
    app.sign_in("/user/login", credentials(username)).await
}

/// Shows a session's refresh token.
pub fn refresh(session: &Client) -> Request {
    let request = Client::new(session.deployment().clone()).request("POST", "/user/refresh");
    request.json(json!({"refreshToken": session.session["refreshToken"]}))
}

/// The same device with its next pair of tokens.
async fn refreshed(session: &Client) -> Client {
    let next = refresh(session).await.expect(200);
    let mut client = session.with_token(text(&next["token"]));
    client.session = next;
    client
}

/// The close code of a WebSocket that is opened with the caller's token.
async fn turned_away(caller: &Client) -> u16 {
    Socket::open(caller, &caller.stream_url("/ws", &[])).await.closed().await
}
