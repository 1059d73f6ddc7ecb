//! The write routes: what each stores and answers.

use futures_util::future::join_all;
use nexxus_tests::*;

use crate::tasks::{self, own_fields};

scenarios!(
    an_object_is_created_read_replaced_and_deleted,
    a_write_without_wait_is_followed_by_its_receipt,
    a_rejection_that_nobody_waited_for_reaches_the_device,
    every_patch_operation_does_what_it_says,
    patches_apply_together_or_not_at_all,
    system_fields_belong_to_the_server,
    a_taken_or_missing_id_is_refused,
    versions_go_on_after_a_delete,
    if_match_lets_one_of_many_racers_win,
    a_retry_with_the_same_key_has_one_effect,
    a_key_belongs_to_its_author_and_its_request,
    a_batch_applies_in_order_and_each_write_on_its_own,
    concurrent_increments_all_count,
);

async fn an_object_is_created_read_replaced_and_deleted(kind: Kind) {
    let app = tasks::app(kind).await;
    let receipt = app
        .request("POST", "/model/task")
        .json(json!({"title": "Buy milk", "points": 3}))
        .wait()
        .await
        .expect(201);
    let (id, task) = (text(&receipt["id"]), &receipt["data"]);
    assert_eq!((&receipt["status"], &receipt["version"]), (&json!("applied"), &json!(1)));
    let at = text(&task["createdAt"]);
    assert!(at.len() == "2030-01-01T00:00:00.000Z".len() && at.ends_with('Z'), "{at}");
    let expected = json!({
        "id": id, "type": "task", "appId": app.id, "version": 1, "createdAt": at, "updatedAt": at,
        "title": "Buy milk", "points": 3, "status": "todo",
    });
    assert_eq!(*task, expected);

    let path = format!("/model/task/{id}");
    let read = app.request("GET", &path).await;
    assert_eq!(read.header("etag"), Some("\"1\""));
    assert_eq!(read.expect(200), expected);

    let replaced = &app.request("PUT", &path).json(json!({"room": "a"})).wait().await.expect(200)["data"];
    assert_eq!(own_fields(replaced), json!({"room": "a", "status": "todo"}));
    assert_eq!((&replaced["version"], text(&replaced["createdAt"])), (&json!(2), at));
    app.request("PUT", "/model/task/new").json(json!({})).wait().await.expect(201);

    assert_eq!(app.request("DELETE", &path).wait().await.expect(200)["version"], 3);
    app.request("GET", &path).await.refused(404, "not_found");
    assert_eq!(ids(&app.query(tasks::all()).await), ["new"]);
}

async fn a_write_without_wait_is_followed_by_its_receipt(kind: Kind) {
    let app = tasks::app(kind).await;
    let (author, other) = (app.device().await, app.device().await);
    let queued = author.request("POST", "/model/task").json(json!({"title": "a"})).await.expect(202);
    assert_eq!(queued, json!({"writeId": queued["writeId"], "id": queued["id"], "status": "queued"}));

    let applied = author.outcome(&queued).await;
    assert_eq!(
        (&applied["status"], &applied["version"], &applied["id"]),
        (&json!("applied"), &json!(1), &queued["id"])
    );
    assert_eq!(author.get("task", text(&queued["id"])).await.unwrap()["title"], "a");

    other.request("GET", &format!("/write/{}", text(&queued["writeId"]))).await.refused(404, "not_found");
    author.request("GET", "/write/unknown").await.refused(404, "not_found");
}

async fn a_rejection_that_nobody_waited_for_reaches_the_device(kind: Kind) {
    let app = tasks::app(kind).await;
    let device = app.device().await;
    let socket = device.connect().await;
    device.request("DELETE", "/model/task/awaited").wait().await.refused(404, "not_found");
    let queued = device.request("DELETE", "/model/task/missing").await.expect(202);

    let told = &socket.expect("write_rejected").await["data"];
    assert_eq!((&told["writeId"], &told["status"]), (&queued["writeId"], &json!("rejected")));
    assert_eq!(told["error"]["code"], "not_found");
    assert_eq!(device.outcome(&queued).await, *told);
}

