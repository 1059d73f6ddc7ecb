//! The least that a server can do: take ready-made frames and write them to every socket, one call each.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};

use anyhow::Result;
use async_trait::async_trait;

use super::{Server, Until};
use crate::options::Options;
use crate::process::{Process, free_address, server_command};
use crate::row::Row;
use crate::wire::{Request, Socket, text_frame};

pub struct Floor(Process);

impl Floor {
    pub async fn start(options: &Options) -> Result<Self> {
        let address = free_address()?;
        let mut command = server_command(options.server_core, &std::env::current_exe()?);
        command.args(["--floor-port", &address.port().to_string()]);
        Process::start(command, address, "/").await.map(Self)
    }
}

#[async_trait(?Send)]
impl Server for Floor {
    fn process(&self) -> &Process {
        &self.0
    }

    async fn subscribe(&self, _: usize, _: &str) -> Result<Socket> {
        Socket::websocket(self.address(), "/").await
    }

    fn create(&self, rows: &[Row], _: Until) -> Request {
        let frames: Vec<u8> = rows.iter().flat_map(|row| text_frame(&row.whole().to_string())).collect();
        Request::new("POST", "/", "", frames)
    }
}

/// The server. It reads from one connection at a time, which is all that the fan-out works need.
pub fn serve(port: u16) -> Result<()> {
    let mut subscribers = Vec::new();
    for stream in TcpListener::bind((Ipv4Addr::LOCALHOST, port))?.incoming() {
        let stream = stream?;
        stream.set_nodelay(true)?;
        answer(stream, &mut subscribers)?;
    }
    Ok(())
}

/// Answers requests until the client hangs up or becomes a subscriber.
fn answer(stream: TcpStream, subscribers: &mut Vec<TcpStream>) -> Result<()> {
    let mut reader = BufReader::new(stream);
    let (mut line, mut frames, mut is_upgrade) = (String::new(), Vec::new(), false);
    while reader.read_line(&mut line)? > 0 {
        match line.trim_end().split_once(": ") {
            Some(("Upgrade", _)) => is_upgrade = true,
            Some(("Content-Length", length)) => frames.resize(length.parse()?, 0),
            _ if line != "\r\n" => {}
            _ if is_upgrade => {
                reader.get_mut().write_all(b"HTTP/1.1 101 Switching Protocols\r\n\r\n")?;
                subscribers.push(reader.into_inner());
                break;
            }
            _ => {
                reader.read_exact(&mut frames)?;
                subscribers.iter_mut().try_for_each(|subscriber| subscriber.write_all(&frames))?;
                reader.get_mut().write_all(b"HTTP/1.1 204 No Content\r\n\r\n")?;
            }
        }
        line.clear();
    }
    Ok(())
}
