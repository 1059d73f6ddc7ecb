//! Shared refreshes: a caller is served by any refresh that began after it asked, and by no earlier one.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use elasticsearch::http::Method;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value;

use super::client::Client;
use crate::Result;

/// The indices for which someone is waiting, by alias.
#[derive(Default)]
pub(super) struct Refresher(Mutex<HashMap<String, Weak<Rounds>>>);

#[derive(Default)]
struct Rounds {
    begun: AtomicU64,
    /// The latest round that ended, and how. It is locked during a round.
    ended: tokio::sync::Mutex<Option<(u64, Result<()>)>>,
}

#[derive(Default, Deserialize)]
pub(super) struct Shards {
    successful: u64,
    failed: u64,
    total: u64,
}

impl Shards {
    /// A status of 200 does not say that the shards took part. A replica that has no node is not a failure.
    pub fn check(&self, client: &Client) -> Result<()> {
        if self.failed > 0 || (self.successful == 0 && self.total > 0) {
            return Err(
                client.unavailable(format!("only {} of {} shards answered", self.successful, self.total))
            );
        }
        Ok(())
    }
}

impl Refresher {
    pub async fn refresh(&self, client: &Client, alias: &str) -> Result<()> {
        let rounds = self.rounds(alias);
        let too_early = rounds.begun.load(SeqCst);
        let mut ended = rounds.ended.lock().await;
        if let Some((_, result)) = ended.as_ref().filter(|(round, _)| *round > too_early) {
            return result.clone();
        }
        let round = rounds.begun.fetch_add(1, SeqCst) + 1;
        let result = request(client, alias).await;
        *ended = Some((round, result.clone()));
        result
    }

    fn rounds(&self, alias: &str) -> Arc<Rounds> {
        let mut waited_for = self.0.lock();
        waited_for.get(alias).and_then(Weak::upgrade).unwrap_or_else(|| {
            let rounds = Arc::default();
            waited_for.retain(|_, rounds| rounds.strong_count() > 0);
            waited_for.insert(alias.to_owned(), Arc::downgrade(&rounds));
            rounds
        })
    }
}

async fn request(client: &Client, alias: &str) -> Result<()> {
    #[derive(Deserialize)]
    struct Refreshed {
        _shards: Shards,
    }
    let reply = client.send(Method::Post, &format!("{alias}/_refresh"), &Value::Null).await?;
    if reply.is_missing_index() { Ok(()) } else { reply.read::<Refreshed>()?._shards.check(client) }
}
