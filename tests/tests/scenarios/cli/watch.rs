//! `nexxus watch`, piped.

use std::collections::BTreeMap;

use nexxus_tests::{App, Kind, Process, Proxy, Role, Value, eventually, json, patch, scenarios, text};

use super::{assert_says, json_lines, models, run, start};

scenarios!(managed: a_watch_reports_each_change_and_resumes);
scenarios!(on [elasticsearch]: a_watch_says_when_its_address_has_no_websocket);

/// What a script that reads the watch holds by now.
pub(super) fn view(watch: &Process) -> Vec<Value> {
    let mut held = BTreeMap::new();
    for line in json_lines(&watch.stdout()) {
        let Some(id) = line["id"].as_str() else { continue };
        match line.get("data") {
            Some(data) => held.insert(id.to_owned(), data.clone()),
            None => held.remove(id),
        };
    }
    held.into_values().collect()
}

/// The watch's first `count` lines, each as its event and any id.
async fn events(watch: &Process, count: usize) -> Vec<String> {
    let enough = async || Some(json_lines(&watch.stdout())).filter(|lines| lines.len() >= count);
    let brief = |line: &Value| format!("{} {}", text(&line["event"]), line["id"].as_str().unwrap_or("-"));
    eventually("the watch's lines", enough).await.iter().map(brief).collect()
}

async fn a_watch_reports_each_change_and_resumes(kind: Kind) {
    let app = App::with_models(kind, models()).await;
    let put = async |id, paid: bool| app.put("item", id, json!({"name": "x", "paid": paid})).await;
    put("a", false).await;
    let proxy = Proxy::to(&app.deployment().url(Role::WebSocket)).await;
    let watch = start(&app, &["watch", "item", "--filter", r#"{"paid": false}"#, "--socket-url", &proxy.url]);
    assert_eq!(events(&watch, 2).await, ["entered a", "live -"]);

    put("b", false).await;
    app.patch("item", "b", patch("append", "tags", "new")).await;
    put("b", true).await;
    put("b", false).await;
    app.delete("item", "b").await;
    assert_eq!(events(&watch, 7).await[2..], ["created b", "updated b", "left b", "entered b", "deleted b"]);
    put("same", false).await;
    put("gone", false).await;
    events(&watch, 9).await;

    proxy.cut();
    assert_eq!(events(&watch, 10).await[9], "offline -");
    app.patch("item", "a", patch("incr", "count", 2)).await;
    app.delete("item", "gone").await;
    proxy.restore();
    assert_eq!(events(&watch, 13).await[10..], ["updated a", "left gone", "live -"]);
    assert_eq!(view(&watch), app.query(json!({"model": "item", "filter": {"paid": false}})).await);
    watch.terminate().await;

    assert_says(&run(&app, &["watch", "item", "--sort", "name"]).await.failed(), &["name"]);
}

async fn a_watch_says_when_its_address_has_no_websocket(kind: Kind) {
    let app = App::with_models(kind, models()).await;
    let output = run(&app, &["watch", "item", "--socket-url", &app.deployment().url(Role::Api)]).await;
    assert_says(&output.failed(), &["404", "--socket-url"]);
}
