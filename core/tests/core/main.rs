//! The rules of `core`, as tables of cases and as seeded properties.

mod apps;
mod filters;
mod index;
mod patches;
mod queries;
mod rules;
mod schemas;
mod support;
mod vectors;
mod window;
mod writes;
