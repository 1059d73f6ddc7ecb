//! Reading objects for a caller. The read rule is already in the plan's filter, or is tested here.

use std::sync::Arc;

use nexxus_core::{Code, Filter, Identity, Model, Object, ObjectId, Plan, Result, Sort};
use nexxus_database::{Database, Key, Search};
use serde::Serialize;

use crate::Backend;

const PAGE_SIZE_DEFAULT: usize = 100;
/// A scan sizes its reads to about this, from the objects that it has seen.
const SCAN_BYTES: usize = 1 << 20;
const SCAN_OBJECTS_FIRST: usize = 128;
const SCAN_OBJECTS_MAX: usize = 4_000;

/// One page of a query, as it goes over the wire.
#[derive(Debug, Serialize)]
pub struct Page {
    /// The objects, in order.
    pub items: Vec<Object>,
    /// Where the next page starts; absent on the last.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
    /// The size of the whole result, if it was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub total: Option<u64>,
}

impl Backend {
    /// The object, if it exists and `caller` may read it.
    pub async fn get(&self, model: &Model, id: &ObjectId, caller: &Identity) -> Result<Option<Object>> {
        if model.is_transient() {
            return Ok(None);
        }
        let key = Key { collection: model.collection().clone(), id: id.clone() };
        let object =
            self.database.load(&[key]).await?.pop().flatten().and_then(|stored| stored.record.object);
        Ok(object.map(|object| model.current(object)).filter(|object| model.may_read(caller, object)))
    }

    /// One page of a query's result.
    pub async fn query(&self, plan: &Plan, cursor: Option<&str>, count: bool) -> Result<Page> {
        let size_max = self.limits.max_page_size;
        let size = plan.limit.unwrap_or(PAGE_SIZE_DEFAULT.min(size_max));
        if size > size_max {
            return Err(Code::LimitExceeded
                .error(format!("a page holds at most {size_max} objects"))
                .at("limit")
                .past("max-page-size"));
        }
        let later = cursor.map(|cursor| plan.sort.after_cursor(cursor)).transpose()?;
        let filter = Filter::all([plan.filter.clone()].into_iter().chain(later));
        let mut items = self.search(&plan.model, filter, plan.sort.clone(), size + 1).await?;
        let cursor = (items.len() > size).then(|| plan.sort.cursor(&items[size - 1]));
        items.truncate(size);
        let total = if count { Some(self.count(&plan.model, &plan.filter).await?) } else { None };
        Ok(Page { items, cursor, total })
    }

    /// The first `limit` objects of a result.
    pub async fn search(
        &self,
        model: &Model,
        filter: Filter,
        sort: Sort,
        limit: usize,
    ) -> Result<Vec<Object>> {
        search(&*self.database, model, Search::new(filter, sort, limit)).await
    }

    /// The size of a result.
    pub async fn count(&self, model: &Model, filter: &Filter) -> Result<u64> {
        if model.is_transient() || *filter == Filter::NOTHING {
            return Ok(0);
        }
        Ok(self.database.count(model.collection(), filter).await?)
    }

    /// Every object of a result, a page at a time.
    pub fn scan(&self, model: Arc<Model>, filter: Filter) -> Scan {
        Scan {
            database: self.database.clone(),
            model,
            filter,
            last: None,
            size: SCAN_OBJECTS_FIRST,
            is_done: false,
        }
    }
}

/// Pages through a result by `id`, the one order in which an object cannot move and be missed.
pub struct Scan {
    database: Arc<dyn Database>,
    model: Arc<Model>,
    filter: Filter,
    last: Option<Object>,
    size: usize,
    is_done: bool,
}

impl Scan {
    /// Whether the last page has been read.
    pub fn is_done(&self) -> bool {
        self.is_done
    }

    /// The next page, which may be empty if it is the last. After an error, the same page can be asked for again.
    pub async fn next_page(&mut self) -> Result<Vec<Object>> {
        let sort = Sort::default();
        let filter = Filter::all(
            [self.filter.clone()].into_iter().chain(self.last.as_ref().map(|last| sort.after(last))),
        );
        let mut request = Search::new(filter, sort, self.size);
        request.is_later_page = self.last.is_some();
        let page = search(&*self.database, &self.model, request).await?;
        self.is_done = page.len() < self.size;
        if let Some(last) = page.last() {
            let bytes: usize = page.iter().map(|object| object.json().len()).sum();
            self.size = (SCAN_BYTES * page.len() / bytes).clamp(4, SCAN_OBJECTS_MAX);
            self.last = Some(last.clone());
        }
        Ok(page)
    }
}

async fn search(database: &dyn Database, model: &Model, search: Search) -> Result<Vec<Object>> {
    if model.is_transient() || search.filter == Filter::NOTHING {
        return Ok(Vec::new());
    }
    model.check_searchable(&search.filter, &search.sort)?;
    let objects = database.search(model.collection(), &search).await?;
    Ok(objects.into_iter().map(|object| model.current(object)).collect())
}
