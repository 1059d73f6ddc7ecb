//! The loop around every call to a worker or a webhook: concurrency, a time-out, retries and metrics.

use std::hash::Hash;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBuilder};
use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use tokio::sync::Semaphore;

use super::{BoxError, WorkerOptions};

const PAUSE_MAX: Duration = Duration::from_secs(300);
/// After this many items in a row were given up, each gets one call until one succeeds.
const GIVEN_UP_UNTIL_BROKEN: u32 = 3;
const CAUSE_BYTES_MAX: usize = 1024;

/// A failure that another attempt would only repeat.
#[derive(Debug)]
pub(crate) struct Hopeless(pub String);

impl std::fmt::Display for Hopeless {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Hopeless {}

/// Runs the calls to one worker.
pub(crate) struct Runner {
    name: String,
    models: Option<Vec<String>>,
    places: Semaphore,
    timeout: Duration,
    pauses: ExponentialBuilder,
    given_up_in_a_row: AtomicU32,
}

impl Runner {
    /// For a worker that the pipeline waits for.
    pub fn in_line(options: WorkerOptions) -> Self {
        Self::new(options, 64, Duration::from_secs(2), 3, Duration::from_millis(50))
    }

    /// For a worker with a queue of its own.
    pub fn queued(options: WorkerOptions) -> Self {
        Self::new(options, 16, Duration::from_secs(15), 10, Duration::from_secs(1))
    }

