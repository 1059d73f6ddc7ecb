//! The shared short-lived state of Nexxus: Redis and its in-process twin.
