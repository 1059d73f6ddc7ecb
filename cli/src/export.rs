//! `nexxus export`: writes objects so that `nexxus import` reads the same ones back.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::Value;

use crate::client::{Client, Server};
use crate::files::{self, Output};
use crate::formula;
use crate::query::Query;
use crate::schema::{Kind, Model, SYSTEM_FIELDS};
use crate::terminal::{Unit, counted, plain, plain_json, progress, remark};

/// A file format that objects are written in and read from.
#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq)]
pub enum Format {
    /// One JSON object a line
    #[value(alias = "ndjson")]
    Jsonl,
    /// A JSON array of objects
    Json,
    /// A header row, then one row an object
    Csv,
}

impl Format {
    /// The format that a file's extension names.
    pub fn of(path: &Path) -> Option<Self> {
        clap::ValueEnum::from_str(&files::extension(path), true).ok()
    }
}

/// The arguments of `nexxus export`.
#[derive(clap::Args, Debug)]
pub struct Args {
    #[command(flatten)]
    query: Query,
    /// Where to write [default: standard output]
    #[arg(default_value = "-", hide_default_value = true)]
    file: PathBuf,
    /// The format [default: by the file's extension, otherwise jsonl]
    #[arg(long)]
    format: Option<Format>,
    #[command(flatten)]
    server: Server,
}

/// Runs `nexxus export`.
pub async fn run(Args { query, file, format, server }: Args) -> Result<()> {
    let mut client = server.client()?;
    let app = client.app().await?;
    let format = format.or(Format::of(&file)).unwrap_or(Format::Jsonl);
    let bar = (!is_screen(&file)).then(|| progress("Exporting", Unit::Items, None));
    let advance = |count| bar.iter().for_each(|bar| bar.set_position(count));
    let count = write(&client, &query, app.model(&query.model)?, format, &file, advance).await?;
    drop(bar);
    if !files::is_standard(&file) {
        remark(format!("Exported {} to {}", counted(count, "object"), file.display()));
    }
    Ok(())
}

fn is_screen(path: &Path) -> bool {
    files::is_standard(path) && std::io::stdout().is_terminal()
}

/// Streams a query's result to `path`, and gives the number of objects.
pub async fn write(
    client: &Client,
    query: &Query,
    model: &Model,
    format: Format,
    path: &Path,
    advance: impl Fn(u64),
) -> Result<u64> {
    let mut output = Output::create(path)?;
    let (columns, is_screen) = (columns(model), is_screen(path));
    let header = columns.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(",");
    // Held back until the server has accepted the query, so that a refusal prints nothing.
    let mut opening = Some(match format {
        Format::Jsonl => String::new(),
        Format::Json => "[".to_owned(),
        Format::Csv if files::is_standard(path) => format!("{header}\n"),
        // Without the byte-order mark, Excel reads a file in the machine's code page.
        Format::Csv => format!("\u{feff}{header}\n"),
    });
    let mut count = 0;
    let write_page = |page: Vec<Value>| {
        output.write(opening.take().unwrap_or_default())?;
        for object in page {
            output.write(match format {
                Format::Jsonl => plain_json(&object.to_string()) + "\n",
                Format::Json => {
                    format!("{}\n{}", if count == 0 { "" } else { "," }, plain_json(&object.to_string()))
                }
                Format::Csv if is_screen => plain(&csv_row(&columns, &object)) + "\n",
                Format::Csv => csv_row(&columns, &object) + "\n",
            })?;
            count += 1;
        }
        advance(count);
        Ok(())
    };
    query.pages(client, write_page).await?;
    output.write(if format == Format::Json { "\n]\n" } else { "" })?;
    output.finish()?;
    Ok(count)
}

/// Each column's name, and whether its cells hold JSON text.
fn columns(model: &Model) -> Vec<(&str, bool)> {
    let system = SYSTEM_FIELDS.map(|name| (name, false));
    let own = model.fields.iter().map(|(name, field)| (name.as_str(), field.kind == Kind::Json));
    system[..1].iter().copied().chain(own).chain(system[1..].iter().copied()).collect()
}

/// Text is always quoted: that keeps its spaces, and keeps it one cell where the separator is `;`.
fn csv_row(columns: &[(&str, bool)], object: &Value) -> String {
    let quote = |text: &str| format!("\"{}\"", formula::guard(text).replace('"', "\"\""));
    let cell = |&(name, is_json): &(&str, bool)| match object.get(name) {
        None => String::new(),
        Some(value @ (Value::Number(_) | Value::Bool(_))) => value.to_string(),
        Some(Value::String(text)) if !is_json => quote(text),
        Some(value) => quote(&plain_json(&value.to_string())),
    };
    columns.iter().map(cell).collect::<Vec<_>>().join(",")
}
