//! Nexxus with its default settings: `nexxus serve`, or the four binaries over their services.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result};
use async_trait::async_trait;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Server, Services, Until, data_folder, secret, text_at};
use crate::checker::Order;
use crate::options::Options;
use crate::process::{Process, free_address, server_command};
use crate::row::{Mark, Row, listed};
use crate::wire::{Connection, Request, Socket, call};

pub struct Nexxus {
    /// The first takes requests, and the last holds the subscribers.
    processes: Vec<Process>,
    /// The header that signs the writer in.
    writer: String,
    reader_tokens: Vec<String>,
    _data: Option<TempDir>,
}

fn app() -> Value {
    let filterable = |kind: &str| json!({ "type": kind, "filterable": true });
    let row = json!({
        "fields": {
            "room": filterable("string"),
            "open": filterable("boolean"),
            "rank": filterable("integer"),
            "mark": { "type": "string" },
            "text": { "type": "string" },
        },
        "access": {
            "read": { "$or": [{ "open": true }, { "userId": { "$auth": "id" } }] },
            "create": "authenticated",
            "update": "owner",
        },
    });
    json!({ "id": "bench", "name": "Benchmark", "authEnabled": true, "models": { "row": row } })
}

impl Nexxus {
    pub async fn embedded(options: &Options, readers: u64) -> Result<Self> {
        let (data, key) = (data_folder(options)?, secret());
        let mut command = server_command(options.server_core, &options.bin_dir.join("nexxus"));
        command.args(["serve", "--data"]).arg(data.path());
        Self::set_up(vec![launch(command, &key).await?], Some(data), &key, readers).await
    }

    pub async fn distributed(options: &Options, services: &Services, readers: u64) -> Result<Self> {
        let (key, mut processes) = (secret(), Vec::new());
        for program in ["nexxus-api", "nexxus-writer", "nexxus-transport-manager", "nexxus-websocket"] {
            let mut command = server_command(options.server_core, &options.bin_dir.join(program));
            command.args(services.flags()).env("NEXXUS_JWT_SECRET", key.chars().rev().collect::<String>());
            processes.push(launch(command, &key).await?);
        }
        Self::set_up(processes, None, &key, readers).await
    }

    async fn set_up(processes: Vec<Process>, data: Option<TempDir>, key: &str, readers: u64) -> Result<Self> {
        let address = processes[0].address;
        call(address, "PUT", "/admin/app/bench", &bearer(key), app()).await?;
        let register = async |name: String| {
            let user = json!({ "username": name, "password": secret() });
            text_at(&call(address, "POST", "/user/register", "nxx-app-id: bench\r\n", user).await?, "/token")
        };
        let writer = bearer(&register("writer".to_owned()).await?);
        let mut reader_tokens = Vec::new();
        for index in 0..readers {
            reader_tokens.push(register(format!("reader{index}")).await?);
        }
        Ok(Self { processes, writer, reader_tokens, _data: data })
    }

    /// Leaves the data, and none of the memory that setting it up took.
    pub async fn restart(&mut self) -> Result<()> {
        for process in &mut self.processes {
            process.restart().await?;
        }
        Ok(())
    }

