//! What every role of Nexxus shares.
