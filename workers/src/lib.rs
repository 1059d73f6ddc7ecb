//! The stages that follow the API: the writer, the transport manager, and the hub with its transports.

mod custom;
mod epochs;
mod hub;
mod manager;
mod partitions;
mod stage;
#[cfg(test)]
mod tests;
mod transports;
mod webhooks;
mod writer;

pub use custom::{
    ChangeWorker, EventWorker, Extensions, Flow, FrameWorker, Payload, Verdict, WorkerOptions, WriteWorker,
};
pub use hub::Hub;
pub use manager::run_transport_manager;
pub use transports::{Closed, Frame, Gateway, Session, Transport, serve_mqtt, transport_routes};
pub use webhooks::WebhookOptions;
pub use writer::run_writer;
