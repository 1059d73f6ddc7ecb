//! Sends rows to the server in batches, several at a time.
//!
//! Invariant: every row ends up counted as imported or reported as refused, in the file's order.
//! Each write has an idempotency key, so whatever has an unknown outcome is simply sent again.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use reqwest::{Method, StatusCode, header};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::mpsc::Receiver;

use crate::client::{Client, Failure, Refusal, pause};

const BATCH_ROWS: usize = 500;
const BATCH_BYTES: usize = 2 << 20;
const BATCHES_IN_FLIGHT: usize = 4;
/// How long a batch may make no progress before the import gives up.
const PATIENCE: Duration = Duration::from_secs(120);
/// A model that was just added may take a few seconds to reach every node.
const NEW_MODEL_PATIENCE: Duration = Duration::from_secs(10);

/// A refused row's line and cause.
pub type Refused = (u64, String);

/// Rows that travel together.
#[derive(Default)]
pub struct Batch {
    /// Each write's line and JSON.
    writes: Vec<(u64, String)>,
    bytes: usize,
    ids: HashSet<String>,
    /// The rows that were refused, at first only those that never left this machine.
    pub refused: Vec<Refused>,
    /// How many rows the server has applied.
    pub imported: u64,
}

/// What every write of one import shares.
pub struct Writes {
    /// The model.
    pub model: String,
    /// The import's own part of each key.
    pub run: String,
    /// Whether a row replaces the object that has its id.
    pub replace: bool,
}

impl Batch {
    /// Adds the file's row number `index`.
    pub fn add(&mut self, writes: &Writes, index: u64, line: u64, object: Result<Value, String>) {
        let mut data = match object {
            Ok(object) => object,
            Err(cause) => return self.refused.push((line, cause)),
        };
        let key = format!("import-{}-{index}", writes.run);
        let mut write = json!({"action": "create", "model": writes.model, "key": key});
        if let Some(id) = data.as_object_mut().and_then(|fields| fields.remove("id")) {
            let Value::String(id) = id else {
                return self.refused.push((line, "`id` must be text".to_owned()));
            };
            write["action"] = if writes.replace { "put" } else { "create" }.into();
            write["id"] = id.as_str().into();
            self.ids.insert(id);
        }
        write["data"] = data;
        let write = write.to_string();
        self.bytes += write.len();
        self.writes.push((line, write));
    }

    /// Whether it is time to send it.
    pub fn is_full(&self) -> bool {
        self.writes.len() + self.refused.len() >= BATCH_ROWS || self.bytes >= BATCH_BYTES
    }
}

/// Sends every batch, and hands each to `report` once all its rows are settled.
pub async fn send_all(
    client: &Client,
    mut batches: Receiver<Batch>,
    mut report: impl FnMut(Batch),
) -> Result<()> {
    let (mut flying, mut flying_ids) = (FuturesOrdered::new(), HashSet::new());
    let (mut next, mut is_read) = (None::<Batch>, false);
    loop {
        // Rows with the same id must arrive in the file's order, so their batches never overlap.
        let has_room = flying.len() < BATCHES_IN_FLIGHT;
        if let Some(batch) = next.take_if(|batch| has_room && batch.ids.is_disjoint(&flying_ids)) {
            flying_ids.extend(batch.ids.iter().cloned());
            flying.push_back(settle(client, batch));
        }
        tokio::select! {
            batch = batches.recv(), if next.is_none() && !is_read => (is_read, next) = (batch.is_none(), batch),
            Some(batch) = flying.next() => {
                let batch = batch?;
                flying_ids.retain(|id| !batch.ids.contains(id));
                report(batch);
            }
            else => return Ok(()),
        }
    }
}

#[derive(Deserialize)]
struct Receipts {
    results: Vec<Receipt>,
}

#[derive(Deserialize)]
struct Receipt {
    status: String,
    error: Option<Refusal>,
}

async fn settle(client: &Client, mut batch: Batch) -> Result<Batch> {
    let (mut size, mut attempt) = (BATCH_ROWS, 0);
    let mut progressed = Instant::now();
    while !batch.writes.is_empty() {
        let (count, waiting) = (size.min(batch.writes.len()), batch.writes.len());
        let mut delay = None;
        match post(client, &batch.writes[..count]).await {
            Ok(receipts) => {
                ensure!(
                    receipts.len() == count,
                    "the server gave {} receipts for {count} writes",
                    receipts.len()
                );
                let mut unsettled = Vec::new();
                for (write, receipt) in batch.writes.drain(..count).zip(receipts) {
                    let is_early = |error: &Refusal| {
                        error.code == "not_found" && progressed.elapsed() < NEW_MODEL_PATIENCE
                    };
                    match receipt.error {
                        None if receipt.status == "applied" => batch.imported += 1,
                        Some(error) if !error.is_passing() && !is_early(&error) => {
                            batch.refused.push((write.0, explain(&error)));
                        }
                        error => {
                            delay =
                                Some(error.map_or("the writes are still queued".to_owned(), |error| {
                                    error.to_string()
                                }));
                            unsettled.push(write);
                        }
                    }
                }
                batch.writes.splice(..0, unsettled);
            }
            Err(failure) if failure.is_passing() => delay = Some(failure.to_string()),
            Err(failure)
                if failure.is(StatusCode::NOT_FOUND) && progressed.elapsed() < NEW_MODEL_PATIENCE =>
            {
                delay = Some(failure.to_string());
            }
            // The server has lower limits, or one row is past them: halving finds out which.
            Err(failure)
                if failure.is(StatusCode::PAYLOAD_TOO_LARGE) || failure.is(StatusCode::BAD_REQUEST) =>
            {
                if count == 1 {
                    batch.refused.push((batch.writes.remove(0).0, failure.to_string()));
                }
                size = if count == 1 { BATCH_ROWS } else { count / 2 };
            }
            Err(failure) => return Err(failure.into()),
        }
        if batch.writes.len() < waiting {
            (progressed, attempt) = (Instant::now(), 0);
        }
        match delay {
            Some(cause) if progressed.elapsed() > PATIENCE => {
                bail!("gave up after {} s: {cause}", PATIENCE.as_secs())
            }
            Some(_) => pause(attempt).await,
            None => continue,
        }
        attempt += 1;
    }
    batch.refused.sort();
    Ok(batch)
}

async fn post(client: &Client, writes: &[(u64, String)]) -> Result<Vec<Receipt>, Failure> {
    let writes: Vec<&str> = writes.iter().map(|(_, write)| write.as_str()).collect();
    let request = client
        .request(Method::POST, &["write"])
        .query(&[("wait", true)])
        .header(header::CONTENT_TYPE, "application/json")
        .body(format!(r#"{{"writes":[{}]}}"#, writes.join(",")));
    client.call::<Receipts>(request).await.map(|receipts| receipts.results)
}

fn explain(error: &Refusal) -> String {
    match &*error.code {
        "already_exists" => format!("{error}; --replace overwrites it"),
        "idempotency_conflict" => "this row has changed since the import that is being resumed".to_owned(),
        _ => error.to_string(),
    }
}