async fn every_patch_operation_does_what_it_says(kind: Kind) {
    let app = tasks::app(kind).await;
    let view = app.connect().await.subscribe(tasks::all()).await;
    app.put("task", "a", json!({})).await;
    view.expect("model_created").await;
    let remove = |path| json!({"op": "remove", "path": [path]});
    // The patch, the top-level field and its value afterwards, and the operation that subscribers get.
    let steps = [
        (patch("replace", "place.city", "Oslo"), "place", json!({"city": "Oslo"}), Some("replace")),
        (remove("place.city"), "place", json!({}), Some("remove")),
        (patch("replace", "place", Value::Null), "place", Value::Null, Some("remove")),
        (remove("place.city"), "place", Value::Null, None),
        (patch("incr", "points", 5), "points", json!(5), Some("replace")),
        (patch("decr", "points", 7), "points", json!(-2), Some("replace")),
        (patch("incr", "weight", 0.25), "weight", json!(0.25), Some("replace")),
        (patch("pull", "tags", "x"), "tags", Value::Null, None),
        (patch("append", "tags", "x"), "tags", json!(["x"]), Some("replace")),
        (patch("append", "tags", "y"), "tags", json!(["x", "y"]), Some("append")),
        (patch("prepend", "tags", "y"), "tags", json!(["y", "x", "y"]), Some("replace")),
        (patch("pull", "tags", "y"), "tags", json!(["x"]), Some("replace")),
        (patch("pull", "tags", "x"), "tags", json!([]), Some("replace")),
        (patch("append", "title", "b"), "title", json!("b"), Some("replace")),
        (patch("append", "title", "c"), "title", json!("bc"), Some("append")),
        (patch("prepend", "title", "a"), "title", json!("abc"), Some("replace")),
        (patch("replace", "due", "2030-01-01"), "due", json!("2030-01-01T00:00:00.000Z"), Some("replace")),
        (patch("replace", "status", "todo"), "status", json!("todo"), None),
    ];
    for (version, (step, field, value, told)) in (2..).zip(steps) {
        let task = app.patch("task", "a", step.clone()).await;
        assert_eq!((&task[field], &task["version"]), (&value, &json!(version)), "{step}");
        let frame = view.expect("model_updated").await;
        let operations: Vec<_> = list(&frame["data"]).iter().map(|patch| text(&patch["op"])).collect();
        assert_eq!(operations, Vec::from_iter(told), "{step}");
        assert_eq!(view.objects()["a"], task, "{step}");
    }
}

async fn patches_apply_together_or_not_at_all(kind: Kind) {
    let app = tasks::app(kind).await;
    let before = app.put("task", "a", json!({"points": 9_007_199_254_740_991_i64})).await;
    let patches = json!([patch("replace", "title", "half"), patch("incr", "points", 1)]);
    let error =
        app.request("PATCH", "/model/task/a").json(patches).wait().await.refused(400, "invalid_patch");
    assert_eq!(error["field"], "points");
    assert_eq!(app.get("task", "a").await, Some(before));

    let both = json!({"op": "replace", "path": ["status", "place.city"], "value": ["done", "Oslo"]});
    let task = app
        .patch("task", "a", json!([both, patch("replace", "points", 1), patch("incr", "points", 1)]))
        .await;
    assert_eq!(own_fields(&task), json!({"status": "done", "place": {"city": "Oslo"}, "points": 2}));
    assert_eq!(task["version"], 2);
}

async fn system_fields_belong_to_the_server(kind: Kind) {
    let app = tasks::app(kind).await;
    let claimed = json!({"type": "x", "appId": "x", "version": 9, "userId": "u1", "createdAt": "2001-01-01", "updatedAt": 0});
    let task = app.device().await.put("task", "a", claimed.clone()).await;
    assert_eq!(
        (&task["type"], &task["appId"], &task["version"]),
        (&json!("task"), &json!(app.id), &json!(1))
    );
    assert_eq!((task.get("userId"), &task["createdAt"]), (None, &task["updatedAt"]));

    let imported = app.put("task", "b", claimed).await;
    assert_eq!(
        (&imported["userId"], &imported["createdAt"]),
        (&json!("u1"), &json!("2001-01-01T00:00:00.000Z"))
    );
}

