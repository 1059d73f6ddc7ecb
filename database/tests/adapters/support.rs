//! What the tests of all adapters share.

use std::sync::Arc;

use nexxus_core::{Collection, Column, Head, Kind, Object};
use nexxus_database::{Database, Key, Record, Swap};

/// A database in a namespace of its own, which is deleted afterwards.
pub struct Sandbox {
    pub database: Arc<dyn Database>,
    pub url: String,
    pub namespace: String,
    clean: fn(&Self),
}

impl Sandbox {
    pub async fn open(variable: &str, clean: fn(&Self)) -> Self {
        let url =
            std::env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set; see scripts/services"));
        // The longest that a namespace can be, with each kind of character.
        let namespace = format!("t-{:029x}_", fastrand::u128(..) >> 12);
        let database = nexxus_database::connect(&url, &namespace).await.unwrap();
        Self { database, url, namespace, clean }
    }

    pub fn for_suite(self) -> (Arc<dyn Database>, Self) {
        (self.database.clone(), self)
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // The test's own thread is inside a runtime, where it cannot block on another.
        let cleaned = std::thread::scope(|scope| scope.spawn(|| (self.clean)(self)).join());
        assert!(cleaned.is_ok() || std::thread::panicking(), "could not delete {}", self.namespace);
    }
}

pub fn title() -> Column {
    Column::new("title", Kind::String)
}

pub fn notes() -> Arc<Collection> {
    Arc::new(Collection::new("app".into(), "note".into(), 1, [title()]))
}

pub fn creating(collection: &Arc<Collection>, id: &str, title: &str) -> Swap {
    let head = Head::new(collection, id.into(), 1, "2030-01-01T00:00:00.000Z".into());
    let object = Object::new(head, serde_json::Map::from_iter([("title".to_owned(), title.into())]));
    let record = Record { version: 1, object: Some(object), journal: None };
    Swap { key: Key { collection: collection.clone(), id: id.into() }, expected: None, record: Some(record) }
}

/// A loopback address that refuses connections for as long as the socket is kept.
pub fn closed_port() -> (tokio::net::TcpSocket, String) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

pub async fn refusal(url: &str, namespace: &str) -> nexxus_database::Error {
    nexxus_database::connect(url, namespace).await.err().expect("the connection is refused")
}
