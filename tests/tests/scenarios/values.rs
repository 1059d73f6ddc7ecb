//! Values on which databases, matchers and clients are known to disagree.

use nexxus_tests::*;

use crate::tasks::{self, matching, own_fields};

scenarios!(
    null_means_absent_and_the_empty_string_does_not,
    an_array_matches_by_any_element,
    a_date_has_one_spelling_and_one_meaning,
    strings_compare_by_code_point,
    an_id_is_refused_or_works_everywhere,
    a_json_field_is_kept_as_given,
    an_integer_is_exact_or_refused,
    a_removed_field_leaves_the_view,
);

async fn null_means_absent_and_the_empty_string_does_not(kind: Kind) {
    let app = tasks::app(kind).await;
    let socket = app.connect().await;
    let absent = socket.subscribe(matching(json!({"room": null}))).await;
    let present = socket.subscribe(matching(json!({"room": {"ne": null}}))).await;
    let everything = socket.subscribe(tasks::all()).await;
    let rows = [
        json!({"id": "a", "room": null}),
        json!({"id": "b"}),
        json!({"id": "c", "room": ""}),
        json!({"id": "d", "room": "a"}),
    ];
    app.create_all("task", rows).await;
    assert_eq!(absent.agrees().await, ["a", "b"]);
    assert_eq!(present.agrees().await, ["c", "d"]);
    assert_eq!(everything.agrees().await.len(), 4);
    assert_eq!(everything.objects()["a"].get("room"), None);
}

async fn an_array_matches_by_any_element(kind: Kind) {
    let app = tasks::app(kind).await;
    let view = app.connect().await.subscribe(matching(json!({"tags": {"in": ["a", "b"]}}))).await;
    for (id, tags) in [("third", json!([])), ("second", json!(["x"])), ("first", json!(["a", "x"]))] {
        app.put("task", id, json!({"tags": tags})).await;
    }
    assert_eq!(view.expect("model_created").await["data"]["id"], "first");
    app.patch("task", "second", patch("append", "tags", "b")).await;
    assert_eq!(view.expect("model_entered").await["data"]["id"], "second");
    app.patch("task", "first", patch("pull", "tags", "a")).await;
    assert_eq!(view.expect("model_left").await["data"]["id"], "first");
    assert_eq!(view.agrees().await, ["second"]);
}

async fn a_date_has_one_spelling_and_one_meaning(kind: Kind) {
    let app = tasks::app(kind).await;
    let mut views = Vec::new();
    for bound in [json!("2030-01-01T00:00:00Z"), json!("2030-01-01"), json!(1_893_456_000_000_i64)] {
        views.push(app.connect().await.subscribe(matching(json!({"due": {"gte": bound}}))).await);
    }
    for (id, given, stored) in [
        ("a", json!("2030-01-01T01:00:00+02:00"), "2029-12-31T23:00:00.000Z"),
        ("b", json!("2029-12-31T23:30:00-01:00"), "2030-01-01T00:30:00.000Z"),
        ("c", json!("2030-01-01T00:00:00.000Z"), "2030-01-01T00:00:00.000Z"),
        ("d", json!(-1), "1969-12-31T23:59:59.999Z"),
    ] {
        assert_eq!(app.put("task", id, json!({"due": given})).await["due"], stored);
    }
    for view in &views {
        assert_eq!(view.agrees().await, ["b", "c"]);
    }
    app.patch("task", "c", patch("replace", "due", "2031-01-01T02:00:00+02:00")).await;
    assert_eq!(
        views[0].skip_to("model_updated").await["data"][0]["value"],
        json!(["2031-01-01T00:00:00.000Z"])
    );
}

async fn strings_compare_by_code_point(kind: Kind) {
    let names = ["EMILE", "Émile", "émile", "Юлия", "юлия", "\u{ff5e}", "\u{1f600}"];
    let app = tasks::app(kind).await;
    let rows = |prefix: &'static str| {
        (0..).zip(names).map(move |(at, name)| json!({"id": format!("{prefix}{at}"), "room": name}))
    };
    app.create_all("task", rows("before")).await;
    let (socket, mut views) = (app.connect().await, Vec::new());
    for (condition, matches) in [
        (json!("émile"), 2..3),
        (json!({"prefix": "É"}), 1..2),
        (json!({"prefix": "ю"}), 4..5),
        (json!({"prefix": "e"}), 0..0),
        (json!({"lt": "émile"}), 0..2),
        (json!({"gt": "\u{ff5e}"}), 6..7),
    ] {
        views.push((socket.subscribe(matching(json!({"room": condition}))).await, matches));
    }
    let last_three = socket.subscribe(json!({"model": "task", "sort": ["-room"], "limit": 3})).await;
    app.create_all("task", rows("after")).await;

    for (view, matches) in views {
        let expected = ["after", "before"]
            .map(|prefix| Vec::from_iter(matches.clone().map(|at| format!("{prefix}{at}"))));
        assert_eq!(view.agrees().await, expected.concat(), "{}", view.query);
    }
    assert_eq!(last_three.agrees().await, ["after6", "before6", "after5"]);
    let sorted = app.query(json!({"model": "task", "sort": ["room"]})).await;
    assert_eq!(Vec::from_iter(sorted.iter().step_by(2).map(|task| text(&task["room"]))), names);
}

