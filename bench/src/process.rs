//! Server processes: pinned to a core, watched through `/proc`, and killed when dropped.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::wire::{Connection, Request};

/// The unit of the times in `/proc`, on every Linux.
const TICK: Duration = Duration::from_millis(10);
const START_WAIT_MAX: Duration = Duration::from_secs(120);

pub struct Process {
    pub address: SocketAddr,
    command: Command,
    ready_path: &'static str,
    child: Child,
}

impl Process {
    /// Runs `command`, which must listen on `address`, and waits until `ready_path` answers.
    pub async fn start(mut command: Command, address: SocketAddr, ready_path: &'static str) -> Result<Self> {
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).spawn().context("running taskset")?;
        let mut process = Self { address, command, ready_path, child };
        process.wait_until_ready().await?;
        Ok(process)
    }

    pub async fn restart(&mut self) -> Result<()> {
        self.child.kill()?;
        self.child.wait()?;
        self.child = self.command.spawn()?;
        self.wait_until_ready().await
    }

    async fn wait_until_ready(&mut self) -> Result<()> {
        let (started, address) = (Instant::now(), self.address);
        let request = Request::new("GET", self.ready_path, "", b"");
        while let Err(error) = async { Connection::open(address).await?.send(&request).await }.await {
            let program = self.command.get_args().nth(2).unwrap_or_default().display().to_string();
            if let Some(status) = self.child.try_wait()? {
                bail!("{program} ended at its start, with {status}");
            }
            ensure!(started.elapsed() < START_WAIT_MAX, "{program} did not become ready: {error:#}");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    /// User and system time of all its threads so far.
    pub fn cpu_time(&self) -> Result<Duration> {
        cpu_time_of(self.child.id())
    }

    pub fn resident_bytes(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line =
            status.lines().find_map(|line| line.strip_prefix("VmRSS:")).context("the server has ended")?;
        Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// A command that runs `program` on `cores` only.
pub fn pinned(cores: impl ToString, program: &Path) -> Command {
    let mut command = Command::new("taskset");
    command.args(["--cpu-list", &cores.to_string()]).arg(program);
    command
}

/// Like [`pinned`], but deaf to the user's own settings, which could point a server at real data.
pub fn server_command(core: u32, program: &Path) -> Command {
    let mut command = pinned(core, program);
    for (name, _) in std::env::vars_os() {
        if ["NEXXUS_", "CENTRIFUGO_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
    command
}

pub fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

/// Pins this process, and lets it and the servers open as many sockets as the system allows.
pub fn prepare_generator(core: u32) -> Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
    let arguments = ["--cpu-list", "--pid", &core.to_string(), &std::process::id().to_string()];
    let status = Command::new("taskset").args(arguments).stdout(Stdio::null()).status();
    ensure!(
        status.context("running taskset")?.success(),
        "core {core} is not available; see --generator-core"
    );
    Ok(())
}

pub fn generator_cpu_time() -> Result<Duration> {
    cpu_time_of(std::process::id())
}

fn cpu_time_of(id: u32) -> Result<Duration> {
    let stat = std::fs::read_to_string(format!("/proc/{id}/stat"))?;
    // The program's name comes in brackets and may hold spaces.
    let (_, fields) = stat.rsplit_once(") ").context("/proc has an unknown format")?;
    Ok(TICK * fields.split(' ').skip(11).take(2).map(str::parse::<u32>).sum::<Result<u32, _>>()?)
}
