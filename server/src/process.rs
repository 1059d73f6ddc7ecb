//! What a server needs from the operating system: a runtime, file descriptors and signals.

use std::io;
use std::time::Duration;

/// Runs `future` on the runtime that the stock binaries use.
///
/// With one CPU that is a single thread, since handing tasks between threads would only add cost.
///
/// # Panics
/// If the system refuses a runtime, or this thread is in one already.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    let runtime = builder.enable_all().build().expect("the system has threads and file descriptors to spare");
    runtime.spawn(release_freed_memory());
    let output = runtime.block_on(future);
    // A blocked read of stdin or of DNS must not hold up the exit.
    runtime.shutdown_background();
    output
}

/// mimalloc gives freed memory back to the system only in the course of later frees, which an idle node never makes.
async fn release_freed_memory() {
    use mimalloc as _;
    #[expect(unsafe_code, reason = "the crate has no safe name for this function, which takes no pointer")]
    unsafe extern "C" {
        safe fn mi_collect(force: bool);
    }
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        mi_collect(true);
    }
}

/// Names the provider, since rustls panics when a build has two and none was chosen.
#[allow(deprecated, reason = "the drivers are built on ring, though it has no post-quantum key exchange")]
pub(crate) fn choose_tls_provider() {
    _ = rustls::crypto::ring::default_provider().install_default();
}

/// Each client takes a file descriptor, and the usual soft limit is 1,024.
pub(crate) fn raise_open_file_limit() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
        // macOS reports no maximum, and then refuses more than its own.
        let wanted = [maximum, Some(1 << 16), Some(10_240)];
        _ = wanted
            .into_iter()
            .filter(|wanted| current.is_some() && *wanted >= current)
            .find(|&current| setrlimit(Resource::Nofile, Rlimit { current, maximum }).is_ok());
    }
}

pub(crate) fn open_files_max() -> Option<u64> {
    #[cfg(unix)]
    return rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    #[cfg(not(unix))]
    None
}

/// Known on Linux only.
pub(crate) fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.split_whitespace().next()?;
    Some(kibibytes.parse::<u64>().ok()? << 10)
}

/// SIGTERM and Ctrl-C.
pub(crate) struct StopSignals {
    #[cfg(unix)]
    signals: [tokio::signal::unix::Signal; 2],
}

impl StopSignals {
    /// From now on these signals no longer end the process by themselves.
    pub fn listen() -> io::Result<Self> {
        #[cfg(unix)]
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self {
            #[cfg(unix)]
            signals: [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?],
        })
    }

    pub async fn next(&mut self) {
        #[cfg(unix)]
        {
            let [terminate, interrupt] = &mut self.signals;
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        }
        #[cfg(not(unix))]
        drop(tokio::signal::ctrl_c().await);
    }
}
