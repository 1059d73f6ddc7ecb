//! The built-in adapters against the real databases. `scripts/services env` gives the URLs.

#[cfg(feature = "elasticsearch")]
mod elasticsearch;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "sqlite")]
mod sqlite;
mod support;