    fn new(
        options: WorkerOptions,
        concurrency: usize,
        timeout: Duration,
        attempts: u32,
        pause: Duration,
    ) -> Self {
        let pauses = ExponentialBuilder::new()
            .with_min_delay(options.first_pause.unwrap_or(pause).min(PAUSE_MAX))
            .with_max_delay(PAUSE_MAX)
            .with_max_times(options.attempts.unwrap_or(attempts).saturating_sub(1) as usize);
        Self {
            name: options.name,
            models: options.models,
            places: Semaphore::new(
                options.concurrency.unwrap_or(concurrency).clamp(1, Semaphore::MAX_PERMITS),
            ),
            timeout: options.timeout.unwrap_or(timeout),
            pauses: pauses.with_jitter(),
            given_up_in_a_row: AtomicU32::new(0),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn has_models(&self) -> bool {
        self.models.is_some()
    }

    pub fn wants(&self, model: &str) -> bool {
        self.models.as_ref().is_none_or(|models| models.iter().any(|wanted| wanted == model))
    }

    /// Calls until one succeeds, or gives the cause for a dead letter.
    ///
    /// An item keeps its place during its pauses, so that a service in trouble is not called by a whole backlog.
    pub async fn run<'a, T>(
        &self,
        call: impl Fn() -> BoxFuture<'a, Result<T, BoxError>>,
    ) -> Result<T, String> {
        let _place = self.places.acquire().await;
        let mut pauses = self.pauses.build();
        loop {
            let began = Instant::now();
            let guarded = AssertUnwindSafe(async { call().await }).catch_unwind();
            let (outcome, error): (_, BoxError) = match tokio::time::timeout(self.timeout, guarded).await {
                Ok(Ok(Ok(value))) => {
                    self.record("ok", began);
                    self.given_up_in_a_row.store(0, Relaxed);
                    return Ok(value);
                }
                Ok(Ok(Err(error))) => ("error", error),
                Ok(Err(panic)) => ("panic", describe_panic(&*panic).into()),
                Err(_) => ("timeout", format!("no answer within {:?}", self.timeout).into()),
            };
            self.record(outcome, began);
            let (cause, is_hopeless) = describe(&*error);
            let is_broken = self.given_up_in_a_row.load(Relaxed) >= GIVEN_UP_UNTIL_BROKEN;
            let Some(pause) = pauses.next().filter(|_| !is_hopeless && !is_broken) else {
                self.given_up_in_a_row.fetch_add(u32::from(!is_broken), Relaxed);
                metrics::counter!("nexxus_worker_given_up_total", "worker" => self.name.clone()).increment(1);
                return Err(format!("the worker `{}` failed: {cause}", self.name));
            };
            tracing::warn!(worker = self.name, cause, "a call failed; trying again");
            tokio::time::sleep(pause).await;
        }
    }

    fn record(&self, outcome: &'static str, began: Instant) {
        metrics::counter!("nexxus_worker_calls_total", "worker" => self.name.clone(), "outcome" => outcome)
            .increment(1);
        metrics::histogram!("nexxus_worker_call_seconds", "worker" => self.name.clone())
            .record(began.elapsed());
    }
}

/// The error with its sources, and whether any of them is [`Hopeless`].
fn describe(error: &(dyn std::error::Error + 'static)) -> (String, bool) {
    let chain = || std::iter::successors(Some(error), |error| error.source());
    let mut cause = chain().map(ToString::to_string).collect::<Vec<_>>().join(": ");
    cause.truncate(cause.floor_char_boundary(CAUSE_BYTES_MAX));
    (cause, chain().any(|error| error.is::<Hopeless>()))
}

fn describe_panic(panic: &(dyn std::any::Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    format!("it panicked: {}", text.unwrap_or("no message"))
}

/// Handles all of `items` at once, but those with equal keys one after the other. The results are in their order.
pub(crate) fn in_order_per_key<'a, I: Sync, K: Hash + Eq, T: Send + 'a>(
    items: &'a [I],
    key: impl Fn(&'a I) -> K,
    handle: impl Fn(&'a I) -> BoxFuture<'a, T> + Copy + Send + 'a,
) -> BoxFuture<'a, Vec<T>> {
    let (mut lanes, mut lane_of) = (Vec::<Vec<usize>>::new(), HashMap::default());
    for (at, item) in items.iter().enumerate() {
        let lane = *lane_of.entry(key(item)).or_insert(lanes.len());
        lanes.resize_with(lanes.len().max(lane + 1), Vec::new);
        lanes[lane].push(at);
    }
    let lanes = join_all(lanes.into_iter().map(|lane| async move {
        let mut results = Vec::with_capacity(lane.len());
        for at in lane {
            results.push((at, handle(&items[at]).await));
        }
        results
    }));
    Box::pin(async move {
        let mut results: Vec<(usize, T)> = lanes.await.into_iter().flatten().collect();
        results.sort_unstable_by_key(|(at, _)| *at);
        results.into_iter().map(|(_, result)| result).collect()
    })
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;

    use super::*;

    fn runner() -> Runner {
        Runner::in_line(WorkerOptions::new("test").first_pause(Duration::ZERO).concurrency(2))
    }

    /// The result, and how many calls it took, of an item whose first `failures` calls fail.
    async fn try_item(runner: &Runner, failures: u32) -> (Result<(), String>, u32) {
        let calls = AtomicU32::new(0);
        let call = async || if calls.fetch_add(1, Relaxed) < failures { Err("no".into()) } else { Ok(()) };
        (runner.run(|| call().boxed()).await, calls.load(Relaxed))
    }

    #[tokio::test]
    async fn a_broken_worker_gets_one_call_an_item_until_it_recovers() {
        let (runner, failed) = (runner(), Err("the worker `test` failed: no".to_owned()));
        assert_eq!(try_item(&runner, 2).await, (Ok(()), 3));
        for calls in [3, 3, 3, 1, 1] {
            assert_eq!(try_item(&runner, 9).await, (failed.clone(), calls));
        }
        assert_eq!(try_item(&runner, 0).await, (Ok(()), 1));
        assert_eq!(try_item(&runner, 2).await, (Ok(()), 3));
    }

    #[tokio::test]
    async fn items_overlap_up_to_the_limit_and_never_within_a_key() {
        let (runner, under_way, peak) = (&runner(), &Mutex::new(Vec::new()), &AtomicU32::new(0));
        let started = &Mutex::new(Vec::new());
        let items: Vec<(u32, u32)> = (0..30).map(|at| (at / 3 % 5, at)).collect();
        let call = move |(key, at): (u32, u32)| async move {
            assert!(!under_way.lock().contains(&key));
            under_way.lock().push(key);
            started.lock().push((key, at));
            peak.fetch_max(under_way.lock().len() as u32, Relaxed);
            tokio::task::yield_now().await;
            under_way.lock().retain(|other| *other != key);
            Ok(at)
        };
        let results =
            in_order_per_key(&items, |(key, _)| key, |item| runner.run(move || call(*item).boxed()).boxed());
        assert_eq!(results.await, (0..30).map(Ok).collect::<Vec<_>>());
        assert_eq!(peak.load(Relaxed), 2);
        let mut started = started.lock().clone();
        started.sort_by_key(|(key, _)| *key);
        assert!(started.len() == 30 && started.is_sorted(), "{started:?}");
    }
}
