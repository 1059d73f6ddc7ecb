//! PocketBase, with the same filter and read rule as Nexxus. It has no request log, and no index but that of its ids.

use std::net::SocketAddr;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use serde_json::{Value, json};
use tempfile::TempDir;
use url::form_urlencoded::byte_serialize;

use super::{Server, Until, data_folder, secret, text_at};
use crate::checker::Order;
use crate::options::Options;
use crate::process::{Process, free_address, server_command};
use crate::row::{Row, listed};
use crate::wire::{Request, Socket, call};

const RECORDS: &str = "/api/collections/row/records";
const ADMIN: &str = "admin@example.com";
const READ_RULE: &str = "open = true || userId = @request.auth.id";

pub struct PocketBase {
    process: Process,
    writer: User,
    readers: Vec<User>,
    _data: TempDir,
}

struct User {
    id: String,
    header: String,
}

impl PocketBase {
    pub async fn start(options: &Options, reader_count: u64) -> Result<Self> {
        let (data, address, password) = (data_folder(options)?, free_address()?, secret());
        let command = |arguments: &[&str]| {
            let mut command =
                server_command(options.server_core, &options.cache.join("pocketbase/bin/pocketbase"));
            command.args(arguments).arg("--automigrate=false").arg("--dir").arg(data.path().join("pb_data"));
            command
        };
        let status = command(&["superuser", "upsert", ADMIN, &password]).stdout(Stdio::null()).status()?;
        ensure!(status.success(), "PocketBase could not make its superuser");
        let serve = command(&["serve", "--http", &address.to_string()]);
        let process = Process::start(serve, address, "/api/health").await?;

        let admin = sign_in(address, "_superusers", ADMIN, &password).await?.header;
        configure(address, &admin).await?;
        let register = async |name: String| {
            let email = format!("{name}@example.com");
            let user = json!({ "email": email, "password": password, "passwordConfirm": password });
            call(address, "POST", "/api/collections/users/records", &admin, user).await?;
            sign_in(address, "users", &email, &password).await
        };
        let (writer, mut readers) = (register("writer".to_owned()).await?, Vec::new());
        for index in 0..reader_count {
            readers.push(register(format!("reader{index}")).await?);
        }
        Ok(Self { process, writer, readers, _data: data })
    }
}

async fn configure(address: SocketAddr, admin: &str) -> Result<()> {
    let batch = json!({ "enabled": true, "maxRequests": 1000, "timeout": 120 });
    call(address, "PATCH", "/api/settings", admin, json!({ "batch": batch, "logs": { "maxDays": 0 } }))
        .await?;

    // Signing in is not measured, so it may as well be quick.
    let mut fields =
        call(address, "GET", "/api/collections/users", admin, Value::Null).await?["fields"].take();
    let passwords = fields.as_array_mut().into_iter().flatten().filter(|field| field["type"] == "password");
    passwords.for_each(|field| field["cost"] = json!(4));
    let users = json!({ "fields": fields, "authAlert": { "enabled": false } });
    call(address, "PATCH", "/api/collections/users", admin, users).await?;

    let field = |name: &str, kind: &str| json!({ "name": name, "type": kind });
    let row = json!({
        "name": "row",
        "type": "base",
        "listRule": READ_RULE,
        "viewRule": READ_RULE,
        "createRule": "@request.auth.id != ''",
        "fields": [
            field("room", "text"), field("open", "bool"), field("rank", "number"),
            field("mark", "text"), field("text", "text"), field("userId", "text"),
            { "name": "createdAt", "type": "autodate", "onCreate": true },
            { "name": "updatedAt", "type": "autodate", "onCreate": true, "onUpdate": true },
        ],
    });
    call(address, "POST", "/api/collections", admin, row).await.map(drop)
}

async fn sign_in(address: SocketAddr, collection: &str, email: &str, password: &str) -> Result<User> {
    let path = format!("/api/collections/{collection}/auth-with-password");
    let session =
        call(address, "POST", &path, "", json!({ "identity": email, "password": password })).await?;
    let header = format!("Authorization: {}\r\n", text_at(&session, "/token")?);
    Ok(User { id: text_at(&session, "/record/id")?, header })
}

#[async_trait(?Send)]
impl Server for PocketBase {
    fn process(&self) -> &Process {
        &self.process
    }

    /// It hands each push to a goroutine of its own, so those of one batch overtake each other.
    fn order(&self) -> Order {
        Order::Free
    }

    fn checks_access(&self) -> bool {
        true
    }

    async fn subscribe(&self, index: usize, room: &str) -> Result<Socket> {
        let mut socket = Socket::events(self.address(), "/api/realtime").await?;
        let greeting = socket.wait_for("clientId", 1).await?;
        let greeting: Value = serde_json::from_str(greeting.split_once("data:").unwrap_or_default().1)?;
        let filter = json!({ "query": { "filter": format!("room='{room}'") } }).to_string();
        let topic = format!("row/*?options={}", encoded(&filter));
        let subscription = json!({ "clientId": greeting["clientId"], "subscriptions": [topic] });
        let reader = &self.readers[index % self.readers.len()];
        call(self.address(), "POST", "/api/realtime", &reader.header, subscription).await?;
        Ok(socket)
    }

    fn create(&self, rows: &[Row], _: Until) -> Request {
        let User { id, header } = &self.writer;
        let record = |row: Row| format!(r#"{{"userId":"{id}",{}}}"#, row.fields());
        let request = match rows {
            [row] => Request::new("POST", RECORDS, header, record(*row)),
            _ => {
                let requests = listed(rows, |out, row| {
                    write!(out, r#"{{"method":"POST","url":"{RECORDS}","body":{}}}"#, record(row))
                });
                Request::new("POST", "/api/batch", header, format!(r#"{{"requests":[{requests}]}}"#))
            }
        };
        request.proved_by(r#""collectionName""#, rows.len())
    }

    async fn count(&self, room: &str) -> Result<u64> {
        let path = format!("{RECORDS}?perPage=1&filter={}", encoded(&format!("room='{room}'")));
        let page = call(self.address(), "GET", &path, &self.writer.header, Value::Null).await?;
        page["totalItems"].as_u64().context("no total came")
    }
}

fn encoded(text: &str) -> String {
    byte_serialize(text.as_bytes()).collect()
}
