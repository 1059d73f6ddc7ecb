//! One channel of a connection: its frames in order, and the view that they make.

use crate::connection::Connection;
use crate::view::{Phase, View};
use crate::{Objects, Socket, Value, brief, json, text};

/// A subscription. Its view is always up to date; its frames wait to be taken in order, but for
/// changes that its snapshot already held.
pub struct Subscription {
    /// The connection that it is on.
    pub socket: Socket,
    /// Its channel.
    pub channel: String,
    /// What it asked for.
    pub query: Value,
}

impl Subscription {
    /// Takes the channel's next frame.
    pub async fn next(&self) -> Value {
        let what = format!("a frame for {}", brief(&self.query));
        self.socket
            .wait_for(&what, |state| state.channels.get(&self.channel)?.unread.front().map(drop))
            .await;
        let frame = self.socket.take(|state| state.channels.get_mut(&self.channel)?.unread.pop_front());
        (*frame.expect("there is one")).clone()
    }

    /// Takes the channel's next frame, which must be this event.
    pub async fn expect(&self, event: &str) -> Value {
        let frame = self.next().await;
        assert_eq!(frame["event"], event, "{}", brief(&frame));
        frame
    }

    /// Takes frames up to the first that is this event, and gives that one.
    pub async fn skip_to(&self, event: &str) -> Value {
        loop {
            let frame = self.next().await;
            if frame["event"] == event {
                return frame;
            }
        }
    }

    /// Takes the snapshot that must come next, and gives the `data` of its pages.
    pub async fn snapshot(&self) -> Vec<Value> {
        let mut pages: Vec<Value> = Vec::new();
        while pages.last().is_none_or(|page| page["done"] == false) {
            pages.push(self.expect("snapshot").await["data"].take());
        }
        pages
    }

    /// Takes all the frames that have come and are not yet taken.
    pub fn drain(&self) -> Vec<Value> {
        let frames = self
            .socket
            .take(|state| Some(std::mem::take(&mut state.channels.get_mut(&self.channel)?.unread)));
        frames.into_iter().flatten().map(|frame| (*frame).clone()).collect()
    }

    /// The view as it is now.
    pub fn objects(&self) -> Objects {
        self.view(|view| view.objects.clone())
    }

    /// The generation of the last snapshot.
    pub fn generation(&self) -> Value {
        self.view(|view| view.generation.clone())
    }

    fn view<T>(&self, look: impl FnOnce(&View) -> T) -> T {
        self.socket.inspect(|state| look(&state.channels[&self.channel].view))
    }

    fn is(&self, state: &Connection, holds: impl Fn(&Objects) -> bool) -> Option<()> {
        let view = &state.channels.get(&self.channel)?.view;
        (!matches!(view.phase, Phase::BeforeSnapshot | Phase::InSnapshot) && holds(&view.objects))
            .then_some(())
    }

    /// Waits until no snapshot is under way and the view satisfies `holds`.
    pub async fn until(&self, what: &str, holds: impl Fn(&Objects) -> bool) {
        self.socket.wait_for(what, |state| self.is(state, &holds)).await;
    }

    /// The promise: waits until the view equals a fresh query by the same caller. Gives the ids in the query's order.
    ///
    /// Call it when every write has its outcome.
    pub async fn agrees(&self) -> Vec<String> {
        let items = self.socket.client().query(self.query.clone()).await;
        let ids: Vec<_> = items.iter().map(|item| text(&item["id"]).to_owned()).collect();
        let expected: Objects = ids.iter().cloned().zip(items).collect();
        assert_eq!(ids.len(), expected.len(), "the query gave an object twice");
        if self.socket.find_in_time(|state| self.is(state, |held| *held == expected)).await.is_none() {
            let held = self.objects();
            let differing =
                expected.keys().chain(held.keys()).filter(|id| held.get(*id) != expected.get(*id));
            let show = |id| {
                format!(
                    "\n  held  {}\n  query {}",
                    brief(json!(held.get(id))),
                    brief(json!(expected.get(id)))
                )
            };
            let (differences, state) =
                (String::from_iter(differing.take(3).map(show)), self.socket.inspect(Connection::describe));
            panic!("the view of {} differs from its query:{differences}\n{state}", brief(&self.query));
        }
        ids
    }

    /// Unsubscribes. Any later frame for the channel fails the test.
    pub async fn unsubscribe(&self) {
        let reply = self.socket.call("unsubscribe", json!({"channel": self.channel})).await;
        assert_eq!(reply["event"], "unsubscribed", "{reply}");
    }
}
