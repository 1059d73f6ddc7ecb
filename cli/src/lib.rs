//! The client subcommands of the `nexxus` program.
//!
//! This crate knows a server only by its REST and WebSocket protocol. Results go to standard output;
//! progress and remarks go to standard error. Stored text never reaches a terminal as control codes.

mod app;
mod backup;
mod client;
mod dead_letters;
mod export;
mod files;
mod formula;
mod import;
mod query;
mod schema;
mod table;
mod terminal;
mod typescript;
mod watch;

use std::io::ErrorKind;
use std::process::ExitCode;

/// A client subcommand. Get one by parsing a command line, and hand it to [`run`].
#[derive(clap::Subcommand, Debug)]
#[non_exhaustive]
pub enum Command {
    /// Apply, list, show or delete app definitions, or print an app's TypeScript types
    App(app::Args),
    /// Print the objects that match a query
    Query(query::Args),
    /// Follow a query live: a table in a terminal, JSON lines when piped
    Watch(watch::Args),
    /// Write a model's objects as JSON Lines, JSON or CSV
    Export(export::Args),
    /// Create objects from a CSV, JSON or JSON Lines file
    Import(Box<import::Args>),
    /// List, retry or purge the messages that could not be handled
    DeadLetters(dead_letters::Args),
    /// Save every app with its users, devices, keys and objects to a file
    Backup(backup::BackupArgs),
    /// Load a backup into a server
    Restore(backup::RestoreArgs),
}

/// Runs a subcommand until it ends or the process is told to stop.
///
/// An error's text is safe to print to a terminal.
pub async fn run(command: Command) -> anyhow::Result<ExitCode> {
    // Being stopped is how a watch ends; for the others it means that the work is unfinished.
    let stopped = if matches!(command, Command::Watch(_)) { ExitCode::SUCCESS } else { ExitCode::from(130) };
    // Dropping the command restores the terminal and removes its unfinished files.
    let result = tokio::select! {
        result = dispatch(command) => result,
        Ok(()) = stop_signal() => Ok(stopped),
    };
    result.or_else(|error| match error.downcast_ref::<std::io::Error>() {
        // The reader has seen enough, as in `nexxus query task | head`.
        Some(io) if io.kind() == ErrorKind::BrokenPipe => Ok(ExitCode::SUCCESS),
        _ => Err(anyhow::Error::msg(terminal::plain(&format!("{error:#}")))),
    })
}

async fn dispatch(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::App(args) => app::run(args).await?,
        Command::Query(args) => query::run(args).await?,
        Command::Watch(args) => watch::run(args).await?,
        Command::Export(args) => export::run(args).await?,
        Command::Import(args) => return import::run(*args).await,
        Command::DeadLetters(args) => return dead_letters::run(args).await,
        Command::Backup(args) => backup::backup(args).await?,
        Command::Restore(args) => backup::restore(args).await?,
    }
    Ok(ExitCode::SUCCESS)
}

#[cfg(unix)]
async fn stop_signal() -> std::io::Result<()> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        result = tokio::signal::ctrl_c() => result,
        _ = terminate.recv() => Ok(()),
    }
}

#[cfg(not(unix))]
async fn stop_signal() -> std::io::Result<()> {
    tokio::signal::ctrl_c().await
}

/// Runs blocking work on a thread of its own. Unlike the runtime's pool, it never delays an exit.
fn on_thread<T: Send + 'static>(
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> impl Future<Output = anyhow::Result<T>> {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || sender.send(work()).is_ok());
    async { receiver.await? }
}
