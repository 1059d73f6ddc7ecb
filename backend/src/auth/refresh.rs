//! Refresh tokens, which work once and are stored only as hashes.
//!
//! A token has two secrets. `family` stays for the life of the session, so a token with the right family and a
//! stale `step` is known to be a real one used again, whereas a guess can end nobody's session. Each step is
//! derived from the last and a random salt, so tabs that refresh at once can all be given the same successor.

use nexxus_core::digest;
use serde::{Deserialize, Serialize};

use super::tokens::{hash, same};
use crate::random;

/// How long a used token still gives its successor.
const GRACE_MILLIS: i64 = 10_000;
const USED_MAX: usize = 32;

/// What is stored of a session's refresh tokens.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Chain {
    family_hash: String,
    step_hash: String,
    /// The latest steps that were used, oldest first.
    used: Vec<Used>,
}

#[derive(Serialize, Deserialize)]
struct Used {
    hash: String,
    salt: String,
    at: i64,
}

#[derive(Debug, PartialEq)]
pub(super) enum Standing {
    Current,
    /// Used a moment ago. This is the current step.
    InGrace(String),
    Reused,
    Unknown,
}

impl Chain {
    pub(super) fn new(family: &str, step: &str) -> Self {
        Self { family_hash: hash(family), step_hash: hash(step), used: Vec::new() }
    }

    pub(super) fn standing(&self, family: &str, step: &str, now_millis: i64) -> Standing {
        let shown = hash(step);
        if !same(&hash(family), &self.family_hash) {
            return Standing::Unknown;
        }
        if same(&shown, &self.step_hash) {
            return Standing::Current;
        }
        let in_grace = |used: &Used| same(&used.hash, &shown) && now_millis - used.at <= GRACE_MILLIS;
        self.used.iter().position(in_grace).map_or(Standing::Reused, |at| {
            Standing::InGrace(
                self.used[at..].iter().fold(step.to_owned(), |step, used| next(&step, &used.salt)),
            )
        })
    }

    /// Uses up the current `step`, and gives its successor.
    pub(super) fn advance(&mut self, step: &str, now_millis: i64) -> String {
        let stale = self.used.iter().take_while(|used| now_millis - used.at > GRACE_MILLIS).count();
        self.used.drain(..stale.max((self.used.len() + 1).saturating_sub(USED_MAX)));
        let salt = random::secret();
        let successor = next(step, &salt);
        let hash = std::mem::replace(&mut self.step_hash, hash(&successor));
        self.used.push(Used { hash, salt, at: now_millis });
        successor
    }
}

fn next(step: &str, salt: &str) -> String {
    random::spell(digest(&[step, salt]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_used_step_gives_the_current_one_until_its_grace_is_over() {
        let mut chain = Chain::new("family", "first");
        let second = chain.advance("first", 0);
        let third = chain.advance(&second, 4_000);
        assert_eq!(chain.standing("family", &third, 5_000), Standing::Current);
        assert_eq!(chain.standing("family", "first", GRACE_MILLIS), Standing::InGrace(third.clone()));
        assert_eq!(chain.standing("family", "first", GRACE_MILLIS + 1), Standing::Reused);
        assert_eq!(chain.standing("family", &second, GRACE_MILLIS + 1), Standing::InGrace(third.clone()));
        assert_eq!(chain.standing("guess", &third, 5_000), Standing::Unknown);
    }

    #[test]
    fn the_chain_is_bounded_and_holds_no_secret() {
        let mut chain = Chain::new("the-family", "first");
        let steps: Vec<String> =
            std::iter::successors(Some("first".to_owned()), |step| Some(chain.advance(step, 0)))
                .take(3 * USED_MAX)
                .collect();
        assert_eq!(chain.used.len(), USED_MAX);
        let stored = serde_json::to_string(&chain).unwrap();
        assert!(!stored.contains("the-family") && steps.iter().all(|step| !stored.contains(step)));
    }
}
