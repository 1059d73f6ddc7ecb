//! The rules of Nexxus as plain functions: apps and schemas, objects, filters, patches, access rules,
//! channels, queue payloads and wire frames.
//!
//! This crate knows no driver, socket or runtime. Time and fresh ids come in as arguments.

pub mod app;
mod change;
mod collection;
pub mod date;
mod error;
pub mod filter;
#[doc(hidden)]
pub mod frame;
mod id;
mod identity;
#[doc(hidden)]
pub mod index;
#[doc(hidden)]
pub mod json;
mod limits;
pub mod message;
mod object;
mod patch;
mod query;
mod receipt;
mod schema;
mod sort;
#[doc(hidden)]
pub mod window;
mod write;

pub use app::{App, Model};
pub use change::{Change, Effect, Event, EventBody};
pub use collection::{Collection, Column, Kind};
pub use error::{Code, Error, Result};
pub use filter::{Filter, Scalar};
pub use id::{AppId, ConnectionId, DeviceId, ModelName, NodeId, ObjectId, Topic, UserId, WriteId, digest};
pub use identity::Identity;
pub use limits::Limits;
pub use object::{Datum, Fields, Head, Object};
pub use patch::{Op, Patch};
pub use query::{Plan, Query, RouteKey};
pub use receipt::{Receipt, ReceiptStatus, StoredReceipt};
pub use schema::{Field, FieldType, Schema};
pub use sort::{Sort, SortKey};
pub use write::{Action, Draft, Stamp, Write, WriteRequest};
