//! Elasticsearch and OpenSearch.
//!
//! Loads are realtime gets and swaps are conditional `_bulk` items, and concurrent calls share requests.
//! A search follows a refresh that began after it was called. Ids travel in bodies only, never in a path.

mod bulk;
mod client;
mod index;
mod load;
mod merge;
mod query;
mod refresh;
mod text;

use std::sync::Arc;

use async_trait::async_trait;
use elasticsearch::http::Method;
use nexxus_core::{Collection, Filter, Object};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use self::client::Client;
use self::index::{Indices, Place};
use self::merge::Merger;
use self::refresh::Refresher;
use crate::{Database, Key, Result, Revision, Search, Stored, Swap, Swapped};

pub(crate) struct Elasticsearch {
    client: Arc<Client>,
    indices: Indices,
    loads: Merger<load::Get>,
    swaps: Merger<bulk::Item>,
    refresher: Refresher,
}

pub(crate) async fn connect(urls: &str, namespace: &str) -> Result<Elasticsearch> {
    let client = Arc::new(Client::new(urls)?);
    let indices = Indices::open(&client, namespace).await?;
    let (loads, swaps) = (Merger::start(&client), Merger::start(&client));
    Ok(Elasticsearch { client, indices, loads, swaps, refresher: Refresher::default() })
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Found {
    hits: Hits,
    timed_out: bool,
}

#[derive(Default, Deserialize)]
struct Hits {
    hits: Vec<Hit>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Hit {
    _id: String,
    _seq_no: u64,
    _primary_term: u64,
    _source: load::Document,
}

#[derive(Default, Deserialize)]
struct Counted {
    count: u64,
    _shards: refresh::Shards,
}

impl Elasticsearch {
    /// Asks `endpoint` about what the last refresh saw. A missing index gives the default.
    async fn ask<T: DeserializeOwned + Default>(
        &self,
        place: &Place,
        endpoint: &str,
        body: Value,
    ) -> Result<T> {
        let reply = self.client.send(Method::Post, &format!("{}/{endpoint}", place.alias), &body).await?;
        if reply.is_missing_index() { Ok(T::default()) } else { reply.read() }
    }

    async fn hits(&self, place: &Place, kept: &str, body: Value) -> Result<Vec<Hit>> {
        let endpoint =
            format!("_search?allow_partial_search_results=false&filter_path=timed_out,hits.hits.{kept}");
        let found: Found = self.ask(place, &endpoint, body).await?;
        if found.timed_out { Err(self.client.unavailable("a search timed out")) } else { Ok(found.hits.hits) }
    }

    /// Removes the records of a collection that shares its index.
    async fn empty(&self, place: &Place) -> Result<()> {
        let query = json!({"terms": {"set": [place.live, place.gone]}});
        let body = json!({"query": query, "size": 1000, "_source": false, "seq_no_primary_term": true});
        loop {
            self.refresher.refresh(&self.client, &place.alias).await?;
            let hits = self.hits(place, "_*", body.clone()).await?;
            if hits.is_empty() {
                return Ok(());
            }
            let removal =
                |hit: &Hit| bulk::removal(place, &hit._id, Revision(hit._seq_no, hit._primary_term));
            for outcome in self.swaps.send(hits.iter().map(removal).collect()).await? {
                if let Swapped::Refused(cause) = outcome {
                    return Err(self.client.invalid(cause));
                }
            }
        }
    }
}

#[async_trait]
impl Database for Elasticsearch {
    async fn ping(&self) -> Result<()> {
        self.indices.ping().await
    }

    async fn prepare(&self, collection: &Collection) -> Result<()> {
        self.indices.prepare(collection).await
    }

    async fn remove(&self, collection: &Collection) -> Result<()> {
        let place = self.indices.place(collection);
        if place.is_shared { self.empty(&place).await } else { self.indices.remove(&place.alias).await }
    }

    async fn load(&self, keys: &[Key]) -> Result<Vec<Option<Stored>>> {
        let mut gets = Vec::with_capacity(keys.len());
        for run in keys.chunk_by(|a, b| Arc::ptr_eq(&a.collection, &b.collection)) {
            let place = self.indices.place(&run[0].collection);
            gets.extend(run.iter().map(|key| load::Get::new(&place, &key.id)));
        }
        self.loads.send(gets).await
    }

    async fn swap(&self, swaps: Vec<Swap>) -> Result<Vec<Swapped>> {
        let mut items = Vec::with_capacity(swaps.len());
        for run in swaps.chunk_by(|a, b| Arc::ptr_eq(&a.key.collection, &b.key.collection)) {
            let collection = &run[0].key.collection;
            items.extend(bulk::items(&self.indices.place(collection), collection, run));
        }
        drop(swaps);
        self.swaps.send(items).await
    }

    async fn search(&self, collection: &Arc<Collection>, search: &Search) -> Result<Vec<Object>> {
        let place = self.indices.place(collection);
        if !search.is_later_page {
            self.refresher.refresh(&self.client, &place.alias).await?;
        }
        let hits = self.hits(&place, "_source", query::search(&place, search)).await?;
        let object = |hit: Hit| load::object(&self.client, hit._source.object.unwrap_or_default());
        hits.into_iter().map(object).collect()
    }

    async fn count(&self, collection: &Arc<Collection>, filter: &Filter) -> Result<u64> {
        let place = self.indices.place(collection);
        self.refresher.refresh(&self.client, &place.alias).await?;
        let counted: Counted =
            self.ask(&place, "_count", json!({"query": query::objects(&place, filter)})).await?;
        counted._shards.check(&self.client).map(|()| counted.count)
    }
}
