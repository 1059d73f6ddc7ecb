//! What this node has done since it started. The console and Prometheus both read it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde_json::{Value, json};

/// A number that many tasks change.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Adds `count`.
    pub fn add(&self, count: usize) {
        self.0.fetch_add(count as u64, Relaxed);
    }

    /// Takes back `count`.
    pub fn sub(&self, count: usize) {
        self.0.fetch_sub(count as u64, Relaxed);
    }

    /// The number now.
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// This node's counters and gauges.
#[derive(Debug, Default)]
pub struct Stats {
    /// Writes that were queued.
    pub writes_accepted: Counter,
    /// Writes that the writer stored.
    pub writes_applied: Counter,
    /// Writes that the writer refused.
    pub writes_rejected: Counter,
    /// Changes that were matched against subscriptions.
    pub changes_routed: Counter,
    /// Frames handed to connections.
    pub frames_sent: Counter,
    /// Reads of the database for snapshots and windows.
    pub snapshot_reads: Counter,
    /// Connections closed for falling behind.
    pub slow_clients: Counter,
    /// Messages set aside as dead letters.
    pub dead_letters: Counter,
    /// Open connections.
    pub connections: Counter,
    /// Open subscriptions.
    pub subscriptions: Counter,
    /// Partitions that this node serves, as a writer or a transport manager.
    pub partitions: Counter,
    latency_micros_sum: Counter,
    latency_count: Counter,
}

impl Stats {
    /// Records the time from accepting a write to handing its change to connections.
    pub fn record_latencies(&self, micros: impl IntoIterator<Item = i64>) {
        let histogram = metrics::histogram!("nexxus_write_to_push_seconds");
        for micros in micros {
            // The two times come from two machines' clocks.
            let micros = micros.max(0);
            histogram.record(micros as f64 / 1e6);
            self.latency_micros_sum.add(micros as usize);
            self.latency_count.add(1);
        }
    }

    pub(crate) fn counters(&self) -> Value {
        json!({
            "writesAccepted": self.writes_accepted.get(),
            "writesApplied": self.writes_applied.get(),
            "writesRejected": self.writes_rejected.get(),
            "changesRouted": self.changes_routed.get(),
            "framesSent": self.frames_sent.get(),
            "snapshotReads": self.snapshot_reads.get(),
            "latencyMicrosSum": self.latency_micros_sum.get(),
            "latencyCount": self.latency_count.get(),
        })
    }

    pub(crate) fn gauges(&self) -> Value {
        json!({
            "connections": self.connections.get(),
            "subscriptions": self.subscriptions.get(),
            "partitions": self.partitions.get(),
        })
    }
}
