//! The programs that a node can be, and what each of them does.

use nexxus_backend::Role;

/// Which roles a process plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Program {
    /// Every role on one port. Its command line is that of `nexxus`: `serve` and the client subcommands.
    Serve,
    /// The REST API and the console.
    Api,
    /// Applies queued writes to the database.
    Writer,
    /// Matches changes to subscriptions.
    TransportManager,
    /// Holds WebSocket and SSE connections.
    WebSocket,
    /// Holds MQTT connections.
    Mqtt,
}

impl Program {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Serve => "nexxus",
            Self::Api => "nexxus-api",
            Self::Writer => "nexxus-writer",
            Self::TransportManager => "nexxus-transport-manager",
            Self::WebSocket => "nexxus-websocket",
            Self::Mqtt => "nexxus-mqtt",
        }
    }

    pub(crate) fn about(self) -> &'static str {
        match self {
            Self::Serve => "Run every role in one process, on one port",
            Self::Api => "The REST API of a Nexxus cluster: validates writes and queues them",
            Self::Writer => "A writer of a Nexxus cluster: applies queued writes to the database",
            Self::TransportManager => {
                "A transport manager of a Nexxus cluster: matches changes to subscriptions"
            }
            Self::WebSocket => "A WebSocket worker of a Nexxus cluster: holds WebSocket and SSE connections",
            Self::Mqtt => "An MQTT worker of a Nexxus cluster: holds MQTT connections",
        }
    }

    pub(crate) fn roles(self) -> &'static [Role] {
        match self {
            Self::Serve => &[Role::Api, Role::Writer, Role::TransportManager, Role::Transport],
            Self::Api => &[Role::Api],
            Self::Writer => &[Role::Writer],
            Self::TransportManager => &[Role::TransportManager],
            Self::WebSocket | Self::Mqtt => &[Role::Transport],
        }
    }

    pub(crate) fn plays(self, role: Role) -> bool {
        self.roles().contains(&role)
    }

    /// Whether clients talk to it. If so it needs the secrets, and its port is not private.
    pub(crate) fn serves_callers(self) -> bool {
        self.plays(Role::Api) || self.plays(Role::Transport)
    }

    /// Where it speaks MQTT, if `given` is the setting.
    pub(crate) fn mqtt_port(self, given: Option<u16>) -> Option<u16> {
        match self {
            Self::Serve => given,
            Self::Mqtt => given.or(Some(1883)),
            _ => None,
        }
    }

    /// Workers take any free port, so that several can share a machine without settings.
    pub(crate) fn default_port(self) -> u16 {
        match self {
            Self::Serve | Self::WebSocket => 8080,
            Self::Api => 8000,
            Self::Writer | Self::TransportManager | Self::Mqtt => 0,
        }
    }
}
