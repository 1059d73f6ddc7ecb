//! What a subscriber is sent, and when.

use futures_util::future::join_all;
use nexxus_tests::*;

use crate::tasks::{self, matching};

scenarios!(
    each_event_has_its_shape,
    an_object_leaves_is_silent_and_comes_back_whole,
    channels_are_named_for_what_was_asked,
    a_write_right_after_the_acknowledgement_arrives_once,
    first_writes_race,
    overlapping_subscriptions_each_stay_whole,
    subscribing_again_is_one_subscription_with_a_fresh_snapshot,
    nothing_comes_after_unsubscribed,
    subscribe_unsubscribe_subscribe_in_one_breath,
    changes_only_sends_no_snapshot,
    devices_that_leave_take_nobody_with_them,
    a_device_subscribes_over_rest,
);

async fn each_event_has_its_shape(kind: Kind) {
    let app = tasks::app(kind).await;
    let old = app.put("task", "old", json!({})).await;
    let socket = app.connect().await;
    let view = socket.try_subscribe(matching(json!({"status": "todo"}))).await.unwrap();
    let channels = json!({"channels": [view.channel]});
    let frame = |event, data| json!({"event": event, "data": data, "metadata": channels});

    let pages = view.snapshot().await;
    assert_eq!(
        (&pages[0]["reset"], &pages[0]["items"], &pages[0]["removed"]),
        (&json!(true), &json!([old]), &json!([]))
    );

    let task = app.put("task", "a", json!({"userId": "u"})).await;
    assert_eq!(view.next().await, frame("model_created", task));

    let task = app.patch("task", "a", patch("incr", "points", 2)).await;
    let mut updated = frame(
        "model_updated",
        json!([{"op": "replace", "path": ["points"], "value": [2], "metadata": channels}]),
    );
    updated["metadata"] = json!({"channels": [view.channel], "type": "task", "id": "a", "version": 2, "updatedAt": task["updatedAt"]});
    assert_eq!(view.next().await, updated);

    app.patch("task", "a", patch("replace", "status", "done")).await;
    assert_eq!(view.next().await, frame("model_left", json!({"type": "task", "id": "a", "version": 3})));

    let task = app.patch("task", "a", patch("replace", "status", "todo")).await;
    assert_eq!(view.next().await, frame("model_entered", task));

    app.delete("task", "a").await;
    let gone = json!({"appId": app.id, "userId": "u", "type": "task", "id": "a", "version": 5});
    assert_eq!(view.next().await, frame("model_deleted", gone));
    assert_eq!(view.agrees().await, ["old"]);
}

async fn an_object_leaves_is_silent_and_comes_back_whole(kind: Kind) {
    let app = tasks::app(kind).await;
    app.put("task", "a", json!({"title": "old"})).await;
    let view = app.connect().await.subscribe(matching(json!({"status": "todo"}))).await;
    let steps = [("status", "done"), ("title", "new"), ("status", "todo")];
    app.write(steps.map(|(path, value)| tasks::change("a", patch("replace", path, value)))).await;
    view.expect("model_left").await;
    assert_eq!(view.expect("model_entered").await["data"]["title"], "new");
    view.agrees().await;
}

