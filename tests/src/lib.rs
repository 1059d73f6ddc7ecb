//! The harness of the black-box scenarios: it runs the real binaries and speaks to them over the wire.
//!
//! The harness owns ports, deadlines and cleaning up, so a scenario holds only its plot. Whatever goes
//! wrong is a panic that says what was expected.
//!
//! ```ignore
//! scenarios!(a_write_reaches_a_subscriber);
//!
//! async fn a_write_reaches_a_subscriber(kind: Kind) {
//!     let app = App::with_models(kind, json!({"task": {"fields": {"title": {"type": "string"}}}})).await;
//!     let tasks = app.connect().await.subscribe(json!({"model": "task"})).await;
//!     let task = app.create("task", json!({"title": "Buy milk"})).await;
//!     assert_eq!(tasks.expect("model_created").await["data"], task);
//!     tasks.agrees().await;
//! }
//! ```

mod app;
mod client;
mod connection;
mod deployment;
mod node;
mod process;
mod proxy;
mod request;
mod services;
mod socket;
mod subscription;
mod sweeper;
mod view;
mod wait;

pub use app::App;
pub use client::Client;
pub use deployment::{Builder, Deployment, Kind};
pub use node::{Node, Role};
pub use process::{Output, Process, binary, repository};
pub use proxy::Proxy;
pub use request::{Reply, Request};
pub use rustix::process::Signal;
pub use serde_json::{Value, json};
pub use services::{Service, Services};
pub use socket::Socket;
pub use subscription::Subscription;
pub use view::{Objects, Phase, View};
pub use wait::{DEADLINE, eventually, seeded, soon, until};

/// Makes tests of `async fn name(kind: Kind)`, one per kind of deployment, named like `name::embedded`.
///
/// | Form | Runs on |
/// |---|---|
/// | `scenarios!(a, b)` | every kind; [`Kind::External`] only when ignored tests are asked for |
/// | `scenarios!(managed: a, b)` | the kinds that the harness starts, for plots with settings, processes or metrics |
/// | `scenarios!(on [embedded, postgres]: a, b)` | those kinds |
#[macro_export]
macro_rules! scenarios {
    (on $kinds:tt: $($name:ident),+ $(,)?) => { $($crate::scenarios!(@module $name $kinds);)+ };
    (managed: $($name:ident),+ $(,)?) => {
        $crate::scenarios!(on [embedded, elasticsearch, postgres]: $($name),+);
    };
    ($($name:ident),+ $(,)?) => {
        $crate::scenarios!(on [embedded, elasticsearch, postgres, external]: $($name),+);
    };
    (@module $name:ident [$($kind:ident),+]) => { mod $name { $($crate::scenarios!(@test $name $kind);)+ } };
    (@test $name:ident embedded) => { $crate::scenarios!(@test $name embedded Embedded); };
    (@test $name:ident elasticsearch) => { $crate::scenarios!(@test $name elasticsearch Elasticsearch); };
    (@test $name:ident postgres) => { $crate::scenarios!(@test $name postgres Postgres); };
    (@test $name:ident external) => {
        $crate::scenarios!(@test $name external External #[ignore = "needs NEXXUS_TEST_URL"]);
    };
    (@test $name:ident $test:ident $kind:ident $(#[$attribute:meta])?) => {
        #[tokio::test]
        $(#[$attribute])?
        async fn $test() {
            super::$name($crate::Kind::$kind).await;
        }
    };
}

/// Lower-case letters that no other test has, to name an app or a namespace.
pub fn unique_name() -> String {
    std::iter::repeat_with(fastrand::lowercase).take(12).collect()
}

/// The text of a JSON string.
#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("expected a string, got {}", brief(value)))
}

/// The elements of a JSON array.
#[track_caller]
pub fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("expected a list, got {}", brief(value)))
}

/// The `id` of each object, in order.
pub fn ids(objects: &[Value]) -> Vec<&str> {
    objects.iter().map(|object| text(&object["id"])).collect()
}

/// A patch of one path.
pub fn patch(op: &str, path: &str, value: impl Into<Value>) -> Value {
    json!({"op": op, "path": [path], "value": [value.into()]})
}

/// Short enough for a failure's message.
fn brief(value: impl ToString) -> String {
    let mut text = value.to_string();
    text.truncate(text.floor_char_boundary(1500));
    text
}
