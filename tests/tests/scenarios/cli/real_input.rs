//! Public data sets go in through `import` and come out through `watch`. With `--nocapture` it prints the times.

use std::time::Instant;

use nexxus_tests::{Deployment, Kind, Process, Value, json, list, repository, scenarios, until};

use super::watch::view;
use super::{SYSTEM_FIELDS, run, start, stored, without};

scenarios!(on [embedded, elasticsearch]: a_watch_follows_the_import_of_real_flights);

async fn a_watch_follows_the_import_of_real_flights(kind: Kind) {
    let folder = repository().join("tests/real-input");
    let data = |name| folder.join("node_modules/vega-datasets/data").join(name).display().to_string();
    let (flights, airports) = (data("flights-20k.json"), data("airports.csv"));
    let mut script = Process::command("node");
    script.arg(folder.join("expected.mjs"));
    let expected = Process::start("expected.mjs, which needs scripts/setup.d/real-input", script);
    let expected: Value = serde_json::from_str(&expected.output().await.ok()).unwrap();
    let [late, all_airports] =
        ["lateFromSfo", "airports"].map(|key| without(&[], list(&expected[key]).to_vec()));

    // On the shared deployment, other scenarios' writes would queue behind these.
    let app = Deployment::builder(kind).start().await.app_with_models(json!({})).await;
    let proposal = run(&app, &["import", "flight", &flights, "--propose"]).await.ok();
    app.define(serde_json::from_str(&proposal).unwrap()).await.ok();
    let watch = start(&app, &["watch", "flight", "--filter", r#"{"origin": "SFO", "delay": {"gt": 30}}"#]);
    watch.prints(r#""event":"live""#).await;

    let began = Instant::now();
    let import = start(&app, &["import", "flight", &flights, "--timezone", "UTC"]);
    // One deadline for each flight, so that only a stall fails, and a slow machine does not.
    let has_failed = || import.status().is_some_and(|status| !status.success());
    for count in 1..=late.len() {
        until("the next late flight", async || view(&watch).len() >= count || has_failed()).await;
    }
    println!("The view had its {} flights after {:.1?}", late.len(), began.elapsed());
    print!("{}", import.output().await.ok());
    print!("{}", run(&app, &["import", "airport", &airports, "--create"]).await.ok());

    assert_eq!(without(&SYSTEM_FIELDS, view(&watch)), late);
    assert_eq!(run(&app, &["query", "flight", "--count"]).await.ok().trim(), expected["flights"].to_string());
    assert_eq!(stored(&app, "airport").await, all_airports);
}
