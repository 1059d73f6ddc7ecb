//! The client subcommands of the nexxus program.
