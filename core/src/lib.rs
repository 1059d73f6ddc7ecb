//! The rules of Nexxus as plain functions.
