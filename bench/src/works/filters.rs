//! What a write costs beside few and beside many filters that it does not match.

use anyhow::Result;
use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::meter::Cost;
use crate::audience::Audience;
use crate::checker::Order;
use crate::load::{self, BATCHES, Stop};
use crate::options::Options;
use crate::report::{Table, Target, grouped};
use crate::row::RANKS;
use crate::systems::{Nexxus, USERS, Until};
use crate::wire::excerpt;

const FEW: u64 = 1_000;
const MANY: u64 = 100_000;
/// Subscriptions that a connection asks for before it reads the replies.
const ASKED_AT_ONCE: usize = 100;

/// A server with its filters, and one subscriber that gets every write.
struct Setting {
    label: String,
    server: Nexxus,
    audience: Audience,
    /// Each ends only if its connection is sent something, or closed.
    bystanders: JoinSet<anyhow::Error>,
}

pub async fn compare(options: &Options) -> Result<Table> {
    let mut settings = [Setting::new(options, FEW).await?, Setting::new(options, MANY).await?];
    let mut table = Table::default();
    for _ in 0..options.rounds {
        for Setting { label, server, audience, bystanders } in &mut settings {
            let write =
                |length| load::push_creates(server, audience, BATCHES, Stop::After(length), Until::Applied);
            write(options.length / 4).await?;
            let cost = Cost::of(server, write(options.length)).await?;
            if let Some(error) = bystanders.try_join_next() {
                return Err(error?);
            }
            table.add(label, "µs of CPU per write", cost.cpu_microseconds_each());
        }
    }
    table.compare(&settings[1].label, &settings[0].label, Some(Target::AtMost(1.5)));
    for setting in settings {
        setting.audience.finish().await?;
    }
    Ok(table)
}

impl Setting {
    async fn new(options: &Options, filters: u64) -> Result<Self> {
        let (users, filters) = (options.size(USERS), options.size(filters));
        let server = Nexxus::embedded(options, users).await?;
        let audience = Audience::gather(&server, 1, Order::Free).await?;
        let mut bystanders = JoinSet::new();
        for user in 0..users as usize {
            let mut socket = server.connect(user).await?;
            let numbers: Vec<u64> = (0..filters).skip(user).step_by(users as usize).collect();
            for numbers in numbers.chunks(ASKED_AT_ONCE) {
                for number in numbers {
                    let filter = filter(*number, filters, &audience.room);
                    let query = json!({ "model": "row", "filter": filter, "snapshot": false });
                    socket.sender().send(&json!({ "event": "subscribe", "data": query }).to_string()).await?;
                }
                socket.wait_for(r#""subscribed""#, numbers.len()).await?;
            }
            bystanders.spawn_local(async move {
                loop {
                    let refuse = |message: &[u8]| {
                        anyhow::bail!("a filter that matches nothing got {}", excerpt(message))
                    };
                    if let Err(error) = socket.receive(refuse).await {
                        break error;
                    }
                }
            });
        }
        Ok(Self { label: format!("{} filters", grouped(filters)), server, audience, bystanders })
    }
}

/// Three kinds in equal parts, all different. Writes go to `room` and have even ranks, so each is a near miss.
fn filter(number: u64, count: u64, room: &str) -> Value {
    let odd_rank = number * (RANKS / count) * 2 + 1;
    match number % 3 {
        0 => json!({ "room": format!("{room}{number}") }),
        1 => json!({ "rank": { "gt": odd_rank - 1, "lt": odd_rank + 1 } }),
        _ => json!({ "room": room, "rank": odd_rank }),
    }
}
