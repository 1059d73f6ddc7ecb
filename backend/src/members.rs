//! Which nodes are alive, by leases in the store. Partitions are shared out among them.

use std::sync::Arc;
use std::time::Duration;

use nexxus_core::NodeId;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::{Mutex, watch};

use crate::{Backend, Role};

const HEARTBEAT: Duration = Duration::from_millis(750);
const LEASE: Duration = Duration::from_secs(5);

/// A live node, as it last described itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Instance {
    /// The node.
    pub id: NodeId,
    /// The parts that it plays.
    pub roles: Vec<Role>,
    /// Totals since it started.
    pub counters: Value,
    /// Levels.
    pub gauges: Value,
}

#[derive(Default)]
pub(crate) struct Members {
    instances: watch::Sender<Vec<Instance>>,
    /// Locked across each heartbeat, so that none can land after the node has left.
    has_left: Mutex<bool>,
}

impl Backend {
    /// The live nodes by id, refreshed about once a second. While the store is away, the last known ones.
    pub fn instances(&self) -> watch::Receiver<Vec<Instance>> {
        self.members.instances.subscribe()
    }

    /// Tells the other nodes to take over this one's partitions.
    pub async fn leave(&self) {
        let leave = async {
            let mut has_left = self.members.has_left.lock().await;
            if !std::mem::replace(&mut *has_left, true) {
                // If this fails, the lease runs out by itself.
                _ = self.store.leave(&self.node).await;
            }
        };
        _ = tokio::time::timeout(HEARTBEAT, leave).await;
    }

    /// Whether this is the first of the live nodes that play `role`. For a moment two may think so.
    pub(crate) fn leads(&self, role: Role) -> bool {
        let instances = self.members.instances.borrow();
        instances
            .iter()
            .find(|instance| instance.roles.contains(&role))
            .is_none_or(|first| first.id == self.node)
    }

    pub(crate) async fn keep_lease(self: Arc<Self>) {
        let mut was_failing = false;
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            let result = self.heartbeat().await;
            if let (Err(error), false) = (&result, was_failing) {
                tracing::warn!(%error, "could not renew this node's lease");
            }
            was_failing = result.is_err();
        }
    }

    pub(crate) async fn heartbeat(&self) -> nexxus_redis_store::Result<()> {
        let has_left = self.members.has_left.lock().await;
        if *has_left {
            return Ok(());
        }
        let (counters, gauges) = (self.stats.counters(), self.stats.gauges());
        let this = Instance { id: self.node.clone(), roles: self.roles.clone(), counters, gauges };
        let info = serde_json::to_string(&this).expect("an instance always serialises");
        let members = self.store.heartbeat(&self.node, &info, LEASE).await?;
        self.members.instances.send_replace(
            members.iter().filter_map(|member| serde_json::from_str(&member.info).ok()).collect(),
        );
        Ok(())
    }
}
