//! The MessageQueue trait of Nexxus and its adapters.
