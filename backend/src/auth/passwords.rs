//! Argon2id, off the async threads. A hash takes 19 MiB and a core, so only a few run at once and only so many wait.

use std::sync::{Arc, LazyLock};

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use nexxus_core::{Code, Error, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::random;

const CHARACTERS_MIN: usize = 8;
const BYTES_MAX: usize = 1024;
const RUNNING_MAX: usize = 4;
const WAITING_MAX: usize = 512;

/// Verified against when there is no such user, so that the answer takes as long.
static DECOY: LazyLock<String> = LazyLock::new(|| hash(&random::secret()).unwrap_or_default());

pub(super) struct Passwords {
    running: Arc<Semaphore>,
    waiting: Semaphore,
}

/// The right to run one hash.
pub(super) struct Turn(OwnedSemaphorePermit);

impl Default for Passwords {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            running: Arc::new(Semaphore::new(cores.min(RUNNING_MAX))),
            waiting: Semaphore::new(WAITING_MAX),
        }
    }
}

impl Passwords {
    pub(super) async fn turn(&self) -> Result<Turn> {
        let busy = || Code::Unavailable.error("too many sign-ins are under way").retry_after(2);
        let _place = self.waiting.try_acquire().map_err(|_| busy())?;
        self.running.clone().acquire_owned().await.map(Turn).map_err(|_| busy())
    }

    /// Checks a new password, found at `field`, and gives what to store.
    pub(super) async fn hash(&self, field: &str, password: String) -> Result<String> {
        check(field, &password)?;
        self.turn().await?.run(move || hash(&password)).await?.ok_or_else(failed)
    }
}

impl Turn {
    pub(super) async fn verify(self, password: String, stored: Option<String>) -> Result<bool> {
        self.run(move || {
            let decoy = &*DECOY;
            let hash = PasswordHash::new(stored.as_ref().unwrap_or(decoy));
            let fits = |hash| Argon2::default().verify_password(password.as_bytes(), &hash).is_ok();
            password.len() <= BYTES_MAX && hash.is_ok_and(fits) && stored.is_some()
        })
        .await
    }

    async fn run<T: Send + 'static>(self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        // The permit goes with the work, which a caller who hangs up does not stop.
        let work = move || {
            let _permit = self.0;
            work()
        };
        tokio::task::spawn_blocking(work).await.map_err(|_| failed())
    }
}

pub(super) fn check(field: &str, password: &str) -> Result<()> {
    if password.len() <= BYTES_MAX && password.chars().count() >= CHARACTERS_MIN {
        return Ok(());
    }
    let message =
        format!("`{field}` must have at least {CHARACTERS_MIN} characters and at most {BYTES_MAX} bytes");
    Err(Code::InvalidRequest.error(message).at(field))
}

fn hash(password: &str) -> Option<String> {
    Some(Argon2::default().hash_password(password.as_bytes()).ok()?.to_string())
}

fn failed() -> Error {
    Code::Internal.error("the password could not be hashed")
}