    /// A WebSocket with no subscription yet.
    pub async fn connect(&self, index: usize) -> Result<Socket> {
        let token = &self.reader_tokens[index % self.reader_tokens.len()];
        let mut socket = Socket::websocket(self.process().address, &format!("/ws?token={token}")).await?;
        socket.wait_for(r#""connected""#, 1).await?;
        Ok(socket)
    }

    /// The message that subscribes to `room`.
    pub fn subscription(room: &str) -> String {
        json!({ "event": "subscribe", "data": query(room) }).to_string()
    }

    /// Creates `rows`, and gives their ids in order.
    pub async fn create_for_ids(&self, connection: &mut Connection, rows: &[Row<'_>]) -> Result<Vec<String>> {
        connection.send(&self.create(rows, Until::Applied)).await?;
        let receipts = String::from_utf8_lossy(connection.body());
        let ids = receipts.split(r#""id":""#).skip(1).filter_map(|rest| rest.split('"').next());
        let mut ids: Vec<String> = ids.map(str::to_owned).collect();
        // A receipt names the id, and then holds the object.
        ids.dedup();
        Ok(ids)
    }

    /// Writes each mark into the object that its remainder picks from `ids`.
    pub fn patch(&self, ids: &[String], marks: &[u64]) -> Request {
        let id = |mark: u64| &ids[mark as usize % ids.len()];
        let patch = |mark| format!(r#"{{"op":"replace","path":["mark"],"value":["{}"]}}"#, Mark(mark));
        let request = match *marks {
            [mark] => Request::new("PATCH", &format!("/model/row/{}", id(mark)), &self.writer, patch(mark)),
            _ => self.batch(
                "/write",
                listed(marks, |out, mark| {
                    write!(
                        out,
                        r#"{{"action":"patch","model":"row","id":"{}","patches":[{}]}}"#,
                        id(mark),
                        patch(mark)
                    )
                }),
            ),
        };
        request.proved_by(r#""status":"queued""#, marks.len())
    }

    pub fn get(&self, id: &str) -> Request {
        Request::new("GET", &format!("/model/row/{id}"), &self.writer, b"").proved_by(r#""mark""#, 1)
    }

    /// A query for `room` that must find `count` objects.
    pub fn find(&self, room: &str, count: usize) -> Request {
        Request::new("POST", "/query", &self.writer, query(room).to_string()).proved_by(r#""mark""#, count)
    }

    /// The answer to a query for `room` that also has the keys of `more`.
    pub async fn query(&self, room: &str, mut more: Value) -> Result<Value> {
        (more["model"], more["filter"]) = (json!("row"), json!({ "room": room }));
        call(self.address(), "POST", "/query", &self.writer, more).await
    }

    fn batch(&self, path: &str, writes: impl std::fmt::Display) -> Request {
        Request::new("POST", path, &self.writer, format!(r#"{{"writes":[{writes}]}}"#))
    }
}

#[async_trait(?Send)]
impl Server for Nexxus {
    fn process(&self) -> &Process {
        &self.processes[self.processes.len() - 1]
    }

    fn address(&self) -> SocketAddr {
        self.processes[0].address
    }

    /// Order is promised per object only. But `nexxus serve` has one partition, so it is held to more.
    fn order(&self) -> Order {
        if self.processes.len() == 1 { Order::Total } else { Order::Free }
    }

    fn checks_access(&self) -> bool {
        true
    }

    async fn subscribe(&self, index: usize, room: &str) -> Result<Socket> {
        let mut socket = self.connect(index).await?;
        socket.ask(&Self::subscription(room), r#""done":true"#).await?;
        Ok(socket)
    }

    fn create(&self, rows: &[Row], until: Until) -> Request {
        let (wait, proof) = match until {
            Until::Accepted => ("", r#""status":"queued""#),
            Until::Applied => ("?wait=true", r#""status":"applied""#),
        };
        let request = match rows {
            [row] => Request::new(
                "POST",
                &format!("/model/row{wait}"),
                &self.writer,
                format!("{{{}}}", row.fields()),
            ),
            _ => self.batch(
                &format!("/write{wait}"),
                listed(rows, |out, row| {
                    write!(out, r#"{{"action":"create","model":"row","data":{{{}}}}}"#, row.fields())
                }),
            ),
        };
        request.proved_by(proof, rows.len())
    }

    async fn count(&self, room: &str) -> Result<u64> {
        self.query(room, json!({ "count": true, "limit": 1 })).await?["total"]
            .as_u64()
            .context("no total came")
    }
}

async fn launch(mut command: Command, admin_key: &str) -> Result<Process> {
    let address = free_address()?;
    command.args(["--port", &address.port().to_string(), "--log-level", "warn"]);
    command.env("NEXXUS_ADMIN_KEY", admin_key);
    Process::start(command, address, "/readyz").await
}

fn query(room: &str) -> Value {
    json!({ "model": "row", "filter": { "room": room } })
}

fn bearer(token: &str) -> String {
    format!("Authorization: Bearer {token}\r\n")
}
