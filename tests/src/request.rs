//! One HTTP request and its answer.

use std::fmt;
use std::pin::Pin;

use reqwest::header::HeaderMap;

use crate::{Value, brief};

/// A request, which is sent when it is awaited.
#[must_use]
pub struct Request(pub(crate) reqwest::RequestBuilder);

impl Request {
    /// Sends `body` as JSON.
    pub fn json(self, body: Value) -> Self {
        Self(self.0.json(&body))
    }

    /// Sends these very bytes, and calls them JSON.
    pub fn raw(self, body: impl Into<Vec<u8>>) -> Self {
        Self(self.0.header("content-type", "application/json").body(body.into()))
    }

    /// Adds a header.
    pub fn header(self, name: &str, value: &str) -> Self {
        Self(self.0.header(name, value))
    }

    /// Adds a URL parameter.
    pub fn param(self, name: &str, value: impl ToString) -> Self {
        Self(self.0.query(&[(name, value.to_string())]))
    }

    /// Adds `?wait=true`.
    pub fn wait(self) -> Self {
        self.param("wait", true)
    }

    /// Sends it, for a caller that can do with no answer.
    pub async fn try_send(self) -> reqwest::Result<Reply> {
        let (http, request) = self.0.timeout(crate::DEADLINE).build_split();
        let request = request?;
        let asked = format!("{} {}", request.method(), request.url().path());
        let response = http.execute(request).await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let text = response.text().await?;
        Ok(Reply { status, headers, body: serde_json::from_str(&text).unwrap_or_default(), text, asked })
    }
}

impl IntoFuture for Request {
    type Output = Reply;
    type IntoFuture = Pin<Box<dyn Future<Output = Reply> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.try_send().await.unwrap_or_else(|error| panic!("no answer: {error:?}")) })
    }
}

/// The answer to a request.
#[derive(Debug)]
pub struct Reply {
    /// The HTTP status.
    pub status: u16,
    /// The body as JSON; `null` if it is not JSON.
    pub body: Value,
    /// The body as it came.
    pub text: String,
    headers: HeaderMap,
    asked: String,
}

impl Reply {
    /// A header's value.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The body of an answer that must be a success.
    #[track_caller]
    pub fn ok(self) -> Value {
        assert!((200..300).contains(&self.status), "expected a success: {self}");
        self.body
    }

    /// The body of an answer that must have this status.
    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{self}");
        self.body
    }

    /// The `error` of an answer that must be a refusal with this status and code, and a message.
    #[track_caller]
    pub fn refused(self, status: u16, code: &str) -> Value {
        let error = &self.body["error"];
        assert_eq!((self.status, error["code"].as_str()), (status, Some(code)), "{self}");
        assert!(error["message"].as_str().is_some_and(|message| !message.is_empty()), "no message: {self}");
        error.clone()
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} answered {} {}", self.asked, self.status, brief(&self.text))
    }
}
