//! The tables of a namespace. Text has the collation "C", which orders UTF-8 by code point.

use nexxus_core::{Collection, Column, digest};
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use super::pool::Failure;
use crate::layout::{Class, FORMAT, collection_name, column_name, own_columns, unknown_format};

pub(super) struct Schema {
    namespace: String,
}

pub(super) fn type_name(column: &Column) -> String {
    let element = match Class::of(column) {
        Class::Text => "text",
        Class::Number => "float8",
        Class::Boolean => "bool",
    };
    format!("{element}{}", if column.array { "[]" } else { "" })
}

impl Schema {
    pub fn new(namespace: &str) -> Self {
        Self { namespace: namespace.to_owned() }
    }

    /// The quoted name of a collection's table.
    pub fn table(&self, collection: &Collection) -> String {
        format!("\"{}_{}\"", self.namespace, collection_name(collection))
    }

    pub async fn check_format(&self, client: &Client) -> Result<(), Failure> {
        let table = format!("\"{}_format\"", self.namespace);
        let stamp = format!("CREATE TABLE IF NOT EXISTS {table} AS SELECT {FORMAT} AS version;");
        self.alter(client, &stamp).await?;
        let select = format!("SELECT version, current_setting('server_encoding') FROM {table}");
        let row = client.query_typed_one(&select, &[]).await?;
        match (row.try_get(0)?, row.try_get(1)?) {
            (FORMAT, "UTF8" | "SQL_ASCII") => Ok(()),
            (FORMAT, encoding) => {
                Err(Failure::Data(format!("the database must have the encoding UTF8, not {encoding}")))
            }
            (format, _) => Err(Failure::Data(unknown_format(format))),
        }
    }

    pub async fn create(&self, client: &Client, collection: &Collection) -> Result<(), Failure> {
        let table = self.table(collection);
        // Even a statement that changes nothing would lock the table.
        let listing = "SELECT attname::text FROM pg_attribute WHERE attrelid = to_regclass($1)";
        let rows = client.query_typed(listing, &[(&table, Type::TEXT)]).await?;
        let existing = rows.iter().map(|row| row.try_get(0)).collect::<Result<Vec<String>, _>>()?;
        let mut statements = String::new();
        if existing.is_empty() {
            statements = format!(
                "CREATE TABLE IF NOT EXISTS {table} (id text COLLATE \"C\" PRIMARY KEY,
                   revision int8 NOT NULL, version int8 NOT NULL, object text, journal text);"
            );
        }
        for column in own_columns(collection).filter(|column| !existing.contains(&column_name(column))) {
            let (name, kind) = (column_name(column), type_name(column));
            let collation = if Class::of(column) == Class::Text { "COLLATE \"C\"" } else { "" };
            let index = format!("\"{}_{:024x}\"", self.namespace, digest(&[&table, &name]) >> 32);
            let keys = if column.array { format!("USING gin ({name})") } else { format!("({name}, id)") };
            statements += &format!(
                "ALTER TABLE {table} ADD COLUMN IF NOT EXISTS {name} {kind} {collation};
                 CREATE INDEX IF NOT EXISTS {index} ON {table} {keys} WHERE {name} IS NOT NULL;"
            );
        }
        if statements.is_empty() { Ok(()) } else { self.alter(client, &statements).await }
    }

    pub async fn remove(&self, client: &Client, collection: &Collection) -> Result<(), Failure> {
        self.alter(client, &format!("DROP TABLE IF EXISTS {};", self.table(collection))).await
    }

    /// Runs `statements` as one transaction, and one node at a time: `IF NOT EXISTS` fails in a race.
    async fn alter(&self, client: &Client, statements: &str) -> Result<(), Failure> {
        let lock = digest(&["nexxus schema", &self.namespace]) >> 65;
        let prelude = format!(
            "SELECT set_config('client_min_messages', 'warning', true), pg_advisory_xact_lock({lock});"
        );
        Ok(client.batch_execute(&(prelude + statements)).await?)
    }
}
