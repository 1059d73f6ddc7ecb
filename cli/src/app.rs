//! `nexxus app`: app definitions.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use reqwest::{Method, StatusCode};
use serde_json::{Value, json};

use crate::client::{Client, Server};
use crate::terminal::{confirm, counted, plain, print, print_json, remark};
use crate::{import, table, typescript};

/// The arguments of `nexxus app`.
#[derive(clap::Args, Debug)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    server: Server,
}

#[derive(clap::Subcommand, Debug)]
enum Action {
    /// Create an app, or change it to match a definition
    Apply {
        /// The definition as JSON, or - for standard input
        file: PathBuf,
        /// Do not ask before removing a model
        #[arg(long, short)]
        yes: bool,
    },
    /// List the apps
    List,
    /// Print an app's definition
    Get {
        /// The app [default: --app-id, or the only one]
        id: Option<String>,
    },
    /// Delete an app with all its users and objects
    Delete {
        /// The app
        id: String,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
    /// Print TypeScript types for an app's models
    Types {
        /// The app [default: --app-id, or the only one]
        id: Option<String>,
    },
}

/// Runs `nexxus app`.
pub async fn run(Args { action, mut server }: Args) -> Result<()> {
    if let Action::Get { id: Some(id) } | Action::Types { id: Some(id) } | Action::Delete { id, .. } = &action
    {
        server.app_id = Some(id.clone());
    }
    let mut client = server.client()?;
    match action {
        Action::Apply { file, yes } => apply(&client, file, yes).await,
        Action::List => list(&client).await,
        Action::Get { .. } => {
            let id = client.app_id().await?;
            print_json(&definition(&client, &id).await?.with_context(|| format!("there is no app {id}"))?)
        }
        Action::Delete { yes, .. } => {
            let id = client.app_id().await?;
            ensure!(definition(&client, &id).await?.is_some(), "there is no app {id}");
            confirm(format!("Delete app {id} with all its users and objects?"), yes).await?;
            client.call::<Value>(client.request(Method::DELETE, &["admin", "app", &id])).await?;
            Ok(print(format!("Deleted app {id}"))?)
        }
        Action::Types { .. } => Ok(print(typescript::types(&client.app().await?))?),
    }
}

/// An app's whole definition, if it exists.
pub async fn definition(client: &Client, id: &str) -> Result<Option<Value>> {
    match client.read(client.request(Method::GET, &["admin", "app", id])).await {
        Err(failure) if failure.is(StatusCode::NOT_FOUND) => Ok(None),
        result => Ok(Some(result?)),
    }
}

/// Creates or changes an app.
pub async fn put(client: &Client, id: &str, definition: &Value) -> Result<()> {
    client.call::<Value>(client.request(Method::PUT, &["admin", "app", id]).json(definition)).await?;
    Ok(())
}

async fn apply(client: &Client, file: PathBuf, yes: bool) -> Result<()> {
    let name = file.display().to_string();
    let new = crate::on_thread(move || read_definition(&file)).await?;
    let id = new["id"].as_str().filter(|id| id.starts_with(|c: char| c.is_ascii_alphanumeric()));
    let id =
        id.with_context(|| format!("{name} needs an \"id\" that starts with a letter, such as \"tasks\""))?;
    let old = definition(client, id).await.with_context(|| name.clone())?;
    let kept = model_names(&new);
    let removed: Vec<&str> = old.iter().flat_map(model_names).filter(|name| !kept.contains(name)).collect();
    let removed = removed.join(", ");
    if !removed.is_empty() {
        confirm(format!("Remove these models and their objects: {removed}?"), yes).await?;
    }
    put(client, id, &new).await.with_context(|| name.clone())?;
    let verb = if old.is_some() { "Updated" } else { "Created" };
    print(plain(&format!("{verb} app {id} with {}", counted(kept.len() as u64, "model"))))?;
    if !removed.is_empty() {
        remark(format!("Removed: {removed}"));
    }
    Ok(())
}

fn read_definition(path: &Path) -> Result<Value> {
    let text = import::Text::open(path, Some(encoding_rs::UTF_8))?;
    serde_json::from_reader(text.reader()?).with_context(|| format!("{} is not valid JSON", path.display()))
}

fn model_names(definition: &Value) -> Vec<&str> {
    definition["models"]
        .as_object()
        .into_iter()
        .flat_map(|models| models.keys().map(String::as_str))
        .collect()
}

async fn list(client: &Client) -> Result<()> {
    let apps = client.list(&["admin", "app"]).await?;
    if apps.is_empty() {
        remark("No apps yet. Add one with `nexxus app apply FILE`.");
        return Ok(());
    }
    let summary = |app: &Value| json!({"id": app["id"], "name": app["name"].as_str().unwrap_or(""), "models": model_names(app).join(", ")});
    let rows: Vec<Value> = apps.iter().map(summary).collect();
    Ok(print(table::lines(&["id", "name", "models"], &rows, table::screen_width()).join("\n"))?)
}