async fn channels_are_named_for_what_was_asked(kind: Kind) {
    let app = tasks::app(kind).await;
    let rows = [("a", "u"), ("b", "u"), ("c", "v")].map(|(id, user)| json!({"id": id, "userId": user}));
    let (socket, mut views) = (app.connect().await, Vec::new());
    for (query, name, expected) in [
        (json!({"model": "task"}), "model:task", "abc"),
        (json!({"model": "task", "userId": "u"}), "user:u:model:task", "ab"),
        (json!({"model": "task", "modelId": "c"}), "model:task:id:c", "c"),
        (json!({"model": "task", "userId": "u", "modelId": "c"}), "user:u:model:task:id:c", ""),
    ] {
        let view = socket.subscribe(query).await;
        assert_eq!(view.channel, format!("app:{}:{name}", app.id));
        views.push((view, expected));
    }
    app.create_all("task", rows).await;
    for (view, expected) in views {
        assert_eq!(view.agrees().await.concat(), expected);
    }

    let channel = async |filter: &str| {
        let socket = app.connect().await;
        socket.send(format!(r#"{{"event": "subscribe", "data": {{"model": "task", "filter": {filter}}}}}"#));
        text(&socket.expect("subscribed").await["data"]["channel"]).to_owned()
    };
    let name = channel(r#"{"room": "a", "points": {"gt": 1}}"#).await;
    assert!(name.starts_with(&format!("app:{}:model:task:filter:", app.id)), "{name}");
    assert_eq!(channel(r#"{"points": {"$gt": 1}, "room": "a"}"#).await, name);
    assert_ne!(channel(r#"{"room": "a", "points": {"gt": 2}}"#).await, name);
}

async fn a_write_right_after_the_acknowledgement_arrives_once(kind: Kind) {
    write_on_acknowledgement(&tasks::app(kind).await, 200).await;
}

pub async fn write_on_acknowledgement(app: &App, rounds: usize) {
    const AT_ONCE: usize = 10;
    let socket = app.connect().await;
    let round = async |number: usize| {
        let room = format!("room{number}");
        let view = socket.try_subscribe(matching(json!({"room": room}))).await.unwrap();
        app.put("task", &room, json!({"room": room})).await;
        view.until("the row", |rows| rows.contains_key(&room)).await;
        app.delete("task", &room).await;
        view.until("the row to go", Objects::is_empty).await;
        let creations = view.drain().into_iter().filter(|frame| frame["event"] == "model_created");
        assert!(creations.count() <= 1, "{room} was created twice");
    };
    for first in (0..rounds).step_by(AT_ONCE) {
        join_all((first..first + AT_ONCE).map(&round)).await;
    }
}

async fn first_writes_race(kind: Kind) {
    let app = tasks::app(kind).await;
    let view = app.connect().await.subscribe(matching(json!({"points": {"lt": 10}}))).await;
    join_all(tasks::numbered(32).map(|task| app.create("task", task))).await;
    assert_eq!(app.query(tasks::all()).await.len(), 32);
    assert_eq!(view.agrees().await.len(), 10);
    assert_eq!(view.drain().len(), 10);
}

async fn overlapping_subscriptions_each_stay_whole(kind: Kind) {
    let app = tasks::app(kind).await;
    app.put("task", "a", json!({"place": {"city": "Oslo"}, "tags": ["x"]})).await;
    let socket = app.connect().await;
    let (listing, detail) = (
        socket.subscribe(tasks::all()).await,
        socket.subscribe(json!({"model": "task", "modelId": "a"})).await,
    );
    app.patch("task", "a", json!([patch("replace", "place.note", "n"), patch("append", "tags", "y")])).await;
    for view in [&listing, &detail] {
        view.agrees().await;
        assert_eq!(view.objects()["a"]["tags"], json!(["x", "y"]));
    }
    listing.unsubscribe().await;
    app.patch("task", "a", patch("append", "tags", "z")).await;
    detail.agrees().await;
}

async fn subscribing_again_is_one_subscription_with_a_fresh_snapshot(kind: Kind) {
    let app = tasks::app(kind).await;
    app.put("task", "a", json!({})).await;
    let socket = app.connect().await;
    let (first, second) = (socket.subscribe(tasks::all()).await, socket.subscribe(tasks::all()).await);
    assert_eq!((&first.channel, second.objects().len()), (&second.channel, 1));
    app.write([tasks::change("a", patch("incr", "points", 1)), tasks::delete("a")]).await;
    second.expect("model_updated").await;
    second.expect("model_deleted").await;
}

async fn nothing_comes_after_unsubscribed(kind: Kind) {
    let app = tasks::app(kind).await;
    app.put("task", "a", json!({})).await;
    let socket = app.connect().await;
    let (ended, kept) =
        (socket.subscribe(tasks::all()).await, socket.subscribe(matching(json!({"status": "todo"}))).await);
    let writes = async {
        for _ in 0..10 {
            app.write(vec![tasks::change("a", patch("incr", "points", 1)); 10]).await;
        }
    };
    let leave = async {
        ended.expect("model_updated").await;
        ended.unsubscribe().await;
    };
    tokio::join!(writes, leave);
    let last = app.patch("task", "a", patch("replace", "title", "last")).await;
    kept.agrees().await;
    assert_ne!(ended.objects()["a"], last);
}

async fn subscribe_unsubscribe_subscribe_in_one_breath(kind: Kind) {
    let app = tasks::app(kind).await;
    let socket = app.connect().await;
    let first = socket.try_subscribe(tasks::all());
    let between = socket.call("unsubscribe", json!({"channel": format!("app:{}:model:task", app.id)}));
    let second = socket.try_subscribe(tasks::all());
    assert!(first.await.is_ok());
    assert_eq!(between.await["event"], "unsubscribed");
    let view = second.await.unwrap();
    view.agrees().await;
    view.drain();

    app.write([tasks::put("a", json!({})), tasks::delete("a")]).await;
    view.expect("model_created").await;
    view.expect("model_deleted").await;
}

async fn changes_only_sends_no_snapshot(kind: Kind) {
    let app = tasks::app(kind).await;
    app.put("task", "a", json!({})).await;
    let socket = app.connect().await;
    let view = socket.subscribe(json!({"model": "task", "snapshot": false})).await;
    app.patch("task", "a", patch("replace", "title", "b")).await;
    assert_eq!(view.skip_to("model_updated").await["metadata"]["version"], 2);

    for (key, value) in [("limit", json!(5)), ("have", json!({"a": 1}))] {
        let error = socket
            .try_subscribe(json!({"model": "task", "snapshot": false, key: value}))
            .await
            .err()
            .unwrap();
        assert_eq!(error["field"], key, "{error}");
    }
}

async fn devices_that_leave_take_nobody_with_them(kind: Kind) {
    let app = tasks::app(kind).await;
    let devices = join_all((0..40).map(|_| app.device())).await;
    let subscribe = async |device: &Client| device.connect().await.subscribe(tasks::all()).await;
    let mut views = join_all(devices.iter().map(subscribe)).await;
    let second_tab = subscribe(&devices[0]).await;
    for (number, view) in views.drain(..5).enumerate() {
        if number % 2 == 0 { view.socket.close().await } else { view.socket.cut() }
    }
    let task = app.put("task", "a", json!({})).await;
    for view in views.iter().chain([&second_tab]) {
        assert_eq!(view.expect("model_created").await["data"], task);
    }
}

async fn a_device_subscribes_over_rest(kind: Kind) {
    let app = tasks::app(kind).await;
    app.put("task", "a", json!({"room": "hall"})).await;
    let (device, mut query) = (app.device().await, matching(json!({"room": "hall"})));
    device.request("POST", "/subscription").json(query.clone()).await.refused(409, "conflict");

    let socket = device.connect().await;
    let answer = device.request("POST", "/subscription").json(query.clone()).await.ok();
    assert_eq!(socket.expect("subscribed").await["data"], answer);
    let view = socket.follow(text(&answer["channel"]), query.clone());
    view.snapshot().await;
    app.put("task", "b", json!({"room": "hall"})).await;
    assert_eq!(view.agrees().await, ["a", "b"]);
    device
        .request("POST", "/subscription")
        .json(matching(json!({"nothing": 1})))
        .await
        .refused(400, "invalid_filter");

    let _second = device.connect().await;
    let unclear =
        device.request("DELETE", "/subscription").json(query.clone()).await.refused(400, "invalid_request");
    assert_eq!(unclear["field"], "connectionId");
    query["connectionId"] = socket.frames()[0]["data"]["connectionId"].clone();
    app.device().await.request("DELETE", "/subscription").json(query.clone()).await.refused(409, "conflict");
    assert_eq!(device.request("DELETE", "/subscription").json(query).await.ok(), answer);
    assert_eq!(socket.expect("unsubscribed").await["data"], answer);
}
