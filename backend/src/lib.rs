//! What every role of Nexxus shares: the adapters, the catalog of apps, sign-in, reads, the intake of writes,
//! and this node's place among the others.
//!
//! This crate knows the adapter traits and never which adapters are behind them. It is internal to the
//! `nexxus` package: nothing here is a stable API.

mod apps;
pub mod auth;
mod backend;
mod backlog;
pub mod backup;
pub mod clock;
mod dead_letters;
mod intake;
mod mail;
mod members;
pub mod queues;
pub mod random;
mod reads;
pub mod retry;
mod stats;
mod table;

pub use apps::Catalog;
pub use backend::{Backend, Config, Role, StartError};
pub use backlog::Backlog;
pub use dead_letters::{DeadLetter, DeadLetters};
pub use intake::{KeyClaim, RECEIPT_TTL, WAIT_MAX};
pub use mail::TransportMail;
pub use members::Instance;
pub use reads::{Page, Scan};
pub use stats::{Counter, Stats};
pub use table::{Row, Table};
