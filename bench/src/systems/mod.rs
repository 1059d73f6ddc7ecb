//! The servers under test, each behind the same few operations.

mod centrifugo;
pub mod floor;
mod nexxus;
mod pocketbase;
mod services;
mod socket_io;

use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use async_trait::async_trait;
use serde_json::Value;
use tempfile::TempDir;

pub use self::nexxus::Nexxus;
pub use self::services::Services;
use crate::checker::Order;
use crate::options::Options;
use crate::process::Process;
use crate::row::Row;
use crate::wire::{Request, Socket};

/// The signed-in users that subscribers are spread over.
pub const USERS: u64 = 100;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum System {
    Nexxus,
    Centrifugo,
    #[value(name = "socket.io")]
    SocketIo,
    #[value(name = "pocketbase")]
    PocketBase,
    Floor,
}

/// How long the answer to a write waits, where a system offers the choice.
#[derive(Clone, Copy)]
pub enum Until {
    Accepted,
    Applied,
}

#[async_trait(?Send)]
pub trait Server {
    /// The process that holds the subscribers, whose CPU time and memory are measured.
    fn process(&self) -> &Process;

    /// Where writes go.
    fn address(&self) -> SocketAddr {
        self.process().address
    }

    /// The order in which the objects of one request reach a subscriber.
    fn order(&self) -> Order {
        Order::Total
    }

    /// Whether it has a read rule that hides an object which is not `open`.
    fn checks_access(&self) -> bool {
        false
    }

    /// Connects subscriber number `index`, and returns once it will get what is written to `room`.
    async fn subscribe(&self, index: usize, room: &str) -> Result<Socket>;

    fn create(&self, rows: &[Row], until: Until) -> Request;

    /// How many objects are stored in `room`.
    async fn count(&self, _room: &str) -> Result<u64> {
        bail!("this system stores nothing")
    }
}

impl System {
    pub fn name(self) -> &'static str {
        match self {
            Self::Nexxus => "Nexxus",
            Self::Centrifugo => "Centrifugo",
            Self::SocketIo => "Socket.IO",
            Self::PocketBase => "PocketBase",
            Self::Floor => "Floor",
        }
    }

    /// A fresh server. If it has users, it gets a writer and this many readers.
    pub async fn start(self, options: &Options, readers: u64) -> Result<Box<dyn Server>> {
        Ok(match self {
            Self::Nexxus => Box::new(Nexxus::embedded(options, readers).await?),
            Self::Centrifugo => Box::new(centrifugo::Centrifugo::start(options).await?),
            Self::SocketIo => Box::new(socket_io::SocketIo::start(options).await?),
            Self::PocketBase => Box::new(pocketbase::PocketBase::start(options, readers).await?),
            Self::Floor => Box::new(floor::Floor::start(options).await?),
        })
    }
}

/// In the cache rather than in `/tmp`, which may be memory, where a sync costs nothing.
fn data_folder(options: &Options) -> Result<TempDir> {
    TempDir::with_prefix_in("data-", &options.cache).context("making a data folder")
}

/// The servers listen on loopback only, but other users of the machine can reach that.
fn secret() -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(40).collect()
}

fn text_at(answer: &Value, pointer: &str) -> Result<String> {
    let text = answer.pointer(pointer).and_then(Value::as_str);
    text.map(str::to_owned).with_context(|| format!("{answer} has no {pointer}"))
}
