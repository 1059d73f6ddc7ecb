//! Where objects are stored: the [`Database`] trait and its adapters.

#[cfg(feature = "conformance")]
pub mod conformance;
mod connect;
mod database;
#[cfg(feature = "elasticsearch")]
mod elasticsearch;
#[cfg(any(feature = "elasticsearch", feature = "postgres", feature = "sqlite"))]
mod layout;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod sql;
#[cfg(feature = "sqlite")]
mod sqlite;

pub use connect::connect;
pub use database::{Database, Error, Key, Record, Result, Revision, Search, Stored, Swap, Swapped};
#[cfg(feature = "sqlite")]
pub use sqlite::open_sqlite;
