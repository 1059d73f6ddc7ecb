//! Keeps each connection's subscriptions in step with what its caller may read.
//!
//! A change of rules, claims or session moves a subscription to another route. What waits for the old one is
//! taken back, and a snapshot of the new one follows.

use std::sync::Arc;
use std::time::Duration;

use nexxus_backend::auth::Caller;
use nexxus_core::message::AccessChange;
use nexxus_core::{AppId, Code, ConnectionId, Result};
use tokio::sync::broadcast::Receiver;

use super::Hub;
use super::board::Board;
use super::outbox::Close;
use super::request::Wish;
use super::route::Spec;
use super::subscription::gone;

const RETRY: Duration = Duration::from_millis(500);

impl Hub {
    pub(super) async fn watch_access(
        self: Arc<Self>,
        mut sessions: Receiver<AccessChange>,
        mut apps: Receiver<AppId>,
    ) {
        loop {
            // A receiver that fell behind does not know whom it missed, so everyone is checked.
            let (app, subject) = tokio::select! {
                change = sessions.recv() => match change {
                    Ok(AccessChange::User(app, user)) => (Some(app), Some(user.to_string())),
                    Ok(AccessChange::Device(app, device)) => (Some(app), Some(device.to_string())),
                    Ok(AccessChange::Key(app, key)) => (Some(app), Some(key)),
                    Err(_) => (None, None),
                },
                app = apps.recv() => (app.ok(), None),
            };
            let mut board = self.board.lock();
            let ids = match (&app, subject) {
                (Some(app), Some(subject)) => board.connections_of(app, &subject),
                _ => (board.clients.iter())
                    .filter(|(_, client)| app.as_ref().is_none_or(|app| app == client.caller.app.id()))
                    .map(|(id, _)| id.clone())
                    .collect(),
            };
            ids.iter().for_each(|id| self.recheck_after(&mut board, id, Duration::ZERO));
        }
    }

    /// Has the caller looked up again after `delay`, unless that is already due.
    pub(super) fn recheck_after(self: &Arc<Self>, board: &mut Board, id: &ConnectionId, delay: Duration) {
        let Some(client) = board.clients.get_mut(id).filter(|client| !client.is_recheck_due) else { return };
        client.is_recheck_due = true;
        let (hub, id) = (self.clone(), id.clone());
        self.backend.spawn(async move {
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            _ = Box::pin(hub.recheck(&id)).await;
        });
    }

    /// Plans `wish` for the connection's caller, and gives that caller too.
    pub(super) async fn plan(
        self: &Arc<Self>,
        id: &ConnectionId,
        wish: &Wish,
    ) -> Result<(Arc<Caller>, Spec)> {
        let (catalog, limits) = (&self.backend.catalog, &self.backend.limits);
        let mut caller = self.caller(id)?;
        let mut spec = wish.plan(&caller, limits);
        // A refusal may only mean that this node has not heard of a new definition yet.
        let latest = match spec {
            Ok(_) => catalog.last_known(caller.app.id()),
            Err(_) => Box::pin(catalog.fresh(caller.app.id())).await.ok(),
        };
        if latest.is_some_and(|latest| !Arc::ptr_eq(&latest, &caller.app)) {
            Box::pin(self.recheck(id)).await?;
            caller = self.caller(id)?;
            spec = wish.plan(&caller, limits);
        }
        Ok((caller, spec?))
    }

    pub(super) fn caller(&self, id: &ConnectionId) -> Result<Arc<Caller>> {
        Ok(self.board.lock().clients.get(id).ok_or_else(gone)?.caller.clone())
    }

    /// Looks the caller up again and acts on what has changed. While a service is away, it fails and recurs.
    async fn recheck(self: &Arc<Self>, id: &ConnectionId) -> Result<()> {
        let Some(lock) = self.board.lock().clients.get(id).map(|client| client.rechecking.clone()) else {
            return Ok(());
        };
        let (_rechecking, _permit) = (lock.lock().await, self.rechecks.acquire().await);
        let (earlier, outbox) = {
            let mut board = self.board.lock();
            let Some(client) = board.clients.get_mut(id) else { return Ok(()) };
            client.is_recheck_due = false;
            (client.caller.clone(), client.outbox.clone())
        };
        match self.backend.auth.recheck(&earlier).await {
            Err(error) if Close::after(&error) == Close::OVERLOADED => {
                self.recheck_after(&mut self.board.lock(), id, RETRY.mul_f32(1.0 + fastrand::f32()));
                return Err(error);
            }
            Ok(caller) if Arc::ptr_eq(&caller.app, &earlier.app) && caller.identity == earlier.identity => {}
            Ok(caller) => self.replan(id, Arc::new(caller)),
            Err(_) => outbox.close(Close::UNAUTHORIZED),
        }
        Ok(())
    }

    fn replan(self: &Arc<Self>, id: &ConnectionId, caller: Arc<Caller>) {
        let wishes: Vec<(Arc<str>, Arc<Wish>)> = {
            let mut board = self.board.lock();
            let Some(client) = board.clients.get_mut(id) else { return };
            client.caller = caller.clone();
            client.subscriptions.iter().map(|(channel, one)| (channel.clone(), one.wish.clone())).collect()
        };
        for (channel, wish) in wishes {
            let spec =
                wish.plan(&caller, &self.backend.limits).and_then(|spec| match spec.channel == channel {
                    true => Ok(spec),
                    false => Err(Code::InvalidQuery.error("a field of this query has changed its type")),
                });
            let mut board = self.board.lock();
            let Some(client) = board.clients.get(id) else { return };
            let is_outdated = client.subscriptions.get(&channel).is_some_and(|subscription| {
                Arc::ptr_eq(&subscription.wish, &wish)
                    && !spec.as_ref().is_ok_and(|spec| spec.id == subscription.route)
            });
            if is_outdated {
                client.outbox.recall(&channel);
                match spec {
                    Ok(spec) => self.attach(&mut board, id, spec, wish, None, None),
                    Err(error) => self.end(&mut board, id, &channel, error),
                }
            }
        }
    }
}
