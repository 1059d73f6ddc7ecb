//! Starting, moving and ending one connection's subscriptions.

use std::sync::Arc;
use std::time::Duration;

use nexxus_core::{Code, ConnectionId, Error, Result, Sort, frame};
use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::Hub;
use super::board::Board;
use super::chunk::Chunk;
use super::outbox::Outbox;
use super::request::{self, Have, Wish};
use super::route::{Phase, RouteId, Spec, Subscriber};

/// How long `subscribed` waits for the first read, which may still refuse the subscription.
const REPLY_WAIT: Duration = Duration::from_secs(5);

pub(super) struct Subscription {
    pub wish: Arc<Wish>,
    pub route: RouteId,
    pub has_snapshots: bool,
    /// Changes whenever work under way for the subscription must stop.
    pub serial: u64,
    /// For the first snapshot only.
    pub have: Option<Have>,
    /// The request's `ref`, until the first snapshot is through.
    pub reference: Option<Value>,
    /// There while the request has no answer yet.
    pub reply: Option<oneshot::Sender<Result<()>>>,
}

impl Subscription {
    /// Sends `subscribed` unless it has gone already, and says whether it had not.
    pub fn confirm(&mut self, outbox: &Arc<Outbox>, channel: &str) -> bool {
        let Some(reply) = self.reply.take() else { return false };
        outbox.push(&[Chunk::plain("subscribed", json!({ "channel": channel }), self.reference.as_ref())]);
        _ = reply.send(Ok(()));
        true
    }
}

impl Hub {
    /// Subscribes, and sends `subscribed`. A refusal is left to the caller to pass on.
    pub(super) async fn subscribe(
        self: &Arc<Self>,
        id: &ConnectionId,
        request: Value,
        reference: Option<Value>,
    ) -> Result<Arc<str>> {
        let (wish, mut extras) = request::parse(request)?;
        let (wish, limits) = (Arc::new(wish), &self.backend.limits);
        let (sender, mut reply) = oneshot::channel();
        let (channel, patience) = loop {
            let (caller, spec) = self.plan(id, &wish).await?;
            if extras.have.is_some() {
                wish.needs_snapshots(&spec, "have")?;
            }
            if wish.has_snapshots(&spec) {
                let sort = spec.window.as_ref().map_or_else(Sort::default, |(sort, _)| sort.clone());
                spec.model.check_searchable(&spec.filter, &sort)?;
            }

            let mut board = self.board.lock();
            let client = board.clients.get_mut(id).ok_or_else(gone)?;
            if !Arc::ptr_eq(&client.caller, &caller) {
                continue;
            }
            let channel = spec.channel.clone();
            if let Some(earlier) = client.subscriptions.get_mut(&channel) {
                earlier.confirm(&client.outbox, &channel);
            } else if client.subscriptions.len() >= limits.max_subscriptions {
                let message = format!("a connection has at most {} subscriptions", limits.max_subscriptions);
                return Err(Code::LimitExceeded.error(message).past("max-subscriptions"));
            }
            // Behind a snapshot that is paced to a slow reader, the first read may be far off.
            let is_held_up = wish.has_snapshots(&spec) && client.line.is_some();
            let have = extras.have.take().filter(|_| extras.generation == Some(spec.generation()));
            self.attach(&mut board, id, spec, wish, have, Some((sender, reference)));
            break (channel, if is_held_up { Duration::ZERO } else { REPLY_WAIT });
        };

        if !patience.is_zero()
            && let Ok(answer) = tokio::time::timeout(patience, &mut reply).await
        {
            return answer.unwrap_or_else(|_| Err(gone())).map(|()| channel);
        }
        if let Some(client) = self.board.lock().clients.get_mut(id)
            && let Some(subscription) = client.subscriptions.get_mut(&channel)
        {
            subscription.confirm(&client.outbox, &channel);
        }
        reply.try_recv().unwrap_or_else(|_| Err(gone())).map(|()| channel)
    }

    /// Ends the subscription if there is one, and sends `unsubscribed` either way.
    pub(super) fn unsubscribe(
        &self,
        id: &ConnectionId,
        channel: &str,
        reference: Option<&Value>,
    ) -> Result<()> {
        let mut board = self.board.lock();
        let outbox = board.clients.get(id).ok_or_else(gone)?.outbox.clone();
        if let Some(mut subscription) = self.detach(&mut board, id, channel) {
            subscription.confirm(&outbox, channel);
        }
        outbox.push(&[Chunk::plain("unsubscribed", json!({ "channel": channel }), reference)]);
        Ok(())
    }

