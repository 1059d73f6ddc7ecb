//! Reads a route's result from the database, by the model's latest definition.

use std::sync::Arc;

use nexxus_backend::Scan;
use nexxus_core::{Code, Limits, Model, Object, Result, Sort};

use super::Hub;
use super::route::Spec;

/// A whole result, a page at a time. After an error, the same page can be asked for again.
pub(super) struct Reader {
    spec: Arc<Spec>,
    scan: Option<Scan>,
}

impl Reader {
    pub fn new(spec: Arc<Spec>) -> Self {
        Self { spec, scan: None }
    }

    pub fn is_done(&self) -> bool {
        self.scan.as_ref().is_some_and(Scan::is_done)
    }

    pub async fn next_page(&mut self, hub: &Hub) -> Result<Vec<Object>> {
        let _permit = hub.reads.acquire().await;
        hub.backend.stats.snapshot_reads.add(1);
        if let Some(scan) = &mut self.scan {
            return scan.next_page().await;
        }
        let (model, limits) = (hub.latest_model(&self.spec).await?, &hub.backend.limits);
        let mut scan = hub.backend.scan(model.clone(), (*self.spec.filter).clone());
        let page = scan.next_page().await?;
        // Counted before anything is sent, so that a result is refused whole or sent whole.
        let objects = match scan.is_done() {
            true => page.len(),
            false => hub.backend.count(&model, &self.spec.filter).await? as usize,
        };
        check_size(objects, limits)?;
        self.scan = Some(scan);
        Ok(page)
    }
}

impl Hub {
    /// The first `count` objects of a result.
    pub(super) async fn read_first(&self, spec: &Spec, sort: &Sort, count: usize) -> Result<Vec<Object>> {
        let _permit = self.reads.acquire().await;
        self.backend.stats.snapshot_reads.add(1);
        let model = self.latest_model(spec).await?;
        self.backend.search(&model, (*spec.filter).clone(), sort.clone(), count).await
    }

    /// A route whose model has moved on is about to be replaced or ended; until then its reads wait.
    async fn latest_model(&self, spec: &Spec) -> Result<Arc<Model>> {
        let app = self.backend.catalog.get(&spec.model.collection().app).await.ok();
        let model = app.as_ref().and_then(|app| app.model(spec.model.name()).ok());
        let model = model.filter(|model| model.generation() == spec.model.generation());
        model
            .cloned()
            .ok_or_else(|| Code::Unavailable.error("the model has changed, or cannot be read for now"))
    }
}

pub(super) fn check_size(objects: usize, limits: &Limits) -> Result<()> {
    let max = limits.max_snapshot_objects;
    if objects <= max {
        return Ok(());
    }
    let message = format!(
        "a snapshot holds at most {max} objects, and this one has {objects}; add a filter or a limit"
    );
    Err(Code::LimitExceeded.error(message).past("max-snapshot-objects"))
}
