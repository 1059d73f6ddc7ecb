//! Black-box scenarios, each run on every kind of deployment that it suits.

mod apps;
mod convergence;
mod events;
mod flow;
mod instances;
mod large;
mod lifecycle;
mod limits;
mod mqtt;
mod outages;
mod poison;
mod queries;
mod refusals;
mod resume;
mod sockets;
mod sse;
mod tasks;
mod transient;
mod values;
mod webhooks;
mod windows;
mod writes;

mod access;
mod auth;
mod backup;
mod cli;
