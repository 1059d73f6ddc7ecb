//! Holding a stream. A task renews the lease, so a process that dies or is paused loses it.

use std::sync::Arc;
use std::time::Duration;

use nexxus_connections::{Lua, RedisLink};
use redis::FromRedisValue;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::scripts::{ACQUIRE, ENLIST, RELEASE, RENEW};
use crate::{Error, Result};

const LEASE: Duration = Duration::from_secs(8);
const RENEW_EVERY: Duration = Duration::from_secs(1);
/// How often a consumer that waits in line asks for its turn.
const ASK_EVERY: Duration = Duration::from_millis(200);

/// One reader's claim to a stream.
pub(super) struct Claim {
    pub link: Arc<RedisLink>,
    pub keys: [String; 3],
    pub token: String,
    /// For an inbox: the key of the list of inboxes, and the name on it.
    pub listing: Option<(String, String)>,
}

#[derive(Clone)]
enum State {
    Waiting,
    HeldUntil(Instant),
    Lost(String),
}

/// Dropping it gives the stream up.
pub(super) struct Lease {
    pub claim: Arc<Claim>,
    state: watch::Receiver<State>,
    run: watch::Receiver<String>,
    keeper: JoinHandle<()>,
}

impl Lease {
    pub fn request(claim: Claim) -> Self {
        let claim = Arc::new(claim);
        let ((state_sender, state), (run_sender, run)) =
            (watch::channel(State::Waiting), watch::channel(String::new()));
        let keeper = tokio::spawn(claim.clone().keep(state_sender, run_sender));
        Self { claim, state, run, keeper }
    }

    /// Gives the stream up, and waits until Redis has been told.
    pub async fn release(self) {
        drop(self.state);
        _ = self.keeper.await;
    }

    /// Waits until the stream is held.
    pub async fn held(&mut self) -> Result<()> {
        _ = self.state.wait_for(|state| !matches!(state, State::Waiting)).await;
        self.check()
    }

    /// Waits until the stream is known to be lost.
    pub async fn lost(&mut self) -> Error {
        _ = self.state.wait_for(|state| matches!(state, State::Lost(_))).await;
        self.check().err().unwrap_or_else(|| self.claim.gone())
    }

    /// Succeeds if the lease has not run out by this process's clock.
    pub fn check(&self) -> Result<()> {
        match &*self.state.borrow() {
            State::HeldUntil(end) if Instant::now() < *end => Ok(()),
            State::Lost(cause) => Err(Error::Unavailable(cause.clone())),
            _ => Err(self.claim.gone()),
        }
    }

    /// Asks Redis.
    pub async fn verify(&self) -> Result<()> {
        self.check()?;
        let run: Option<String> = self.claim.run(&RENEW).await?;
        if run.is_some_and(|run| run == *self.run.borrow()) { Ok(()) } else { Err(self.claim.gone()) }
    }
}

impl Claim {
    pub fn gone(&self) -> Error {
        Error::Unavailable(self.link.describe(format_args!("this node no longer holds `{}`", self.keys[0])))
    }

    async fn keep(self: Arc<Self>, state: watch::Sender<State>, run: watch::Sender<String>) {
        let Err(error) = self.hold(&state, &run).await;
        state.send_replace(State::Lost(error.to_string()));
        // The reader may be at work on a batch still, so the next one waits for it or for the lease's end.
        state.closed().await;
        // If this fails, the lease runs out by itself.
        _ = self.run::<()>(&RELEASE).await;
    }

    /// Is never cancelled in the middle of a call, which could then land after the release.
    async fn hold(
        &self,
        state: &watch::Sender<State>,
        run: &watch::Sender<String>,
    ) -> Result<std::convert::Infallible> {
        let pause =
            async |span| tokio::time::timeout(span, state.closed()).await.err().ok_or_else(|| self.gone());
        let mut asked = Instant::now();
        let first_run = loop {
            if let Some(first_run) = self.run::<Option<String>>(&ACQUIRE).await? {
                break first_run;
            }
            pause(ASK_EVERY).await?;
            asked = Instant::now();
        };
        let (list_run, _) = self.enlist().await?;
        run.send_replace(first_run.clone());
        loop {
            state.send_replace(State::HeldUntil(asked + LEASE));
            pause(RENEW_EVERY).await?;
            asked = Instant::now();
            let is_held = self.run::<Option<String>>(&RENEW).await?.is_some_and(|run| run == first_run);
            if !is_held || self.enlist().await? != (list_run.clone(), true) {
                return Err(self.gone());
            }
        }
    }

    /// Keeps an inbox on the list that broadcasts go by. Gives the list's run, and whether it was there already.
    async fn enlist(&self) -> Result<(String, bool)> {
        let Some((list, node)) = &self.listing else { return Ok((String::new(), true)) };
        let arguments = (node, LEASE.as_millis() as u64);
        self.link.run(&ENLIST, std::slice::from_ref(list), arguments).await.map_err(Error::Unavailable)
    }

    async fn run<T: FromRedisValue>(&self, lua: &Lua) -> Result<T> {
        let arguments = (&self.token, LEASE.as_millis() as u64, self.listing.is_some());
        self.link.run(lua, &self.keys, arguments).await.map_err(Error::Unavailable)
    }
}
