//! Where objects are stored: the [`Database`] trait and its adapters.

mod database;

pub use database::{Database, Error, Key, Record, Result, Revision, Search, Stored, Swap, Swapped};
