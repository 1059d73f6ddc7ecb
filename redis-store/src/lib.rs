//! The short-lived state that nodes share: the [`Store`] trait, Redis, and its in-process twin.

mod store;

pub use store::{
    Error, Member, Presence, Result, RouteChange, RouteCursor, RouteDelta, RouteUpdate, Store,
};
