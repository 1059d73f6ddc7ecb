//! The transports that have ports of their own: MQTT and the user's.

use std::sync::Arc;

use nexxus_workers::{Extensions, Hub};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::listener;

/// Starts accepting clients. A task ends only if its transport fails, and gives the cause.
pub(crate) fn start(hub: &Arc<Hub>, extensions: &Extensions, mqtt: Option<TcpListener>) -> JoinSet<String> {
    let mut tasks = JoinSet::new();
    for transport in &extensions.transports {
        tasks.spawn(hub.clone().serve_transport(transport.clone()));
    }
    if let Some(port) = mqtt {
        let hub = hub.clone();
        tasks.spawn(async move {
            loop {
                let (stream, _) = listener::accept(&port).await;
                tokio::spawn(nexxus_workers::serve_mqtt(hub.clone(), stream));
            }
        });
    }
    tasks
}
