//! `nexxus backup` and `nexxus restore`.
//!
//! A backup is opaque but for its last line, which proves it whole. One that lacks this line is never
//! given its file name, and never sent to a server.

use std::io::{IsTerminal, Read, Seek, SeekFrom};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use futures_util::TryStreamExt;
use reqwest::{Body, Method, StatusCode, header};
use serde::Deserialize;
use tokio::time::timeout;
use tokio_util::io::ReaderStream;

use crate::client::{SILENCE_MAX, Server};
use crate::files::{self, Output};
use crate::terminal::{Unit, confirm, counted, progress, remark};

/// Far more than the last line needs.
const TAIL_BYTES: usize = 4096;

/// The arguments of `nexxus backup`.
#[derive(clap::Args, Debug)]
pub struct BackupArgs {
    /// Where to write, or - for standard output. It holds secrets, so only you may read it
    file: PathBuf,
    #[command(flatten)]
    server: Server,
}

/// The arguments of `nexxus restore`.
#[derive(clap::Args, Debug)]
pub struct RestoreArgs {
    /// A file from `nexxus backup`, or - for standard input
    file: PathBuf,
    /// Replace the apps that the server already has under the same ids
    #[arg(long)]
    replace: bool,
    /// Do not ask before replacing
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    server: Server,
}

#[derive(Debug, Deserialize, PartialEq)]
struct Counts {
    apps: u64,
    users: u64,
    objects: u64,
}

impl std::fmt::Display for Counts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (apps, users) = (counted(self.apps, "app"), counted(self.users, "user"));
        write!(f, "{apps}, {users} and {}", counted(self.objects, "object"))
    }
}

/// What a backup that ends in these bytes holds; `None` if it was cut short.
fn closing_counts(tail: &[u8]) -> Option<Counts> {
    #[derive(Deserialize)]
    struct Last {
        end: Counts,
    }
    let line = tail.trim_ascii_end().rsplit(|byte| *byte == b'\n').next()?;
    serde_json::from_slice::<Last>(line).ok().map(|last| last.end)
}

/// Runs `nexxus backup`.
pub async fn backup(BackupArgs { file, server }: BackupArgs) -> Result<()> {
    ensure!(
        !(files::is_standard(&file) && std::io::stdout().is_terminal()),
        "a backup is not for the screen; name a file or pipe it on"
    );
    let client = server.client()?;
    let mut output = Output::create(&file)?;
    let bar = progress("Backing up", Unit::Bytes, None);
    let cut_short = || format!("the backup was cut short, so {} was not written", file.display());
    let request = client.send(client.request(Method::GET, &["admin", "backup"]));
    let mut response = timeout(SILENCE_MAX, request).await.with_context(cut_short)??;
    let mut tail = Vec::new();
    loop {
        let chunk = timeout(SILENCE_MAX, response.chunk()).await.with_context(cut_short)?;
        let Some(chunk) = chunk.map_err(|error| client.silent(error)).with_context(cut_short)? else { break };
        output.write(&chunk)?;
        bar.inc(chunk.len() as u64);
        tail.extend_from_slice(&chunk[chunk.len().saturating_sub(TAIL_BYTES)..]);
        tail.drain(..tail.len().saturating_sub(TAIL_BYTES));
    }
    let counts = closing_counts(&tail).context("the server's log has the cause").with_context(cut_short)?;
    output.finish()?;
    drop(bar);
    remark(format!("Backed up {counts} to {}", file.display()));
    Ok(())
}

/// Runs `nexxus restore`.
pub async fn restore(RestoreArgs { file: path, replace, yes, server }: RestoreArgs) -> Result<()> {
    let (client, name) = (server.client()?, path.display().to_string());
    let mut file = crate::on_thread(move || files::open(&path)).await?;
    let (bytes, mut tail) = (file.metadata()?.len(), Vec::new());
    file.seek(SeekFrom::Start(bytes.saturating_sub(TAIL_BYTES as u64)))?;
    file.read_to_end(&mut tail)?;
    file.rewind()?;
    let expected = closing_counts(&tail).with_context(|| {
        format!("{name} is not a whole backup: it lacks the closing line. Nothing was restored")
    })?;
    // A wrong key is found here: a refusal in the middle of an upload may show only as a broken connection.
    let has_apps = !client.list(&["admin", "app"]).await?.is_empty();
    let question = "Replace each app that is also in the backup, losing its present data?";
    confirm(question.to_owned(), yes || !replace || !has_apps).await?;

    let bar = progress("Restoring", Unit::Bytes, Some(bytes));
    let sent = bar.downgrade();
    let stream = ReaderStream::with_capacity(tokio::fs::File::from_std(file), 1 << 16)
        .inspect_ok(move |chunk| sent.upgrade().iter().for_each(|bar| bar.inc(chunk.len() as u64)));
    let request = client
        .request(Method::POST, &["admin", "restore"])
        .query(&[("replace", replace.then_some(true))])
        .header(header::CONTENT_TYPE, "application/x-ndjson")
        .body(Body::wrap_stream(stream));
    let restored: Counts = match client.send(request).await {
        Err(failure) if failure.is(StatusCode::CONFLICT) => {
            bail!("{failure}. Pass --replace to overwrite it")
        }
        Err(failure) if failure.is_passing() => {
            bail!(
                "{failure}. The restore may be partly done; to replace what is there, run it with --replace"
            )
        }
        result => result?.json().await.map_err(|error| client.silent(error))?,
    };
    drop(bar);
    ensure!(restored == expected, "{name} holds {expected}, but the server restored {restored}");
    remark(format!("Restored {restored} from {name}"));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_closing_line_makes_a_backup_whole() {
        let whole = b"{\"object\":{}}\n{\"end\":{\"apps\":1,\"users\":2,\"objects\":3}}\n";
        assert_eq!(closing_counts(whole), Some(Counts { apps: 1, users: 2, objects: 3 }));
        for length in 0..whole.len() - 1 {
            assert_eq!(closing_counts(&whole[..length]), None);
        }
    }
}
