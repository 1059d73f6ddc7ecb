//! Receipts. A group is two hashes, since queued receipts are kept for longer and are soon replaced.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use nexxus_connections::Lua;
use nexxus_core::{StoredReceipt, WriteId};

use super::{CLOCK, RedisStore, millis};
use crate::Result;
use crate::packed::{Packed, group};

/// Lua passes at most about 8,000 values to one command.
const RUN_MAX: usize = 1_000;

static PUT: LazyLock<Lua> = LazyLock::new(|| Lua::new(&[CLOCK, include_str!("put_receipts.lua")]));
static GET: LazyLock<Lua> = LazyLock::new(|| {
    Lua::new(&["return redis.call('HGET', KEYS[1], ARGV[1]) or redis.call('HGET', KEYS[2], ARGV[1])"])
});

impl RedisStore {
    pub(super) async fn write_receipts(&self, receipts: Vec<StoredReceipt>, ttl: Duration) -> Result<()> {
        let receipts: Vec<(WriteId, Packed)> = receipts.into_iter().filter_map(Packed::split).collect();
        let mut runs: BTreeMap<(&str, bool), Vec<_>> = BTreeMap::new();
        for (write_id, packed) in &receipts {
            let value = serde_json::to_vec(packed).expect("receipts always serialise");
            runs.entry((group(write_id), packed.is_queued())).or_default().push((write_id.as_str(), value));
        }
        let mut items = Vec::new();
        for (&(group, is_queued), run) in &runs {
            for part in run.chunks(RUN_MAX) {
                items.push((self.receipt_keys(group), (is_queued, part.len(), part)));
            }
        }
        self.run_in_bulk(&PUT, millis(ttl), items).await
    }

    pub(super) async fn read_receipt(&self, write_id: &str) -> Result<Option<StoredReceipt>> {
        let value: Option<Vec<u8>> = self.run(&GET, &self.receipt_keys(group(write_id)).1, write_id).await?;
        let packed = value.map(|value| serde_json::from_slice::<Packed>(&value)).transpose();
        Ok(packed.map_err(|_| self.unreadable("a receipt"))?.map(|packed| packed.join(write_id)))
    }

    fn receipt_keys(&self, group: &str) -> (u32, [String; 2]) {
        let shard = super::shard(group);
        (
            shard,
            ["settled", "queued"].map(|kind| format!("{}receipts:{{{shard}}}:{kind}:{group}", self.prefix)),
        )
    }
}
