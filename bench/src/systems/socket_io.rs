//! Socket.IO over WebSocket only, broadcasting to a room. The server is `bench/socket-io.cjs`.

use std::path::Path;

use anyhow::Result;
use async_trait::async_trait;

use super::{Server, Until};
use crate::options::Options;
use crate::process::{Process, free_address, server_command};
use crate::row::{Row, listed};
use crate::wire::{Request, Socket};

pub struct SocketIo(Process);

impl SocketIo {
    pub async fn start(options: &Options) -> Result<Self> {
        let address = free_address()?;
        let mut command = server_command(options.server_core, Path::new("node"));
        command.arg(options.root.join("bench/socket-io.cjs")).arg(address.port().to_string());
        command.env("NODE_PATH", options.cache.join("socket.io/node_modules")).env("NODE_ENV", "production");
        Process::start(command, address, "/").await.map(Self)
    }
}

#[async_trait(?Send)]
impl Server for SocketIo {
    fn process(&self) -> &Process {
        &self.0
    }

    async fn subscribe(&self, _: usize, room: &str) -> Result<Socket> {
        let socket = Socket::websocket(self.address(), "/socket.io/?EIO=4&transport=websocket").await?;
        let mut socket = socket.with_heartbeat("2", "3");
        socket.wait_for("0{", 1).await?;
        socket.ask("40", "40{").await?;
        socket.ask(&format!(r#"421["join","{room}"]"#), "431[").await?;
        Ok(socket)
    }

    fn create(&self, rows: &[Row], _: Until) -> Request {
        let rows = listed(rows, |out, row| write!(out, "{}", row.whole()));
        Request::new("POST", "/", "", format!("[{rows}]")).proved_by("sent", 1)
    }
}
