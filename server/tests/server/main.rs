//! The programs as an operator meets them, and the builder as a library user does.

mod builder;
mod manual;
mod monitoring;
mod settings;
mod shutdown;
mod start;
mod support;
