//! `nexxus import`: a file's rows become objects.
//!
//! The file is streamed twice: once to settle what it means (`plan`), then to write it (`send`).
//! Bytes become text in `text`, text becomes rows in `csv` and `json`, and cells become values in `spelling`.

mod csv;
mod date;
mod evidence;
mod json;
mod names;
mod number;
mod plan;
mod propose;
mod row;
mod send;
mod source;
mod spelling;
#[cfg(test)]
mod tests;
mod text;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use encoding_rs::Encoding;
use jiff::tz::TimeZone;
use serde_json::json;
use tokio::sync::mpsc;

use self::names::Names;
use self::plan::Plan;
use self::send::{Batch, Writes};
use self::source::Source;
pub use self::text::Text;
use crate::client::{Client, Server};
use crate::export::Format;
use crate::schema::Model;
use crate::terminal::{Unit, counted, plain_json, print, print_json, progress, remark};
use crate::{app, on_thread};

/// The arguments of `nexxus import`.
#[derive(clap::Args, Debug)]
pub struct Args {
    /// The model
    model: String,
    /// CSV, JSON or JSON Lines, or - for standard input
    file: PathBuf,
    /// Only print an app definition whose model fits the file; needs no server
    #[arg(long, conflicts_with_all = ["create", "dry_run", "replace", "resume"])]
    propose: bool,
    /// Add the proposed model, and the app, if they do not exist
    #[arg(long)]
    create: bool,
    /// Only print the objects that would be sent, as JSON lines
    #[arg(long)]
    dry_run: bool,
    /// Let a row replace the object that has its id
    #[arg(long)]
    replace: bool,
    /// Finish an import that stopped in the last 24 hours, writing no row twice
    #[arg(long, value_name = "RUN", value_parser = parse_run)]
    resume: Option<String>,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    server: Server,
}

/// What the user says about how to read the file.
#[derive(clap::Args, Clone, Debug)]
#[command(next_help_heading = "Reading the file")]
struct Reading {
    /// Put a column into a field of another name (repeatable)
    #[arg(long, value_name = "COLUMN=FIELD", value_parser = parse_rename)]
    rename: Vec<(String, String)>,
    /// Leave a column out (repeatable)
    #[arg(long, value_name = "COLUMN")]
    skip: Vec<String>,
    /// Leave out every column that the model lacks
    #[arg(long)]
    skip_unknown: bool,
    /// Text that means "no value", such as NA (repeatable)
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Vec<String>,
    /// The order in dates such as 03/04/2026
    #[arg(long, value_name = "ORDER")]
    date_order: Option<date::Order>,
    /// The zone of times that have no offset: UTC, +02:00, Europe/Oslo
    #[arg(long, value_name = "ZONE", value_parser = date::parse_zone, allow_hyphen_values = true)]
    timezone: Option<TimeZone>,
    /// The decimal mark in numbers such as 1,234
    #[arg(long, value_name = "MARK")]
    decimal: Option<number::Decimal>,
    /// The code page of a file that is not Unicode, such as windows-1252
    #[arg(long, value_parser = text::parse_encoding)]
    encoding: Option<&'static Encoding>,
    /// The format [default: by the file's extension or content]
    #[arg(long)]
    format: Option<Format>,
    /// CSV: the character between cells, or `tab` [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = csv::parse_separator)]
    separator: Option<u8>,
    /// CSV: the line that has the column names [default: detected]
    #[arg(long, value_name = "N")]
    header_line: Option<u64>,
    /// CSV: what to do with a last row that is labelled as a total
    #[arg(long, value_name = "CHOICE")]
    total_row: Option<source::TotalRow>,
    /// JSON: the top-level key that holds the list of objects
    #[arg(long, value_name = "KEY")]
    within: Option<String>,
}

fn parse_rename(text: &str) -> Result<(String, String), &'static str> {
    let (column, field) = text.rsplit_once('=').ok_or("write it as COLUMN=FIELD")?;
    Ok((column.trim().to_owned(), field.trim().to_owned()))
}

fn parse_run(text: &str) -> Result<String, &'static str> {
    let is_run = (1..=64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    is_run.then(|| text.to_owned()).ok_or("a run's name is up to 64 letters, digits and hyphens")
}

