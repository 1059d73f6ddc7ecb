//! The stages that follow the API: the writer, the transport manager, and the hub with its transports.

mod epochs;
mod hub;
mod manager;
mod partitions;
mod stage;
#[cfg(test)]
mod tests;
mod transports;
mod writer;

pub use hub::Hub;
pub use manager::run_transport_manager;
pub use transports::transport_routes;
pub use writer::run_writer;

/// The user's own workers.
#[derive(Default)]
pub struct Extensions {}
