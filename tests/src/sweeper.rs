//! Leaves cleaning up to a process of its own, so that it happens however the test binary ends.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::process::{ChildStdin, Command, Stdio};

use crate::process::build_folder;

/// Holds the input of a `nexxus-test-sweeper`, which acts when that closes.
pub(crate) struct Sweeper {
    _input: Option<ChildStdin>,
}

impl Sweeper {
    /// `held` stays open until the sweep is over.
    pub fn start(arguments: &[&OsStr], held: Stdio) -> Self {
        let mut command = Command::new(build_folder().join("nexxus-test-sweeper"));
        // In a group of its own, it survives the Ctrl-C that ends the tests.
        command.args(arguments).stdin(Stdio::piped()).stdout(held).process_group(0);
        let mut child = command.spawn().expect("the sweeper is built; run `cargo build -p nexxus-tests`");
        let input = child.stdin.take();
        std::thread::spawn(move || child.wait());
        Self { _input: input }
    }
}