/// Runs `nexxus import`. It fails if any row is refused, though the others are imported.
pub async fn run(args: Args) -> Result<ExitCode> {
    let Args { model: name, file, reading, server, .. } = args;
    if args.propose {
        let (_, model) = on_thread(move || open(&file, &reading, None)).await?;
        print_json(&json!({"id": server.app_id.as_deref().unwrap_or("my-app"), "models": {name: model}}))?;
        return Ok(ExitCode::SUCCESS);
    }
    let started = Instant::now();
    let mut client = server.client()?;
    let existing = find_model(&mut client, &name, args.create).await?;
    let is_new = existing.is_none();
    let spinner = progress("Checking the file", Unit::Nothing, None);
    let (source, model, plan) = on_thread(move || {
        let (source, model) = open(&file, &reading, existing)?;
        let plan = Plan::new(&source, &model, &reading)?;
        Ok((source, model, plan))
    })
    .await?;
    drop(spinner);
    plan.remarks.iter().for_each(remark);

    let refused = if args.dry_run {
        on_thread(move || rehearse(&source, &plan)).await?
    } else {
        if is_new {
            add_model(&mut client, &name, &model).await?;
        }
        let run = args.resume.unwrap_or_else(|| format!("{:016x}", fastrand::u64(..)));
        let writes = Writes { model: name.clone(), run, replace: args.replace };
        let (imported, refused) = write(&client, source, plan, writes).await?;
        let (imported, seconds) = (counted(imported, "row"), started.elapsed().as_secs_f64());
        let rest = if refused == 0 { String::new() } else { format!("; refused {refused}") };
        print(format!("Imported {imported} into {name} in {seconds:.1} s{rest}"))?;
        refused
    };
    Ok(if refused == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Opens a file for `model`, or else for the model that is proposed for it.
fn open(path: &Path, reading: &Reading, model: Option<Model>) -> Result<(Source, Model)> {
    let names = Names::new(model.as_ref().unwrap_or(&Model::default()), reading);
    let source = Source::open(path, reading, &names)?;
    let model = model.map_or_else(|| propose::model(&source, &names, reading.decimal), Ok)?;
    Ok((source, model))
}

/// The model, or `None` if it is yet to be created.
async fn find_model(client: &mut Client, name: &str, may_create: bool) -> Result<Option<Model>> {
    let id = client.app_id().await?;
    if may_create && app::definition(client, &id).await?.is_none_or(|app| app["models"].get(name).is_none()) {
        return Ok(None);
    }
    let app = client.app().await?;
    let model = app.model(name).map_err(|error| anyhow!("{error}. --create adds one that fits the file"))?;
    ensure!(!model.transient, "`{name}` is transient, so nothing imported would be kept");
    Ok(Some(model.clone()))
}

async fn add_model(client: &mut Client, name: &str, model: &Model) -> Result<()> {
    let id = client.app_id().await?;
    let mut definition = app::definition(client, &id).await?.unwrap_or_else(|| json!({"id": id}));
    definition["models"][name] = json!(model);
    app::put(client, &id, &definition).await?;
    remark(format!("Added the model {name} to app {id}; `nexxus app get {id}` shows it."));
    Ok(())
}

fn report_refusal(file: &str, line: u64, cause: &str) {
    remark(format!("{file}:{line}: {cause}"));
}

/// Prints the objects, and gives the number of refused rows.
fn rehearse(source: &Source, plan: &Plan) -> Result<u64> {
    let mut refused = 0;
    source.read(|row| {
        match row.cells.and_then(|cells| plan.object(cells)) {
            Ok(object) => print(plain_json(&object.to_string()))?,
            Err(cause) => {
                refused += 1;
                report_refusal(source.name(), row.line, &cause);
            }
        }
        Ok(())
    })?;
    Ok(refused)
}

/// Says how to go on, if it is dropped while it still has the run's name: on an error or a signal.
struct Unfinished(Option<String>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(run) = &self.0 {
            remark(format!(
                "The import is unfinished. To finish it, run the same command with --resume {run}"
            ));
        }
    }
}

/// Writes the rows, and gives the numbers imported and refused.
async fn write(client: &Client, source: Source, plan: Plan, writes: Writes) -> Result<(u64, u64)> {
    let mut unfinished = Unfinished(Some(writes.run.clone()));
    let (file, bar) = (source.name().to_owned(), progress("Importing", Unit::Items, Some(plan.rows)));
    let (sender, receiver) = mpsc::channel(2);
    let reader = on_thread(move || {
        let (mut batch, mut index) = (Batch::default(), 0);
        source.read(|row| {
            batch.add(&writes, index, row.line, row.cells.and_then(|cells| plan.object(cells)));
            index += 1;
            if batch.is_full() {
                sender.blocking_send(std::mem::take(&mut batch))?;
            }
            Ok(())
        })?;
        Ok(sender.blocking_send(batch)?)
    });
    let (mut imported, mut refused) = (0, 0);
    let report = |batch: Batch| {
        imported += batch.imported;
        refused += batch.refused.len() as u64;
        bar.set_position(imported + refused);
        bar.suspend(|| batch.refused.iter().for_each(|(line, cause)| report_refusal(&file, *line, cause)));
    };
    send::send_all(client, receiver, report).await?;
    reader.await?;
    unfinished.0 = None;
    Ok((imported, refused))
}