async fn a_taken_or_missing_id_is_refused(kind: Kind) {
    let app = tasks::app(kind).await;
    let first = app.create("task", json!({"id": "a", "title": "first"})).await;
    let view = app.connect().await.subscribe(tasks::all()).await;

    app.request("POST", "/model/task").json(json!({"id": "a"})).wait().await.refused(409, "already_exists");
    app.request("DELETE", "/model/task/b").wait().await.refused(404, "not_found");
    app.request("PATCH", "/model/task/b")
        .json(patch("incr", "points", 1))
        .wait()
        .await
        .refused(404, "not_found");
    assert_eq!(app.query(tasks::all()).await, [first]);

    // One object's changes come in order, so anything pushed for the refusals would come before these.
    app.delete("task", "a").await;
    assert_eq!(view.expect("model_deleted").await["data"]["version"], 2);
    app.put("task", "b", json!({})).await;
    assert_eq!(view.expect("model_created").await["data"]["version"], 1);
}

async fn versions_go_on_after_a_delete(kind: Kind) {
    let app = tasks::app(kind).await;
    let view = app.connect().await.subscribe(tasks::all()).await;
    app.put("task", "a", json!({"title": "old"})).await;
    app.delete("task", "a").await;
    let again = app.create("task", json!({"id": "a"})).await;
    assert_eq!((&again["version"], again.get("title")), (&json!(3), None));
    for event in ["model_created", "model_deleted", "model_created"] {
        view.expect(event).await;
    }
    assert_eq!(view.agrees().await, ["a"]);
}

async fn if_match_lets_one_of_many_racers_win(kind: Kind) {
    let app = tasks::app(kind).await;
    app.put("task", "a", json!({})).await;
    let racer = async |_| {
        let request = app.request("PATCH", "/model/task/a").json(patch("incr", "points", 1));
        let outcome = app.outcome(&request.header("if-match", "\"1\"").await.expect(202)).await;
        outcome["error"]["code"].as_str().map(str::to_owned)
    };
    let refusals: Vec<_> = join_all((0..12).map(racer)).await.into_iter().flatten().collect();
    assert_eq!(refusals, ["version_mismatch"; 11]);
    assert_eq!(app.get("task", "a").await.unwrap()["points"], 1);

    let conditional = |method, id: &str, tag| {
        app.request(method, &format!("/model/task/{id}")).header("if-match", tag).wait()
    };
    conditional("PUT", "a", "\"1\"").json(json!({})).await.refused(412, "version_mismatch");
    conditional("PUT", "missing", "\"1\"").json(json!({})).await.refused(412, "version_mismatch");
    conditional("DELETE", "a", "\"3\"").await.refused(412, "version_mismatch");
    conditional("DELETE", "a", "latest").await.refused(400, "invalid_request");
    conditional("DELETE", "a", "\"2\"").await.expect(200);
}

async fn a_retry_with_the_same_key_has_one_effect(kind: Kind) {
    let app = tasks::app(kind).await;
    let device = app.device().await;
    let send = async |method, path: &str, key, body: &Value| {
        device
            .outcome(
                &device.request(method, path).header("idempotency-key", key).json(body.clone()).await.ok(),
            )
            .await
    };
    let (fields, increment) = (json!({"title": "once"}), patch("incr", "points", 1));
    let created = join_all((0..8).map(|_| send("POST", "/model/task", "create", &fields))).await;
    for receipt in &created {
        assert_eq!((&receipt["writeId"], &receipt["id"]), (&created[0]["writeId"], &created[0]["id"]));
        assert_eq!(receipt["status"], "applied", "{receipt}");
    }
    let (id, path) = (text(&created[0]["id"]), format!("/model/task/{}", text(&created[0]["id"])));
    join_all((0..8).map(|_| send("PATCH", &path, "add", &increment))).await;
    device.patch("task", id, patch("incr", "points", 10)).await;
    assert_eq!(send("PATCH", &path, "add", &increment).await["version"], 2);
    let stored = app.query(tasks::all()).await;
    assert_eq!((stored.len(), &stored[0]["points"], &stored[0]["version"]), (1, &json!(11), &json!(3)));

    device.delete("task", id).await;
    assert_eq!(send("POST", "/model/task", "create", &fields).await["id"], id);
    assert_eq!(app.get("task", id).await, None, "a late retry must not bring the object back");
}

