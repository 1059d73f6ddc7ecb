//! Answers what the API asks about this node's connections.

use std::sync::Arc;

use nexxus_core::message::Question;
use nexxus_core::{ConnectionId, Result, date};
use serde_json::{Value, json};

use super::Hub;
use super::board::Client;

impl Hub {
    pub(super) async fn answer(self: &Arc<Self>, question: Question) -> Result<Value> {
        match question {
            Question::Subscribe { connection, request } => {
                Ok(json!({ "channel": self.subscribe(&connection, request, None).await? }))
            }
            Question::Unsubscribe { connection, query } => {
                let caller = self.caller(&connection)?;
                let channel = query.plan(&caller.app, &caller.identity, &self.backend.limits)?.channel;
                self.unsubscribe(&connection, &channel, None)?;
                Ok(json!({ "channel": channel }))
            }
            Question::Connections { app, after, limit } => {
                let board = self.board.lock();
                let clients = board.after(&after.unwrap_or_else(|| "".into()));
                let of_app = clients.filter(|(_, client)| *client.caller.app.id() == app);
                Ok(of_app.take(limit).map(|(id, client)| self.describe(id, client)).collect())
            }
        }
    }

    fn describe(&self, id: &ConnectionId, client: &Client) -> Value {
        let identity = &client.caller.identity;
        let subscriptions: Vec<Value> = (client.subscriptions.iter())
            .map(
                |(channel, one)| json!({ "channel": channel, "query": without_nulls(json!(one.wish.query)) }),
            )
            .collect();
        without_nulls(json!({
            "id": id,
            "node": self.backend.node,
            "transport": client.transport,
            "connectedAt": date::from_millis(client.connected_at_millis),
            "deviceId": identity.device_id,
            "userId": identity.user_id,
            "keyId": identity.key_id,
            "subscriptions": subscriptions,
        }))
    }
}

fn without_nulls(mut value: Value) -> Value {
    value.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
    value
}
