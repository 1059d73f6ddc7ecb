//! What a record remembers of its writes, so that one which is delivered again takes no second effect.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nexxus_core::{Error, Object, Patch, Stamp, Write, WriteId};
use serde::{Deserialize, Serialize};

const FORMAT: u8 = 1;
/// A process that has queued nothing for this long has no write left that could come back.
const PRODUCER_TTL: Duration = Duration::from_secs(3600);
/// Far longer than an acknowledgement can be on its way.
const UNRECORDED_TTL: Duration = Duration::from_secs(600);

/// The journal of one record.
#[derive(Serialize, Deserialize)]
pub(super) struct Journal {
    format: u8,
    /// For each process that wrote here lately, the last of its writes that was dealt with.
    seen: Vec<Mark>,
    /// The writes of the last round, in order. Those of earlier rounds were announced before it began.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub entries: Vec<Entry>,
}

/// A producer, a sequence, and when it was reached, in seconds since 1970.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Mark(u64, u64, i64);

/// How one write ended, with enough to announce it again.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Entry {
    pub stamp: (u64, u64),
    pub write_id: WriteId,
    /// The record's version after the write.
    pub version: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Box<Error>>,
    /// What the write left is the next applied entry's `before`, or else the record's object.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub before: Option<Object>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub patches: Option<Arc<[Patch]>>,
}

impl Journal {
    pub fn read(text: Option<&str>) -> Result<Self, String> {
        let Some(text) = text else {
            return Ok(Self { format: FORMAT, seen: Vec::new(), entries: Vec::new() });
        };
        match serde_json::from_str::<Self>(text) {
            Ok(journal) if journal.format == FORMAT => Ok(journal),
            Ok(_) => Err("its record is in a format that this release does not know".to_owned()),
            Err(error) => Err(format!("its record's journal is unreadable: {error}")),
        }
    }

    /// The journal as it is stored; `None` if it has nothing to say.
    pub fn text(&self) -> Option<String> {
        (!self.seen.is_empty()).then(|| serde_json::to_string(self).expect("a journal always serialises"))
    }

    pub fn place_of(&self, stamp: Stamp) -> Option<usize> {
        self.entries.iter().position(|entry| entry.stamp == (stamp.producer, stamp.sequence))
    }

    pub fn has_seen(&self, stamp: Stamp) -> bool {
        self.seen
            .iter()
            .any(|Mark(producer, sequence, _)| *producer == stamp.producer && *sequence >= stamp.sequence)
    }

    pub fn mark(&mut self, stamp: Stamp, now_seconds: i64) {
        match self.seen.iter_mut().find(|mark| mark.0 == stamp.producer) {
            Some(mark) => *mark = Mark(mark.0, mark.1.max(stamp.sequence), now_seconds),
            None => self.seen.push(Mark(stamp.producer, stamp.sequence, now_seconds)),
        }
    }

    /// Drops the marks of processes that are long silent, both in this record and on the whole partition.
    pub fn prune(&mut self, producers: &Producers, now_seconds: i64) {
        let oldest = now_seconds - PRODUCER_TTL.as_secs().cast_signed();
        self.seen.retain(|Mark(producer, _, at)| *at > oldest || producers.heard_at.contains_key(producer));
    }
}

/// What one turn knows of the processes whose writes it has handled.
#[derive(Default)]
pub(super) struct Producers {
    heard_at: HashMap<u64, Instant>,
    /// Each one's last rejected write to an id with no record.
    ///
    /// Storing those would let anyone fill the database. Records made afterwards take these marks instead, or a
    /// patch that was told 404 could come back and succeed.
    unrecorded: HashMap<u64, (u64, Instant)>,
}

impl Producers {
    pub fn begin_batch(&mut self, writes: &[Write]) {
        let now = Instant::now();
        self.heard_at.retain(|_, at| now - *at < PRODUCER_TTL);
        self.unrecorded.retain(|_, (_, at)| now - *at < UNRECORDED_TTL);
        let runs = writes.chunk_by(|one, next| one.stamp.producer == next.stamp.producer);
        self.heard_at.extend(runs.map(|run| (run[0].stamp.producer, now)));
    }

    /// Only a finished batch may leave marks: they vouch for all of a process's earlier writes, to any object.
    pub fn end_batch(&mut self, unrecorded: Vec<Stamp>) {
        for Stamp { producer, sequence } in unrecorded {
            let earlier = self.unrecorded.get(&producer).map_or(0, |(sequence, _)| *sequence);
            self.unrecorded.insert(producer, (sequence.max(earlier), Instant::now()));
        }
    }

    pub fn unrecorded(&self) -> impl Iterator<Item = Stamp> {
        self.unrecorded.iter().map(|(&producer, &(sequence, _))| Stamp { producer, sequence })
    }
}
