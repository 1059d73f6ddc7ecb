//! The writer, the transport manager and the transports of Nexxus.
