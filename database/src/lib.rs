//! The Database trait of Nexxus and its adapters.
