//! `nexxus query`, and the query arguments and paging that `watch` and `export` share with it.

use std::path::Path;

use anyhow::Result;
use reqwest::Method;
use serde_json::{Value, json};

use crate::client::{Client, Failure, Page, Server};
use crate::export::{self, Format};
use crate::schema::Model;
use crate::table;
use crate::terminal::{counted, print, remark};

const PAGE_SIZE: u64 = 1000;
const TABLE_ROWS: u64 = 100;

/// Which objects, in which order.
#[derive(clap::Args, Debug)]
pub struct Query {
    /// The model
    pub model: String,
    /// Only objects that match, as in '{"status": "todo", "points": {"gte": 3}}'
    #[arg(long, value_name = "JSON", value_parser = parse_filter)]
    filter: Option<Value>,
    /// Fields to sort by, with - for descending, as in -points,due
    #[arg(long, value_name = "FIELDS", value_delimiter = ',', allow_hyphen_values = true)]
    pub sort: Vec<String>,
    /// Only the first N objects
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub limit: Option<u64>,
}

fn parse_filter(text: &str) -> Result<Value, String> {
    let hint = r#"put a JSON object in single quotes, as in '{"status": "todo"}'"#;
    match serde_json::from_str(text) {
        Ok(filter @ Value::Object(_)) => Ok(filter),
        Ok(_) => Err(hint.to_owned()),
        Err(error) => Err(format!("{error}; {hint}")),
    }
}

impl Query {
    /// The query as the server takes it.
    pub fn to_json(&self) -> Value {
        let mut query = json!({"model": self.model});
        if let Some(filter) = &self.filter {
            query["filter"] = filter.clone();
        }
        if !self.sort.is_empty() {
            query["sort"] = json!(self.sort);
        }
        if let Some(limit) = self.limit {
            query["limit"] = limit.into();
        }
        query
    }

    /// How many objects match, whatever the limit.
    pub async fn count(&self, client: &Client) -> Result<u64> {
        let mut query = self.to_json();
        (query["limit"], query["count"]) = (1.into(), true.into());
        let page: Page = client.read(client.request(Method::POST, &["query"]).json(&query)).await?;
        Ok(page.total.unwrap_or_default())
    }

    /// Hands each page of the result to `take`.
    pub async fn pages(&self, client: &Client, mut take: impl FnMut(Vec<Value>) -> Result<()>) -> Result<()> {
        let (mut query, mut size, mut left) = (self.to_json(), PAGE_SIZE, self.limit.unwrap_or(u64::MAX));
        while left > 0 {
            query["limit"] = size.min(left).into();
            let page: Page = match client.read(client.request(Method::POST, &["query"]).json(&query)).await {
                // The server may be set to smaller pages than the default.
                Err(Failure::Refused(_, refusal)) if refusal.is_past("max-page-size") && size > 1 => {
                    size /= 2;
                    continue;
                }
                result => result?,
            };
            left = left.saturating_sub(page.items.len() as u64);
            take(page.items)?;
            let Some(cursor) = page.cursor else { break };
            query["cursor"] = cursor.into();
        }
        Ok(())
    }
}

/// Which fields a table shows.
#[derive(clap::Args, Debug)]
pub struct Columns {
    /// The fields that the table shows [default: id and the model's own]
    #[arg(long, value_name = "FIELDS", value_delimiter = ',')]
    columns: Vec<String>,
}

impl Columns {
    /// The chosen fields, or the usual ones with those that are required first.
    pub fn of(&self, model: &Model) -> Vec<String> {
        if !self.columns.is_empty() {
            return self.columns.clone();
        }
        let mut fields: Vec<_> = model.fields.iter().collect();
        fields.sort_by_key(|(_, field)| !field.required);
        std::iter::once("id".to_owned()).chain(fields.into_iter().map(|(name, _)| name.clone())).collect()
    }
}

/// The arguments of `nexxus query`.
#[derive(clap::Args, Debug)]
pub struct Args {
    #[command(flatten)]
    query: Query,
    /// Print only how many objects match
    #[arg(long, conflicts_with_all = ["limit", "format"])]
    count: bool,
    /// How to print [default: a table in a terminal, otherwise jsonl]
    #[arg(long)]
    format: Option<Format>,
    #[command(flatten)]
    columns: Columns,
    #[command(flatten)]
    server: Server,
}

/// Runs `nexxus query`.
pub async fn run(Args { mut query, count, format, columns, server }: Args) -> Result<()> {
    let mut client = server.client()?;
    let app = client.app().await?;
    let model = app.model(&query.model)?;
    if count {
        return Ok(print(query.count(&client).await?)?);
    }
    let width = table::screen_width();
    if format.is_some() || width.is_none() {
        let format = format.unwrap_or(Format::Jsonl);
        return export::write(&client, &query, model, format, Path::new("-"), |_| ()).await.map(drop);
    }
    query.limit.get_or_insert(TABLE_ROWS);
    let mut objects = Vec::new();
    let keep = |page| {
        objects.extend(page);
        Ok(())
    };
    query.pages(&client, keep).await?;
    print(table::lines(&columns.of(model), &objects, width).join("\n"))?;
    let shown = objects.len() as u64;
    match if query.limit == Some(shown) { query.count(&client).await? } else { shown } {
        total if total > shown => {
            remark(format!("The first {shown} of {total} objects; --limit shows more."))
        }
        _ => remark(counted(shown, "object")),
    }
    Ok(())
}
