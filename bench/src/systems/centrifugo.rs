//! Centrifugo, broadcasting to anonymous subscribers from its in-memory engine, with no history.

use anyhow::Result;
use async_trait::async_trait;
use serde_json::json;
use tempfile::TempDir;

use super::{Server, Until, data_folder, secret};
use crate::options::Options;
use crate::process::{Process, free_address, server_command};
use crate::row::{Row, listed};
use crate::wire::{Request, Socket};

pub struct Centrifugo {
    process: Process,
    key_header: String,
    _data: TempDir,
}

impl Centrifugo {
    pub async fn start(options: &Options) -> Result<Self> {
        let (data, address, key) = (data_folder(options)?, free_address()?, secret());
        let config = json!({
            "http_server": { "address": address.ip(), "port": address.port() },
            "http_api": { "key": key },
            "usage_stats": { "disabled": true },
            "health": { "enabled": true },
            "log": { "level": "error" },
            "client": { "allow_anonymous_connect_without_token": true },
            "channel": {
                "without_namespace": { "allow_subscribe_for_client": true, "allow_subscribe_for_anonymous": true },
            },
        });
        let file = data.path().join("config.json");
        std::fs::write(&file, config.to_string())?;
        let mut command = server_command(options.server_core, &options.cache.join("centrifugo/centrifugo"));
        command.arg("--config").arg(file);
        let process = Process::start(command, address, "/health").await?;
        Ok(Self { process, key_header: format!("X-API-Key: {key}\r\n"), _data: data })
    }
}

#[async_trait(?Send)]
impl Server for Centrifugo {
    fn process(&self) -> &Process {
        &self.process
    }

    async fn subscribe(&self, _: usize, room: &str) -> Result<Socket> {
        let socket = Socket::websocket(self.address(), "/connection/websocket").await?;
        let mut socket = socket.with_heartbeat("{}", "{}");
        socket.ask(r#"{"id":1,"connect":{}}"#, r#""id":1"#).await?;
        socket.ask(&format!(r#"{{"id":2,"subscribe":{{"channel":"{room}"}}}}"#), r#""id":2"#).await?;
        Ok(socket)
    }

    fn create(&self, rows: &[Row], _: Until) -> Request {
        let publish = |row: Row| format!(r#"{{"channel":"{}","data":{}}}"#, row.room, row.whole());
        if let [row] = rows {
            return Request::new("POST", "/api/publish", &self.key_header, publish(*row))
                .proved_by("result", 1);
        }
        let commands = listed(rows, |out, row| write!(out, r#"{{"publish":{}}}"#, publish(row)));
        let body = format!(r#"{{"commands":[{commands}]}}"#);
        Request::new("POST", "/api/batch", &self.key_header, body).proved_by("publish", rows.len())
    }
}