async fn a_key_belongs_to_its_author_and_its_request(kind: Kind) {
    let app = tasks::app(kind).await;
    let (one, other) = (app.device().await, app.device().await);
    let create = |client: &Client, title| {
        client
            .request("POST", "/model/task")
            .header("idempotency-key", "k")
            .json(json!({"title": title}))
            .wait()
    };
    let first = create(&one, "a").await.expect(201);
    create(&one, "b").await.refused(409, "idempotency_conflict");
    assert_ne!(create(&other, "a").await.expect(201)["id"], first["id"]);
    create(&app.stranger(), "a").await.refused(401, "unauthorized");
    assert_eq!(app.query(tasks::all()).await.len(), 2);
}

async fn a_batch_applies_in_order_and_each_write_on_its_own(kind: Kind) {
    let app = tasks::app(kind).await;
    let keyed = json!({"action": "patch", "model": "task", "id": "a", "patches": patch("append", "title", "2"), "key": "k"});
    let steps = [
        (tasks::change("a", patch("incr", "points", 1)), json!("not_found")),
        (json!({"action": "create", "model": "task", "id": "a", "data": {"title": "1"}}), json!(1)),
        (tasks::put("b", json!({"points": "many"})), json!("invalid_object")),
        (keyed.clone(), json!(2)),
        (keyed, json!(2)),
        (json!({"action": "delete", "model": "task", "id": "a", "ifVersion": 1}), json!("version_mismatch")),
        (json!({"action": "delete", "model": "nothing", "id": "a"}), json!("not_found")),
        (json!({"action": "upsert", "model": "task", "id": "a"}), json!("invalid_request")),
        (tasks::change("a", patch("append", "title", "3")), json!(3)),
        (tasks::put("c", json!({})), json!(1)),
        (tasks::delete("c"), json!(2)),
    ];
    let receipts = app.write(steps.iter().map(|(write, _)| write.clone())).await;
    for (receipt, (write, outcome)) in receipts.iter().zip(&steps) {
        assert_eq!(receipt.get("version").unwrap_or(&receipt["error"]["code"]), outcome, "{write}");
    }
    let stored = app.query(tasks::all()).await;
    assert_eq!((ids(&stored), &stored[0]["title"]), (vec!["a"], &json!("123")));

    let queued =
        app.request("POST", "/write").json(json!({"writes": [tasks::delete("a")]})).await.expect(200);
    assert_eq!(queued["results"][0]["status"], "queued");
    assert_eq!(app.outcome(&queued["results"][0]).await["version"], 4);
    assert_eq!(
        app.request("POST", "/write").json(json!({"writes": []})).await.expect(200),
        json!({"results": []})
    );
}

async fn concurrent_increments_all_count(kind: Kind) {
    let app = tasks::app(kind).await;
    app.put("task", "a", json!({})).await;
    let view = app.connect().await.subscribe(tasks::all()).await;
    join_all((0..20).map(|_| app.write(vec![tasks::change("a", patch("incr", "points", 1)); 10]))).await;
    for count in 1..=200 {
        let frame = view.expect("model_updated").await;
        assert_eq!(
            (&frame["metadata"]["version"], &frame["data"][0]["value"]),
            (&json!(count + 1), &json!([count]))
        );
    }
    view.agrees().await;
}
