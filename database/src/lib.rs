//! Where objects are stored: the [`Database`] trait and its adapters.

mod connect;
mod database;
mod layout;
mod sql;
#[cfg(feature = "sqlite")]
mod sqlite;

pub use connect::connect;
pub use database::{Database, Error, Key, Record, Result, Revision, Search, Stored, Swap, Swapped};
#[cfg(feature = "sqlite")]
pub use sqlite::open_sqlite;
