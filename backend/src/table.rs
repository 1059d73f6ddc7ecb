//! The server's own records, kept in the database as objects so that adapters need nothing more for them.

use std::marker::PhantomData;
use std::sync::Arc;

use nexxus_core::{Collection, Column, Filter, Head, Object, ObjectId, Sort};
use nexxus_database::{Database, Error, Key, Record, Result, Revision, Search, Swap, Swapped};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::clock::now_date;

/// A value with what is needed to replace it.
#[derive(Clone, Debug)]
pub struct Row<T> {
    /// The value.
    pub value: T,
    /// What to expect when replacing or removing it.
    pub revision: Revision,
}

/// A built-in collection of `T`, which must serialise as a map that uses no system field's name.
pub struct Table<T> {
    database: Arc<dyn Database>,
    collection: Arc<Collection>,
    value: PhantomData<fn() -> T>,
}

impl<T: Serialize + DeserializeOwned> Table<T> {
    /// Opens the table `name`, which starts with `_`, making it if need be.
    pub async fn open(
        database: &Arc<dyn Database>,
        name: &str,
        columns: impl IntoIterator<Item = Column>,
    ) -> Result<Self> {
        let collection = Arc::new(Collection::new("_".into(), name.into(), 0, columns));
        database.prepare(&collection).await?;
        Ok(Self { database: database.clone(), collection, value: PhantomData })
    }

    /// The row under `id`, as of now.
    pub async fn get(&self, id: &str) -> Result<Option<Row<T>>> {
        Ok(self.get_many([id]).await?.pop().flatten())
    }

    /// The row under each id, in order.
    pub async fn get_many<'a>(&self, ids: impl IntoIterator<Item = &'a str>) -> Result<Vec<Option<Row<T>>>> {
        let keys: Vec<Key> = ids.into_iter().map(|id| self.key(id)).collect();
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let rows = self.database.load(&keys).await?.into_iter().map(|stored| {
            let Some((object, revision)) =
                stored.and_then(|stored| Some((stored.record.object?, stored.revision)))
            else {
                return Ok(None);
            };
            Ok(Some(Row { value: self.read(&object)?, revision }))
        });
        rows.collect()
    }

    /// Stores `value` if the row is as `expected` (`None`: absent). Gives the new revision, or `None` if it was not.
    pub async fn put(&self, id: &str, expected: Option<Revision>, value: &T) -> Result<Option<Revision>> {
        Ok(self.swap(vec![self.putting(id, expected, value)]).await?.pop().flatten())
    }

    /// Removes the row if it is as `expected`, and says whether it was.
    pub async fn remove(&self, id: &str, expected: Revision) -> Result<bool> {
        Ok(self.swap(vec![self.removing(id, expected)]).await?.pop().flatten().is_some())
    }

    /// The swap that [`Table::put`] makes.
    pub fn putting(&self, id: &str, expected: Option<Revision>, value: &T) -> Swap {
        let Ok(serde_json::Value::Object(fields)) = serde_json::to_value(value) else {
            panic!("the rows of {} must serialise as maps", self.collection.model);
        };
        let object = Object::new(Head::new(&self.collection, id.into(), 1, now_date()), fields);
        Swap {
            key: self.key(id),
            expected,
            record: Some(Record { version: 1, object: Some(object), journal: None }),
        }
    }

    /// The swap that [`Table::remove`] makes.
    pub fn removing(&self, id: &str, expected: Revision) -> Swap {
        Swap { key: self.key(id), expected: Some(expected), record: None }
    }

    /// Carries out several swaps, each on its own. `None` stands for a conflict.
    pub async fn swap(&self, swaps: Vec<Swap>) -> Result<Vec<Option<Revision>>> {
        if swaps.is_empty() {
            return Ok(Vec::new());
        }
        let outcome = |swapped| match swapped {
            Swapped::Done(revision) => Ok(Some(revision)),
            Swapped::Refused(cause) => Err(Error::Invalid(cause)),
            _ => Ok(None),
        };
        self.database.swap(swaps).await?.into_iter().map(outcome).collect()
    }

    /// The first `limit` rows that match `filter`, by id, starting after the id `after`.
    pub async fn search(
        &self,
        filter: Filter,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Vec<(ObjectId, T)>> {
        let later = after.map(|id| Filter::Test(Column::id(), nexxus_core::filter::Test::Gt(id.into())));
        let search = Search::new(Filter::all([filter].into_iter().chain(later)), Sort::default(), limit);
        let objects = self.database.search(&self.collection, &search).await?;
        objects.iter().map(|object| Ok((object.id().clone(), self.read(object)?))).collect()
    }

    /// How many rows match `filter`.
    pub async fn count(&self, filter: &Filter) -> Result<u64> {
        self.database.count(&self.collection, filter).await
    }

    /// Removes every row that matches `filter`, and gives their number.
    pub async fn remove_where(&self, filter: Filter, page_size: usize) -> Result<usize> {
        let (mut scan, mut removed) = (Search::new(filter.clone(), Sort::default(), page_size), 0);
        loop {
            let found = self.database.search(&self.collection, &scan).await?;
            let Some(last) = found.last() else { return Ok(removed) };
            scan.filter = Filter::all([filter.clone(), scan.sort.after(last)]);
            let keys: Vec<Key> = found.iter().map(|object| self.key(object.id())).collect();
            let loaded = keys.iter().zip(self.database.load(&keys).await?);
            let swaps = loaded.filter_map(|(key, stored)| {
                let stored = stored?;
                filter
                    .matches(stored.record.object.as_ref()?)
                    .then(|| self.removing(&key.id, stored.revision))
            });
            removed += self.swap(swaps.collect()).await?.iter().flatten().count();
        }
    }

    fn key(&self, id: &str) -> Key {
        Key { collection: self.collection.clone(), id: id.into() }
    }

    fn read(&self, object: &Object) -> Result<T> {
        serde_json::from_str(object.json()).map_err(|error| {
            Error::Invalid(format!(
                "the record {} of {} is unreadable: {error}",
                object.id(),
                self.collection.model
            ))
        })
    }
}
