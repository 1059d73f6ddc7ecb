//! A subscription with `limit` holds exactly the first N.

use nexxus_tests::*;

use crate::tasks;

scenarios!(a_window_follows_inserts_moves_and_deletes, a_window_is_refilled_after_all_of_it_goes);
scenarios!(managed: equal_windows_are_shared_and_far_changes_cost_no_read);

fn lowest(limit: usize) -> Value {
    json!({"model": "task", "filter": {"status": "todo"}, "sort": ["points"], "limit": limit})
}

async fn a_window_follows_inserts_moves_and_deletes(kind: Kind) {
    let app = tasks::app(kind).await;
    let rows = [("a", 10), ("b", 20), ("c", 30), ("d", 40)];
    app.create_all("task", rows.map(|(id, points)| json!({"id": id, "points": points}))).await;
    let window = app.connect().await.subscribe(lowest(2)).await;
    let moved = |id, points: i32| tasks::change(id, patch("replace", "points", points));
    // The write, the events that it causes in any order, and the window afterwards.
    let steps = [
        (tasks::put("e", json!({"points": 5})), "model_created e, model_left b", "ea"),
        (moved("e", 15), "model_updated e", "ae"),
        (moved("e", 35), "model_entered b, model_left e", "ab"),
        (moved("d", 20), "", "ab"),
        (moved("d", 19), "model_entered d, model_left b", "ad"),
        (tasks::delete("a"), "model_deleted a, model_entered b", "db"),
        (tasks::change("d", patch("replace", "status", "done")), "model_entered c, model_left d", "bc"),
        (
            tasks::change("b", json!({"op": "remove", "path": ["points"]})),
            "model_entered e, model_left b",
            "ce",
        ),
        (tasks::delete("c"), "model_deleted c, model_entered b", "eb"),
        (tasks::delete("e"), "model_deleted e", "b"),
    ];
    for (write, events, expected) in steps {
        app.write([write.clone()]).await;
        assert_eq!(window.agrees().await.concat(), expected, "{write}");
        let describe = |frame: Value| {
            let id = frame["data"].get("id").unwrap_or(&frame["metadata"]["id"]);
            format!("{} {}", text(&frame["event"]), text(id))
        };
        let mut seen: Vec<_> = window.drain().into_iter().map(describe).collect();
        seen.sort();
        assert_eq!(seen.join(", "), events, "{write}");
    }
}

async fn a_window_is_refilled_after_all_of_it_goes(kind: Kind) {
    let app = tasks::app(kind).await;
    app.create_all("task", tasks::numbered(600)).await;
    let window = app.connect().await.subscribe(lowest(3)).await;
    app.write((0..590).map(|number| tasks::delete(&format!("t{number:04}")))).await;
    assert_eq!(window.agrees().await, ["t0590", "t0591", "t0592"]);
}

async fn equal_windows_are_shared_and_far_changes_cost_no_read(kind: Kind) {
    let deployment = Deployment::builder(kind).start().await;
    let app = deployment.app_with_models(tasks::models()).await;
    app.create_all("task", tasks::numbered(300)).await;
    let mut windows = vec![app.connect().await.subscribe(lowest(5)).await];
    let reads = async || deployment.metric(Role::WebSocket, "nexxus_snapshot_reads_total").await;
    let before = reads().await;
    assert!(before >= 1.0);

    for _ in 0..10 {
        windows.push(app.connect().await.subscribe(lowest(5)).await);
    }
    let far = |number| format!("t{number:04}");
    app.write((200..250).map(|number| tasks::change(&far(number), patch("incr", "points", 1)))).await;
    app.write((250..300).map(|number| tasks::delete(&far(number)))).await;
    app.put("task", "first", json!({"points": -1})).await;
    for window in &windows {
        assert_eq!(window.agrees().await[0], "first");
    }
    assert_eq!(reads().await, before);
}
