//! The REST API of Nexxus.
