//! Waiting on conditions, and seeds.

use std::time::{Duration, Instant};

/// How long any wait may last. It is only reached by a failing test, so it is generous.
pub const DEADLINE: Duration = Duration::from_secs(120);

/// Awaits `future`, within the deadline.
pub async fn soon<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, future).await.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

/// Asks again and again until there is an answer.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let (began, mut pause) = (Instant::now(), Duration::from_millis(10));
    loop {
        if let Some(answer) = probe().await {
            return answer;
        }
        assert!(began.elapsed() < DEADLINE, "gave up waiting for {what}");
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(250));
    }
}

/// Asks again and again until the answer is yes.
pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually(what, async || holds().await.then_some(())).await;
}

/// Random numbers from `NEXXUS_TEST_SEED`, or else from `default`. A failing test shows the seed.
pub fn seeded(default: u64) -> fastrand::Rng {
    let given = std::env::var("NEXXUS_TEST_SEED").ok();
    let seed = given.map_or(default, |seed| seed.parse().expect("NEXXUS_TEST_SEED is a number"));
    println!("NEXXUS_TEST_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}
