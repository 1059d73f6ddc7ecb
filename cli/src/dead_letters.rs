//! `nexxus dead-letters`: the messages that no worker could handle.

use std::process::ExitCode;

use anyhow::Result;
use reqwest::Method;
use serde::Deserialize;
use serde_json::json;

use crate::client::{Client, Server};
use crate::table;
use crate::terminal::{confirm, counted, plain_json, print, remark};

/// The arguments of `nexxus dead-letters`.
#[derive(clap::Args, Debug)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    server: Server,
}

#[derive(clap::Subcommand, Debug)]
enum Action {
    /// List them with their causes: a table in a terminal, JSON lines when piped
    List,
    /// Put them back in their queues
    Retry {
        /// Which ones [default: all]
        ids: Vec<String>,
    },
    /// Delete them for good
    Purge {
        /// Which ones [default: all]
        ids: Vec<String>,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(Deserialize)]
struct Outcome {
    count: u64,
    #[serde(default)]
    failed: Vec<Failed>,
}

#[derive(Deserialize)]
struct Failed {
    id: String,
    cause: String,
}

/// Runs `nexxus dead-letters`.
pub async fn run(Args { action, server }: Args) -> Result<ExitCode> {
    let client = server.client()?;
    match action {
        Action::List => list(&client).await.map(|()| ExitCode::SUCCESS),
        Action::Retry { ids } => act(&client, "retry", "Retried", ids).await,
        Action::Purge { ids, yes } => {
            confirm("Delete every dead letter for good?".to_owned(), yes || !ids.is_empty()).await?;
            act(&client, "purge", "Purged", ids).await
        }
    }
}

async fn list(client: &Client) -> Result<()> {
    let letters = client.list(&["admin", "dead-letters"]).await?;
    match table::screen_width() {
        _ if letters.is_empty() => remark("No dead letters."),
        // Not fitted to the screen, since ids and causes are needed whole.
        Some(_) => print(table::lines(&["id", "queue", "at", "bytes", "cause"], &letters, None).join("\n"))?,
        None => letters.iter().try_for_each(|letter| print(plain_json(&letter.to_string())))?,
    }
    Ok(())
}

async fn act(client: &Client, route: &str, verb: &str, mut ids: Vec<String>) -> Result<ExitCode> {
    ids.sort();
    ids.dedup();
    let body = if ids.is_empty() { json!({}) } else { json!({"ids": ids}) };
    let request = client.request(Method::POST, &["admin", "dead-letters", route]).json(&body);
    let Outcome { count, failed } = client.call(request).await?;
    print(format!("{verb} {}", counted(count, "dead letter")))?;
    for Failed { id, cause } in &failed {
        remark(format!("{id}: {cause}"));
    }
    let unknown = (ids.len() as u64).saturating_sub(count + failed.len() as u64);
    if unknown > 0 {
        remark(format!("No dead letter was found for {}.", counted(unknown, "id")));
    }
    Ok(if failed.is_empty() && unknown == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
