//! A self-hosted real-time sync backend.
