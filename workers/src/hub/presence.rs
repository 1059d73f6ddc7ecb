//! Keeps the store's record of which devices are connected here. The API and rejections find them by it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use nexxus_core::ConnectionId;
use nexxus_redis_store::Presence;
use tokio::sync::mpsc;

use super::Hub;
use super::board::Client;

const PRESENCE_TTL: Duration = Duration::from_secs(30);
const RENEW_EVERY: Duration = Duration::from_secs(10);
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// A device may connect while the store is away; the next renewal then records it.
const ARRIVAL_WAIT: Duration = Duration::from_secs(1);
const CALL_PRESENCES_MAX: usize = 1_000;
/// Departures past this many are left to expire.
pub(super) const DEPARTURES_MAX: usize = 100_000;

impl Hub {
    pub(super) fn presence(&self, id: &ConnectionId, client: &Client) -> Option<Presence> {
        let (app, device) = (client.caller.app.id().clone(), client.caller.identity.device_id.clone()?);
        Some(Presence { app, device, connection: id.clone(), node: self.backend.node.clone() })
    }

    pub(super) async fn arrive(&self, presence: Presence) {
        _ = tokio::time::timeout(ARRIVAL_WAIT, self.backend.store.add_presence(&[presence], PRESENCE_TTL))
            .await;
    }

    /// One task renews and removes, so that a renewal cannot bring back a connection that has left.
    pub(super) async fn keep_presence(self: Arc<Self>, mut departures: mpsc::Receiver<Presence>) {
        let (mut checks, mut renewed_at, mut departed) =
            (tokio::time::interval(CHECK_EVERY), Instant::now(), Vec::new());
        checks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = departures.recv_many(&mut departed, CALL_PRESENCES_MAX) => {
                    _ = self.backend.store.remove_presence(&departed).await;
                    departed.clear();
                }
                _ = checks.tick() => {
                    if (renewed_at.elapsed() > RENEW_EVERY || self.is_forgotten().await) && self.renew().await.is_ok() {
                        renewed_at = Instant::now();
                    }
                }
            }
        }
    }

    /// Whether the store has lost the oldest connection, and so probably the others.
    async fn is_forgotten(&self) -> bool {
        let oldest = self.board.lock().clients.iter().find_map(|(id, client)| self.presence(id, client));
        let Some(oldest) = oldest else { return false };
        self.backend
            .store
            .presence(&oldest.app, &oldest.device)
            .await
            .is_ok_and(|known| !known.contains(&oldest))
    }

    async fn renew(&self) -> nexxus_redis_store::Result<()> {
        let mut after = ConnectionId::from("");
        loop {
            let page: Vec<Presence> = (self.board.lock().after(&after))
                .filter_map(|(id, client)| self.presence(id, client))
                .take(CALL_PRESENCES_MAX)
                .collect();
            let Some(last) = page.last() else { return Ok(()) };
            self.backend.store.add_presence(&page, PRESENCE_TTL).await?;
            after = last.connection.clone();
        }
    }
}
