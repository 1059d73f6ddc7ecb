//! Loads as `_mget` entries, which see every write without a refresh.

use elasticsearch::http::Method;
use nexxus_core::Object;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::client::{Client, MISSING_INDEX, Repeat, TIMEOUT, describe};
use super::index::Place;
use super::merge::Part;
use crate::{Record, Result, Revision, Stored};

#[derive(Serialize)]
pub(super) struct Get {
    _index: String,
    _id: String,
}

impl Get {
    pub fn new(place: &Place, id: &str) -> Self {
        Self { _index: place.alias.clone(), _id: place.document_id(id) }
    }
}

/// What is read back of a document.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Document {
    version: u64,
    pub object: Option<String>,
    journal: Option<String>,
}

#[derive(Deserialize)]
struct Answers {
    docs: Vec<Answer>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Answer {
    found: Option<bool>,
    _seq_no: u64,
    _primary_term: u64,
    _source: Document,
    error: Value,
}

impl Part for Get {
    type Outcome = Option<Stored>;

    /// A guess, since the size is in the answer.
    fn weight(&self) -> usize {
        1024
    }

    async fn send(client: &Client, gets: &[Self]) -> Result<Vec<Result<Option<Stored>>>> {
        let body =
            format!(r#"{{"docs":{}}}"#, serde_json::to_string(gets).expect("strings always serialise"));
        let reply = client.send_text(Method::Post, "_mget", Some(&body), Repeat::Allowed, TIMEOUT).await?;
        Ok(reply.read::<Answers>()?.docs.into_iter().map(|answer| stored(client, answer)).collect())
    }
}

fn stored(client: &Client, answer: Answer) -> Result<Option<Stored>> {
    match answer.found {
        Some(true) => {
            let Document { version, object: json, journal } = answer._source;
            let record =
                Record { version, object: json.map(|json| object(client, json)).transpose()?, journal };
            Ok(Some(Stored { record, revision: Revision(answer._seq_no, answer._primary_term) }))
        }
        Some(false) => Ok(None),
        None if answer.error["type"] == MISSING_INDEX => Ok(None),
        // A shard that cannot answer does not mean that there is no record.
        None => Err(client.unavailable(describe(&answer.error))),
    }
}

pub(super) fn object(client: &Client, json: String) -> Result<Object> {
    Object::from_json(json).map_err(|error| client.invalid(format!("holds an unreadable object: {error}")))
}
