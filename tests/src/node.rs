//! One server process.

use std::ops::Deref;
use std::sync::Arc;

use crate::{Client, Process};

/// Which program a node runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// `nexxus serve`, which plays every role.
    Serve,
    /// `nexxus-api`.
    Api,
    /// `nexxus-writer`.
    Writer,
    /// `nexxus-transport-manager`.
    TransportManager,
    /// `nexxus-websocket`.
    WebSocket,
    /// `nexxus-mqtt`.
    Mqtt,
}

impl Role {
    /// The four that make a cluster.
    pub const SINGLE: [Self; 4] = [Self::Api, Self::Writer, Self::TransportManager, Self::WebSocket];

    /// The name of its binary.
    pub fn program(self) -> &'static str {
        match self {
            Self::Serve => "nexxus",
            Self::Api => "nexxus-api",
            Self::Writer => "nexxus-writer",
            Self::TransportManager => "nexxus-transport-manager",
            Self::WebSocket => "nexxus-websocket",
            Self::Mqtt => "nexxus-mqtt",
        }
    }
}

/// A process of a deployment. It has the methods of [`Process`] too.
#[derive(Clone)]
pub struct Node {
    /// What it runs.
    pub role: Role,
    /// Where it listens, such as `http://127.0.0.1:40000`.
    pub url: String,
    pub(crate) process: Arc<Process>,
}

impl Node {
    pub(crate) fn serves(&self, role: Role) -> bool {
        (self.role == role || self.role == Role::Serve) && self.status().is_none()
    }

    /// The sum of a metric's series on this node, as `admin` reads it.
    pub async fn metric(&self, admin: &Client, name: &str) -> f64 {
        let reply = admin.via(self).request("GET", "/metrics").await;
        assert_eq!(reply.status, 200, "{reply}");
        let series = reply.text.lines().filter(|line| line.split([' ', '{']).next() == Some(name));
        let values = series.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
        values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("there is no metric {name}"))
    }
}

impl Deref for Node {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}
