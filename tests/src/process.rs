//! Child processes that keep their output and never outlive the test binary.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, Mutex, mpsc};

use rustix::process::{Pid, Signal, kill_process};

use crate::eventually;

const LINES_SHOWN: usize = 40;

/// The root of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the crate is in the workspace")
}

/// Where cargo put the programs that were built with this test.
pub(crate) fn build_folder() -> PathBuf {
    let mut folder = std::env::current_exe().expect("the test knows its own path");
    folder.pop();
    if folder.ends_with("deps") {
        folder.pop();
    }
    folder
}

/// A program of the product, from `NEXXUS_TEST_BIN_DIR` or else from the build of this test.
pub fn binary(name: &str) -> PathBuf {
    let path = std::env::var_os("NEXXUS_TEST_BIN_DIR").map_or_else(build_folder, PathBuf::from).join(name);
    path.canonicalize().unwrap_or_else(|_| panic!("there is no {}; run `cargo build`", path.display()))
}

/// How a process ended, and what it printed.
#[derive(Debug)]
pub struct Output {
    /// Its exit status.
    pub status: ExitStatus,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

impl Output {
    /// The standard output of a process that must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.status.success(), "the command failed: {self:?}");
        self.stdout
    }

    /// The standard error of a process that must have failed by itself, and not by a panic.
    #[track_caller]
    pub fn failed(self) -> String {
        assert!(matches!(self.status.code(), Some(1 | 2)), "the command should have been refused: {self:?}");
        self.stderr
    }
}

/// A running program. Dropping it kills it, and shows its last output if the test is failing.
pub struct Process {
    name: String,
    child: Mutex<Child>,
    stdout: File,
    stderr: File,
}

impl Process {
    /// A command for [`Process::start`], with none of this process's Nexxus settings.
    pub fn command(program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "KILL"]).arg(program).stdin(Stdio::null());
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"NEXXUS_"))
        {
            command.env_remove(name);
        }
        command
    }

    /// Starts what [`Process::command`] made.
    pub fn start(name: &str, mut command: Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().expect("a temporary file"));
        let share = |file: &File| file.try_clone().expect("a spare file descriptor");
        command.stdout(share(&stdout)).stderr(share(&stderr));
        let child = spawn(command).unwrap_or_else(|error| panic!("could not start {name}: {error}"));
        Self { name: name.to_owned(), child: Mutex::new(child), stdout, stderr }
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.lock().unwrap().id()
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> String {
        read(&self.stdout)
    }

    /// All that it has printed so far.
    pub fn log(&self) -> String {
        read(&self.stdout) + &read(&self.stderr)
    }

    /// How it ended, if it has.
    pub fn status(&self) -> Option<ExitStatus> {
        self.child.lock().unwrap().try_wait().expect("a child can be waited for")
    }

    /// Sends it a signal, unless it has ended.
    pub fn signal(&self, signal: Signal) {
        let mut child = self.child.lock().unwrap();
        if let Ok(None) = child.try_wait() {
            kill_process(Pid::from_child(&child), signal).expect("a child can be signalled");
        }
    }

    /// Waits for a whole line of standard output that holds `marker`, and gives what follows the marker.
    pub async fn prints(&self, marker: &str) -> String {
        eventually(&format!("{} to print `{marker}`", self.name), async || {
            let (status, stdout) = (self.status(), self.stdout());
            let rest = stdout.split_once(marker).and_then(|(_, rest)| rest.split_once('\n'));
            assert!(rest.is_some() || status.is_none(), "{} ended ({status:?}):\n{}", self.name, self.log());
            rest.map(|(line, _)| line.to_owned())
        })
        .await
    }

    /// Waits for it to end.
    pub async fn output(&self) -> Output {
        let status = eventually(&format!("{} to end", self.name), async || self.status()).await;
        Output { status, stdout: read(&self.stdout), stderr: read(&self.stderr) }
    }

    /// Sends SIGTERM, and requires a clean exit.
    pub async fn terminate(&self) {
        self.signal(Signal::TERM);
        self.output().await.ok();
    }

    /// Ends it as a crash would.
    pub async fn kill(&self) {
        self.signal(Signal::KILL);
        self.output().await;
    }

    pub(crate) fn show_log(&self) {
        let log = self.log();
        let lines: Vec<_> = log.lines().map(crate::brief).collect();
        let state = self.status().map_or("running".to_owned(), |status| status.to_string());
        eprintln!(
            "--- {} ({state})\n{}",
            self.name,
            lines[lines.len().saturating_sub(LINES_SHOWN)..].join("\n")
        );
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.show_log();
        }
        if let Ok(child) = self.child.get_mut() {
            _ = child.kill();
            _ = child.wait();
        }
    }
}

/// Reads without moving the offset, which the child shares.
fn read(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().map_or(0, |metadata| metadata.len() as usize)];
    _ = file.read_exact_at(&mut bytes, 0);
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The parent-death signal comes when the spawning thread ends, so one lasting thread does all spawning.
fn spawn(command: Command) -> io::Result<Child> {
    type Job = (Command, mpsc::Sender<io::Result<Child>>);
    static JOBS: LazyLock<mpsc::Sender<Job>> = LazyLock::new(|| {
        let (sender, jobs) = mpsc::channel::<Job>();
        std::thread::spawn(move || {
            jobs.iter().for_each(|(mut command, answer)| _ = answer.send(command.spawn()))
        });
        sender
    });
    let (answer, child) = mpsc::channel();
    JOBS.send((command, answer)).expect("the spawning thread never ends");
    child.recv().expect("the spawning thread answers")
}
