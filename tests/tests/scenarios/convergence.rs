//! The promise under random writes: when they pause, every view equals its query.
//!
//! `NEXXUS_TEST_SEED` picks other writes and queries.

use fastrand::Rng;
use futures_util::future::join_all;
use nexxus_tests::*;

use crate::tasks::{self, matching, random_filter, random_window, random_writes};

scenarios!(
    views_that_join_amid_random_writes_equal_their_queries,
    windows_that_join_amid_random_writes_equal_their_queries,
    views_that_resume_amid_random_writes_equal_their_queries,
    writes_during_a_long_snapshot_leave_no_trace,
);

const OBJECTS: usize = 40;

/// Three batches at once, so that they race each other and whatever else is going on.
pub async fn churn(client: &Client, rng: &mut Rng) {
    join_all([(); 3].map(|()| client.write(random_writes(rng, 15, OBJECTS)))).await;
}

pub async fn all_agree(views: &[Subscription]) {
    let results = join_all(views.iter().map(Subscription::agrees)).await;
    assert!(results.iter().any(|ids| !ids.is_empty()), "only empty views were compared");
}

async fn join_amid_writes(kind: Kind, mut rng: Rng, random_query: fn(&mut Rng) -> Value) {
    let (app, mut views) = (tasks::app(kind).await, Vec::<Subscription>::new());
    for round in 1..=24 {
        // Some join a query that already has subscribers, which is another path than being its first.
        let query = match rng.choice(&views).filter(|_| rng.u8(..3) == 0) {
            Some(earlier) => earlier.query.clone(),
            None => random_query(&mut rng),
        };
        let socket = app.connect().await;
        views.push(tokio::join!(churn(&app, &mut rng), socket.subscribe(query)).1);
        if round % 6 == 0 {
            all_agree(&views).await;
        }
    }
}

async fn views_that_join_amid_random_writes_equal_their_queries(kind: Kind) {
    join_amid_writes(kind, seeded(1), |rng| matching(random_filter(rng, 2))).await;
}

async fn windows_that_join_amid_random_writes_equal_their_queries(kind: Kind) {
    join_amid_writes(kind, seeded(2), random_window).await;
}

async fn views_that_resume_amid_random_writes_equal_their_queries(kind: Kind) {
    let (app, mut rng, mut views) = (tasks::app(kind).await, seeded(3), Vec::new());
    churn(&app, &mut rng).await;
    for number in 0..12 {
        let query =
            if number % 2 == 0 { random_window(&mut rng) } else { matching(random_filter(&mut rng, 2)) };
        views.push(app.connect().await.subscribe(query).await);
    }
    for _ in 0..6 {
        rng.shuffle(&mut views);
        let leaving = views.split_off(6);
        tokio::join!(churn(&app, &mut rng), async { leaving.iter().for_each(|view| view.socket.cut()) });
        let come_back = async |view| app.connect().await.resume(view).await;
        let (_, resumed) = tokio::join!(churn(&app, &mut rng), join_all(leaving.iter().map(come_back)));
        for view in &resumed {
            assert_eq!(view.snapshot().await[0]["reset"], false);
        }
        views.extend(resumed);
        all_agree(&views).await;
    }
}

async fn writes_during_a_long_snapshot_leave_no_trace(kind: Kind) {
    const ROWS: usize = 5000;
    let (app, mut rng) = (tasks::app(kind).await, seeded(4));
    app.create_all("task", (0..ROWS).map(|row| json!({"id": format!("t{row:04}"), "urgent": row % 3 == 0})))
        .await;
    let (mut views, query) = (Vec::new(), matching(json!({"urgent": true})));
    for _ in 0..20 {
        let write = |_| {
            let id = format!("t{:04}", rng.usize(..ROWS));
            match rng.u8(..5) {
                0 => tasks::delete(&id),
                1 | 2 => tasks::change(&id, patch("incr", "points", 1)),
                _ => tasks::change(&id, patch("replace", "urgent", rng.bool())),
            }
        };
        let writes: Vec<_> = (0..100).map(write).collect();
        // The snapshot is not awaited, so the next rounds' writes and subscribers overlap it.
        views.push(app.connect().await.try_subscribe(query.clone()).await.unwrap());
        app.write(writes).await;
    }
    assert!(views[0].agrees().await.len() > 1000);
    let expected = views[0].objects();
    for view in &views {
        view.until("the same view as the first subscriber's", |objects| *objects == expected).await;
    }
}
