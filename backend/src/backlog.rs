//! What waits in the whole namespace. The console and Prometheus both read it.

use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::timeout;

use crate::{Backend, Role, queues};

/// It is wanted most while a service hangs.
const SERVICE_TIMEOUT: Duration = Duration::from_secs(3);

/// What waits. A count is `None` while its service is away.
pub struct Backlog {
    /// The messages in all the partitions of each stage, each a batch.
    pub depths: [(Role, Option<u64>); 2],
    /// The dead letters.
    pub dead_letters: Option<u64>,
}

impl Backend {
    /// Asks the queue and the database what waits.
    pub async fn backlog(&self) -> Backlog {
        let depth = async |stage| {
            let names: Vec<_> = (0..self.partitions).map(|partition| queues::of(stage, partition)).collect();
            let depths =
                timeout(SERVICE_TIMEOUT, try_join_all(names.iter().map(|name| self.queue.depth(name))));
            (stage, depths.await.ok().and_then(Result::ok).map(|depths| depths.iter().sum()))
        };
        let (writer, manager, dead_letters) = tokio::join!(
            depth(Role::Writer),
            depth(Role::TransportManager),
            timeout(SERVICE_TIMEOUT, self.dead_letters.count())
        );
        Backlog { depths: [writer, manager], dead_letters: dead_letters.ok().and_then(Result::ok) }
    }
}
