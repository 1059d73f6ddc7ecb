//! The indices of a namespace: one per model, and one for all of the server's own collections.
//!
//! Each is used through an alias. Writes require that alias, so a late one cannot bring a removed index back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use elasticsearch::http::Method;
use nexxus_core::Collection;
use serde_json::{Map, Value, json};

use super::client::{Client, Repeat, TIMEOUT};
use super::text::tail_fields;
use crate::Result;
use crate::layout::{Class, FORMAT, collection_name, column_name, own_columns, unknown_format};

const PING_TIMEOUT: Duration = Duration::from_secs(15);

/// Where the records of one collection are.
pub(super) struct Place {
    pub alias: String,
    pub is_shared: bool,
    /// The `set` field of its objects.
    pub live: String,
    /// The `set` field of its tombstones.
    pub gone: String,
}

impl Place {
    pub fn document_id(&self, id: &str) -> String {
        if self.is_shared { format!("{}/{id}", self.live) } else { id.to_owned() }
    }
}

pub(super) struct Indices {
    client: Arc<Client>,
    namespace: String,
    shared: String,
}

impl Indices {
    pub async fn open(client: &Arc<Client>, namespace: &str) -> Result<Self> {
        let indices = Self {
            client: client.clone(),
            namespace: namespace.to_owned(),
            shared: format!("{namespace}-system"),
        };
        let path = format!("{}/_mapping", indices.shared);
        let reply = client.send_text(Method::Get, &path, None, Repeat::Allowed, PING_TIMEOUT).await?;
        if matches!(reply.status, 401 | 403) {
            let cause = format!(
                "answered {}; check the user, the password and their rights on {namespace}-*",
                reply.status
            );
            return Err(client.invalid(cause));
        }
        indices.ensure(&indices.shared, Map::new()).await?;
        Ok(indices)
    }

    pub fn place(&self, collection: &Collection) -> Place {
        let (name, is_shared) = (collection_name(collection), collection.app.as_str() == "_");
        let alias = if is_shared { self.shared.clone() } else { format!("{}-{name}", self.namespace) };
        Place { alias, is_shared, gone: format!("{name}-gone"), live: name }
    }

    pub async fn ping(&self) -> Result<()> {
        self.probe(&self.shared).await
    }

    pub async fn prepare(&self, collection: &Collection) -> Result<()> {
        let fields = |column| {
            let kind = match Class::of(column) {
                Class::Text => "keyword",
                Class::Number => "double",
                Class::Boolean => "boolean",
            };
            let names = [column_name(column)].into_iter().chain(tail_fields(column));
            names.map(move |name| (name, json!({"type": kind})))
        };
        self.ensure(&self.place(collection).alias, own_columns(collection).flat_map(fields).collect()).await
    }

    pub async fn remove(&self, alias: &str) -> Result<()> {
        for index in self.mappings(alias).await?.keys() {
            let reply = self.client.send(Method::Delete, index, &Value::Null).await?;
            if !reply.is_missing_index() {
                reply.read::<Value>()?;
            }
        }
        Ok(())
    }

    async fn ensure(&self, alias: &str, fields: Map<String, Value>) -> Result<()> {
        let mut existing = self.mappings(alias).await?.into_values().next();
        if existing.is_none() {
            self.create(alias, fields.clone()).await?;
            // Another node may have been first, with other fields.
            existing = self.mappings(alias).await?.into_values().next();
        }
        let mapping = existing.map(|mut index| index["mappings"].take());
        if let Some(format) = mapping.as_ref().map(|mapping| &mapping["_meta"]["format"])
            && *format != FORMAT
        {
            return Err(self.client.invalid(format!("{alias}: {}", unknown_format(format))));
        }
        if mapping.is_none_or(|mapping| fields.keys().any(|name| mapping["properties"].get(name).is_none())) {
            let body = json!({"properties": fields});
            self.client.send(Method::Put, &format!("{alias}/_mapping"), &body).await?.read::<Value>()?;
        }
        self.wait_for_shards(alias).await
    }

    async fn create(&self, alias: &str, mut fields: Map<String, Value>) -> Result<()> {
        fields.insert("id".to_owned(), json!({"type": "keyword"}));
        fields.insert("set".to_owned(), json!({"type": "keyword", "doc_values": false}));
        // Searches refresh by themselves. With no interval set, the first after a quiet spell would wait for one.
        let settings = json!({"refresh_interval": "30s", "auto_expand_replicas": "0-1", "mapping.total_fields.limit": 2000});
        let mappings = json!({"dynamic": false, "_meta": {"format": FORMAT}, "properties": fields});
        let body = json!({"aliases": {alias: {}}, "settings": settings, "mappings": mappings});
        let reply = self.client.send(Method::Put, &format!("{alias}_v{FORMAT}"), &body).await?;
        if reply.is_error("resource_already_exists_exception") {
            Ok(())
        } else {
            reply.read::<Value>().map(drop)
        }
    }

    /// The indices behind `alias`, by name.
    async fn mappings(&self, alias: &str) -> Result<BTreeMap<String, Value>> {
        let reply = self.client.send(Method::Get, &format!("{alias}/_mapping"), &Value::Null).await?;
        if reply.is_missing_index() { Ok(BTreeMap::new()) } else { reply.read() }
    }

    async fn wait_for_shards(&self, alias: &str) -> Result<()> {
        let began = Instant::now();
        loop {
            match self.probe(alias).await {
                Err(_) if began.elapsed() < TIMEOUT => tokio::time::sleep(Duration::from_millis(50)).await,
                result => return result,
            }
        }
    }

    /// Reads a document that does not exist, which needs a started shard and no right on the cluster.
    async fn probe(&self, alias: &str) -> Result<()> {
        let path = format!("{alias}/_doc/-?_source=false");
        let reply = self.client.send_text(Method::Get, &path, None, Repeat::Allowed, PING_TIMEOUT).await?;
        if reply.status == 404 { Ok(()) } else { reply.read::<Value>().map(drop) }
    }
}