async fn an_id_is_refused_or_works_everywhere(kind: Kind) {
    let app = tasks::app(kind).await;
    let socket = app.connect().await;
    let view = socket.subscribe(tasks::all()).await;
    let too_long = "x".repeat(129);
    for id in ["a b", "a%20b", "a/b", "a~1b", "é", "a:b", ".a", "", &too_long] {
        let error =
            app.request("POST", "/model/task").json(json!({"id": id})).await.refused(400, "invalid_request");
        assert_eq!(error["field"], "id", "{id}");
    }
    app.request("PUT", "/model/task/a%20b").json(json!({})).await.refused(400, "invalid_request");

    let good = ["-", "A", "_search", "a", "a.b@c", &too_long[1..]];
    for id in good {
        let one = socket.subscribe(json!({"model": "task", "modelId": id})).await;
        app.create("task", json!({"id": id})).await;
        let task = app.patch("task", id, patch("replace", "title", id)).await;
        assert_eq!((app.get("task", id).await, one.agrees().await), (Some(task), vec![id.to_owned()]));
    }
    assert_eq!(view.agrees().await, good);
    app.write(good.map(tasks::delete)).await;
    assert!(view.agrees().await.is_empty());
}

async fn a_json_field_is_kept_as_given(kind: Kind) {
    let app = tasks::app(kind).await;
    let view = app.connect().await.subscribe(tasks::all()).await;
    for extra in [
        json!({"a b": 1, "a%20b": 2, "a/b": 3, "a~1b": 4, "é": 5, "a.b": 6, "": 7, "__proto__": {"x": null}}),
        json!({"a b": 1, "a.b": 7, "a": {"b": 8}, "nul": "\0", "quote": "'\"\\\n"}),
        json!([null, 1.5e300, 9_007_199_254_740_993_i64, [], {}]),
        Value::Null,
        json!("text"),
    ] {
        app.put("task", "a", json!({"extra": extra})).await;
        view.agrees().await;
        assert_eq!(view.objects()["a"].get("extra"), Some(&extra));
    }
}

async fn an_integer_is_exact_or_refused(kind: Kind) {
    let app = tasks::app(kind).await;
    let socket = app.connect().await;
    for digits in ["9007199254740992", "9007199254740993", "-9007199254740992", "18446744073709551617", "1.5"]
    {
        let reply = app.request("POST", "/model/task").raw(format!(r#"{{"points": {digits}}}"#)).await;
        assert_eq!(reply.refused(400, "invalid_object")["field"], "points", "{digits}");
    }
    let beyond = socket.try_subscribe(matching(json!({"points": 9_007_199_254_740_993_i64}))).await;
    assert_eq!(beyond.err().unwrap()["code"], "invalid_filter");

    let largest = 9_007_199_254_740_991_i64;
    let view = socket.subscribe(matching(json!({"points": largest}))).await;
    app.create_all(
        "task",
        [json!({"id": "a", "points": largest - 1}), json!({"id": "b", "points": largest})],
    )
    .await;
    assert_eq!(view.agrees().await, ["b"]);
    assert_eq!(app.put("task", "b", view.objects()["b"].clone()).await["points"], largest);
}

async fn a_removed_field_leaves_the_view(kind: Kind) {
    let app = tasks::app(kind).await;
    let fields =
        json!({"title": "a", "due": 0, "place": {"city": "Oslo", "note": "n"}, "tags": ["a", "b", "c"]});
    app.put("task", "a", fields).await;
    let view = app.connect().await.subscribe(tasks::all()).await;
    for step in [
        json!({"op": "remove", "path": ["due"]}),
        json!({"op": "remove", "path": ["place.city"]}),
        patch("replace", "place.note", Value::Null),
        patch("replace", "tags", json!(["b"])),
    ] {
        let task = app.patch("task", "a", step).await;
        view.expect("model_updated").await;
        assert_eq!(view.objects()["a"], task);
    }
    assert_eq!(
        own_fields(&view.objects()["a"]),
        json!({"title": "a", "status": "todo", "place": {}, "tags": ["b"]})
    );
    app.put("task", "a", json!({"tags": ["b"]})).await;
    view.expect("model_updated").await;
    assert_eq!(own_fields(&view.objects()["a"]), json!({"status": "todo", "tags": ["b"]}));
}
