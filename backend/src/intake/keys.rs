//! Idempotency keys. The API claims a key before it queues the write, and the writer adds the outcome.
//!
//! The claim fixes the object's id, so a retry reaches the same partition, where the writer finds the outcome.

use nexxus_core::filter::Test;
use nexxus_core::{
    App, Code, Column, Filter, Identity, Kind, ObjectId, Receipt, Result, Scalar, StoredReceipt, WriteId,
    WriteRequest, digest,
};
use serde::{Deserialize, Serialize};

use super::Entry;
use crate::{Backend, Table, clock, random};

/// 24 hours, and one more for writes that wait in the queue and clocks that disagree.
const KEY_TTL_MILLIS: i64 = 25 * 60 * 60 * 1000;

/// What is stored under a keyed write's id.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct KeyClaim {
    fingerprint: String,
    object_id: ObjectId,
    expires_at: i64,
    /// How the write ended, once it has.
    pub outcome: Option<StoredReceipt>,
    /// Whether it made a new object.
    #[serde(default)]
    pub created: bool,
}

impl KeyClaim {
    pub(super) fn expiry_column() -> Column {
        Column::new("expiresAt", Kind::Integer)
    }
}

pub(super) struct Keyed {
    pub(super) write_id: WriteId,
    fingerprint: String,
}

impl Keyed {
    pub(super) fn of(app: &App, author: &Identity, request: &WriteRequest) -> Option<Self> {
        let key = request.key.as_deref()?;
        let write_id =
            random::spell(digest(&[app.id(), &app.incarnation().to_string(), &author.author()?, key]));
        let request = serde_json::to_string(request).expect("a request always serialises");
        Some(Self { write_id, fingerprint: random::spell(digest(&[&request])) })
    }
}

impl Backend {
    /// The claims on idempotency keys, by write id.
    pub fn key_claims(&self) -> &Table<KeyClaim> {
        &self.intake.keys
    }

    pub(crate) async fn expire_keys(&self) -> Result<()> {
        let expired =
            Filter::Test(KeyClaim::expiry_column(), Test::Lt(Scalar::Number(clock::now_millis() as f64)));
        self.intake.keys.remove_where(expired, 1_000).await?;
        Ok(())
    }

    /// Claims each entry's key. An entry whose key was claimed before takes that claim's id, outcome or refusal.
    pub(super) async fn claim_keys(&self, app: &App, author: &Identity, entries: &mut [Entry]) -> Result<()> {
        let table = &self.intake.keys;
        let expires_at = clock::now_millis() + KEY_TTL_MILLIS;
        let (mut first_uses, mut swaps, mut retries) = (foldhash::HashMap::default(), Vec::new(), Vec::new());
        for (at, entry) in entries.iter().enumerate() {
            let Entry::Checked(write, Some(keyed)) = entry else { continue };
            if *first_uses.entry(&keyed.write_id).or_insert(at) == at {
                let claim = KeyClaim {
                    fingerprint: keyed.fingerprint.clone(),
                    object_id: write.id.clone(),
                    expires_at,
                    outcome: None,
                    created: false,
                };
                swaps.push(((at, keyed.write_id.clone()), table.putting(&keyed.write_id, None, &claim)));
            } else {
                retries.push((at, keyed.write_id.clone()));
            }
        }
        let (claiming, swaps): (Vec<_>, Vec<_>) = swaps.into_iter().unzip();
        let outcomes = table.swap(swaps).await?;
        retries.extend(
            claiming.into_iter().zip(outcomes).filter(|(_, won)| won.is_none()).map(|(entry, _)| entry),
        );

        let ids: Vec<&str> = retries.iter().map(|(_, write_id)| write_id.as_str()).collect();
        let claims = table.get_many(ids).await?;
        for ((at, _), claim) in retries.iter().zip(claims) {
            let Entry::Checked(write, Some(keyed)) = &mut entries[*at] else { continue };
            let claim = claim
                .ok_or_else(|| {
                    Code::Unavailable.error("the idempotency key expired just now").retry_after(1)
                })?
                .value;
            if claim.fingerprint != keyed.fingerprint {
                let error = Code::IdempotencyConflict
                    .error("this idempotency key was used before, for a different request");
                entries[*at] = Entry::Answered(Receipt::rejected(None, None, error.at("key")));
            } else if let Some(mut outcome) = claim.outcome {
                outcome.receipt.created = claim.created;
                entries[*at] = Entry::Answered(self.with_data(app, author, outcome).await?);
            } else {
                write.id = claim.object_id;
            }
        }
        Ok(())
    }
}