    /// Ends a subscription that cannot go on, and tells the client why.
    pub(super) fn end(&self, board: &mut Board, id: &ConnectionId, channel: &Arc<str>, error: Error) {
        let Some(subscription) = self.detach(board, id, channel) else { return };
        if let Some(reply) = subscription.reply {
            _ = reply.send(Err(error));
        } else {
            let reference = subscription.reference.as_ref();
            board.clients[id]
                .outbox
                .push(&[Chunk::single(None, |out| frame::ended(out, channel, &error, reference))]);
        }
    }

    /// Puts the connection on the route of `spec`, in place of any that it has for the channel, and starts it afresh.
    ///
    /// Without a `request` to answer, the subscription keeps the one that it may still have.
    pub(super) fn attach(
        self: &Arc<Self>,
        board: &mut Board,
        id: &ConnectionId,
        spec: Spec,
        wish: Arc<Wish>,
        have: Option<Have>,
        request: Option<(oneshot::Sender<Result<()>>, Option<Value>)>,
    ) {
        let (serial, has_snapshots) = (board.next_serial(), wish.has_snapshots(&spec));
        let Some(outbox) = board.clients.get(id).map(|client| client.outbox.clone()) else { return };
        let route = self.route(board, spec);
        route.subscribers.insert(id.clone(), Subscriber { outbox, phase: Phase::Waiting });
        let (route, channel) = (route.spec.id, route.spec.channel.clone());

        let client = board.clients.get_mut(id).expect("it was there just now");
        let mut earlier = client.subscriptions.remove(&channel);
        let inherited =
            earlier.as_mut().and_then(|earlier| Some((earlier.reply.take()?, earlier.reference.take())));
        let (reply, reference) = request.or(inherited).unzip();
        let subscription =
            Subscription { wish, route, has_snapshots, serial, have, reference: reference.flatten(), reply };
        client.subscriptions.insert(channel.clone(), Box::new(subscription));
        match earlier {
            Some(earlier) if earlier.route != route => leave(board, id, earlier.route),
            Some(_) => {}
            None => self.backend.stats.subscriptions.add(1),
        }

        if has_snapshots {
            self.line_up(board, id, &channel);
        } else if board.is_registered(&board.routes[&route]) {
            go_live(board, id, &channel, serial);
        } else {
            let (hub, id) = (self.clone(), id.clone());
            self.backend.spawn(async move {
                hub.registered(route).await;
                go_live(&mut hub.board.lock(), &id, &channel, serial);
            });
        }
    }

    pub(super) fn detach(
        &self,
        board: &mut Board,
        id: &ConnectionId,
        channel: &str,
    ) -> Option<Box<Subscription>> {
        let subscription = board.clients.get_mut(id)?.subscriptions.remove(channel)?;
        leave(board, id, subscription.route);
        self.backend.stats.subscriptions.sub(1);
        Some(subscription)
    }
}

/// Opens a channel that gets no snapshots. If the client already believed it open, it has missed something.
fn go_live(board: &mut Board, id: &ConnectionId, channel: &str, serial: u64) {
    let subscription = board.clients.get_mut(id).and_then(|client| client.subscriptions.get_mut(channel));
    let Some(subscription) = subscription.filter(|subscription| subscription.serial == serial) else {
        return;
    };
    let route = board.routes.get_mut(&subscription.route).expect("a subscription has a route");
    let subscriber = route.subscribers.get_mut(id).expect("a route knows its subscribers");
    if !subscription.confirm(&subscriber.outbox, channel) {
        subscriber.outbox.push(&[route.spec.gap()]);
    }
    (subscriber.phase, subscription.reference) = (Phase::Live, None);
}

fn leave(board: &mut Board, id: &ConnectionId, route: RouteId) {
    let subscribers = &mut board.routes.get_mut(&route).expect("a subscription has a route").subscribers;
    subscribers.remove(id);
    if subscribers.is_empty() {
        board.drop_route(route);
    } else if subscribers.capacity() > 16.max(8 * subscribers.len()) {
        // Every change walks the whole table.
        subscribers.shrink_to_fit();
    }
}

pub(super) fn gone() -> Error {
    Code::Conflict.error("the connection has closed")
}
