//! Swaps as `_bulk` items. A revision is a document's sequence number and primary term.

use elasticsearch::http::Method;
use nexxus_core::{Collection, Column, Object};
use serde::ser::SerializeMap;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;

use super::client::{Client, MISSING_INDEX, Repeat, TIMEOUT, describe};
use super::index::Place;
use super::merge::Part;
use super::query::json_value;
use super::text::{tail_fields, tails};
use crate::layout::{NO_COLLECTION, column_name, indexed, own_columns};
use crate::{Record, Result, Revision, Swap, Swapped};

const PATH: &str = "_bulk?require_alias=true&timeout=10s\
    &filter_path=items.*.status,items.*._seq_no,items.*._primary_term,items.*.error";

/// The lines of one action.
pub(super) struct Item(String);

#[derive(Serialize)]
struct Target<'a> {
    _index: &'a str,
    _id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    if_seq_no: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    if_primary_term: Option<u64>,
}

/// The object and the journal are kept as strings, so that they come back byte for byte whatever they hold.
struct Document<'a> {
    place: &'a Place,
    fields: &'a [(String, &'a Column)],
    id: &'a str,
    record: &'a Record,
}

impl Serialize for Document<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (mut map, object) = (serializer.serialize_map(None)?, self.record.object.as_ref());
        map.serialize_entry("set", if object.is_some() { &self.place.live } else { &self.place.gone })?;
        map.serialize_entry("id", self.id)?;
        map.serialize_entry("version", &self.record.version)?;
        for (name, column) in self.fields {
            let mut values = indexed(object, column).map(json_value);
            if let Some(value) = if column.array { Some(values.collect()) } else { values.next() } {
                map.serialize_entry(name, &value)?;
                let mut tails = tails(value.as_str().unwrap_or_default()).peekable();
                if tails.peek().is_some() {
                    tail_fields(column)
                        .iter()
                        .zip(tails)
                        .try_for_each(|(name, tail)| map.serialize_entry(name, tail))?;
                }
            }
        }
        for (name, text) in
            [("object", object.map(Object::json)), ("journal", self.record.journal.as_deref())]
        {
            if let Some(text) = text {
                map.serialize_entry(name, text)?;
            }
        }
        map.end()
    }
}

pub(super) fn items(place: &Place, collection: &Collection, swaps: &[Swap]) -> Vec<Item> {
    let fields: Vec<_> = own_columns(collection).map(|column| (column_name(column), column)).collect();
    let item = |Swap { key, expected, record }: &Swap| {
        let id = place.document_id(&key.id);
        // No document has this revision, so a removal that expects nothing is a conflict.
        let Some(record) = record else {
            return removal(place, &id, expected.unwrap_or(Revision(0, 1 << 62)));
        };
        let action = action(if expected.is_some() { "index" } else { "create" }, place, &id, *expected);
        Item([&action, &*text(&Document { place, fields: &fields, id: &key.id, record }), "\n"].concat())
    };
    swaps.iter().map(item).collect()
}

pub(super) fn removal(place: &Place, document_id: &str, expected: Revision) -> Item {
    Item(action("delete", place, document_id, Some(expected)))
}

fn action(verb: &str, place: &Place, document_id: &str, expected: Option<Revision>) -> String {
    let (if_seq_no, if_primary_term) = expected.map(|Revision(number, term)| (number, term)).unzip();
    format!(
        "{{\"{verb}\":{}}}\n",
        text(&Target { _index: &place.alias, _id: document_id, if_seq_no, if_primary_term })
    )
}

fn text(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("maps with string keys always serialise")
}

#[derive(Deserialize)]
struct Answers {
    items: Vec<Answer>,
}

#[derive(Deserialize)]
struct Answer {
    #[serde(alias = "create", alias = "delete")]
    index: Verdict,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Verdict {
    status: u16,
    _seq_no: u64,
    _primary_term: u64,
    error: Value,
}

impl Part for Item {
    type Outcome = Swapped;

    fn weight(&self) -> usize {
        self.0.len()
    }

    async fn send(client: &Client, items: &[Self]) -> Result<Vec<Result<Swapped>>> {
        let (mut outcomes, mut unsent) = (Vec::with_capacity(items.len()), vec![items]);
        while let Some(items) = unsent.pop() {
            let body: String = items.iter().map(|item| &*item.0).collect();
            let reply = client.send_text(Method::Post, PATH, Some(&body), Repeat::Never, TIMEOUT).await?;
            match (reply.status, items.split_at(items.len() / 2)) {
                (413, ([], _)) => {
                    outcomes.push(Ok(Swapped::Refused("it is too large for the database".to_owned())))
                }
                (413, (first, second)) => unsent.extend([second, first]),
                _ => outcomes
                    .extend(reply.read::<Answers>()?.items.into_iter().map(|it| outcome(client, it.index))),
            }
        }
        Ok(outcomes)
    }
}

fn outcome(client: &Client, verdict: Verdict) -> Result<Swapped> {
    match verdict.status {
        200 | 201 => Ok(Swapped::Done(Revision(verdict._seq_no, verdict._primary_term))),
        409 => Ok(Swapped::Conflict),
        404 if verdict.error.is_null() => Ok(Swapped::Conflict),
        404 if verdict.error["type"] == MISSING_INDEX => Ok(Swapped::Refused(NO_COLLECTION.to_owned())),
        400 if verdict.error["type"] != "index_closed_exception" => {
            Ok(Swapped::Refused(describe(&verdict.error)))
        }
        status => Err(client.unavailable(format!("answered {status} {}", describe(&verdict.error)))),
    }
}
