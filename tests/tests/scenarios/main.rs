//! Black-box scenarios, each run on every kind of deployment that it suits.
