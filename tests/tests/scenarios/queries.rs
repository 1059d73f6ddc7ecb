//! Filters, sorts, pages and counts.

use nexxus_tests::*;

use crate::tasks::{self, matching};

scenarios!(
    each_operator_means_the_same_to_a_query_a_snapshot_and_a_push,
    absent_values_sort_last_and_ties_go_by_id,
    pages_cover_a_result_once,
    paging_survives_writes_to_other_objects,
    a_query_can_be_url_parameters,
    a_query_sees_every_write_that_was_applied_before_it,
    apps_do_not_share_objects,
);

async fn each_operator_means_the_same_to_a_query_a_snapshot_and_a_push(kind: Kind) {
    let cases = [
        (json!({}), "abcd"),
        (json!({"status": "done"}), "b"),
        (json!({"points": {"$gte": 3, "lt": 8}}), "b"),
        (json!({"points": {"gt": 3}}), "c"),
        (json!({"points": {"lte": 3}}), "ab"),
        (json!({"points": {"ne": 3}}), "acd"),
        (json!({"points": {"in": [1, 8]}}), "ac"),
        (json!({"points": {"nin": [1, 8]}}), "bd"),
        (json!({"points": {"in": []}}), ""),
        (json!({"weight": {"lt": 0}}), "a"),
        (json!({"urgent": false}), "b"),
        (json!({"urgent": {"exists": false}}), "cd"),
        (json!({"room": {"prefix": "ha"}}), "ab"),
        (json!({"room": {"prefix": "h%"}}), "c"),
        (json!({"room": {"prefix": "h*"}}), ""),
        (json!({"room": {"gt": "hall"}}), "b"),
        (json!({"tags": "y"}), "ab"),
        (json!({"tags": {"ne": "x"}}), "bcd"),
        (json!({"tags": {"exists": true}}), "ab"),
        (json!({"place.city": "Oslo"}), "a"),
        (json!({"id": {"in": ["a", "d", "z"]}}), "ad"),
        (json!({"createdAt": {"gt": "2020-01-01"}, "userId": null}), "abcd"),
        (json!({"$not": {"points": {"gt": 1}}}), "ad"),
        (json!({"or": [{"points": 1}, {"$and": [{"status": "todo"}, {"points": 8}]}]}), "ac"),
    ];
    let app = tasks::app(kind).await;
    let (early, late, mut pushed) = (app.connect().await, app.connect().await, Vec::new());
    for (filter, _) in &cases {
        pushed.push(early.subscribe(matching(filter.clone())).await);
    }
    app.create_all("task", [
        json!({"id": "a", "points": 1, "weight": -0.5, "urgent": true, "room": "hall", "tags": ["x", "y"], "place": {"city": "Oslo"}}),
        json!({"id": "b", "points": 3, "weight": 0, "urgent": false, "room": "hat", "tags": ["y"], "status": "done"}),
        json!({"id": "c", "points": 8, "room": "h%", "tags": [], "place": {}}),
        json!({"id": "d"}),
    ]).await;
    for ((filter, expected), pushed) in cases.into_iter().zip(pushed) {
        assert_eq!(pushed.agrees().await.concat(), expected, "{filter}");
        assert_eq!(late.subscribe(matching(filter.clone())).await.objects(), pushed.objects(), "{filter}");
    }
}

async fn absent_values_sort_last_and_ties_go_by_id(kind: Kind) {
    let app = tasks::app(kind).await;
    app.create_all(
        "task",
        [
            json!({"id": "e", "points": 10}),
            json!({"id": "d", "due": "2030-01-02"}),
            json!({"id": "c", "points": 2, "due": "2030-01-01"}),
            json!({"id": "b", "points": 2, "due": "2030-01-03"}),
            json!({"id": "a"}),
        ],
    )
    .await;
    for (sort, expected) in [
        (json!([]), "abcde"),
        (json!(["-id"]), "edcba"),
        (json!(["points"]), "bcead"),
        (json!(["-points"]), "ebcad"),
        (json!(["-points", "due"]), "ecbda"),
    ] {
        let query = json!({"model": "task", "sort": sort});
        assert_eq!(ids(&app.query(query.clone()).await).concat(), expected, "{sort}");
        assert_eq!(pages(&app, query, 1).await.concat().concat(), expected, "{sort}, one at a time");
    }
}

async fn pages(app: &App, mut query: Value, size: usize) -> Vec<Vec<String>> {
    let mut pages = Vec::new();
    query["limit"] = json!(size);
    loop {
        let page = app.request("POST", "/query").json(query.clone()).await.expect(200);
        pages.push(ids(list(&page["items"])).into_iter().map(str::to_owned).collect());
        let Some(cursor) = page.get("cursor") else { return pages };
        query["cursor"] = cursor.clone();
    }
}

async fn pages_cover_a_result_once(kind: Kind) {
    let app = tasks::app(kind).await;
    app.create_all("task", tasks::numbered(250)).await;
    let first = app.request("POST", "/query").json(tasks::all()).await.expect(200);
    assert_eq!((list(&first["items"]).len(), first.get("total")), (100, None));

    let query = json!({"model": "task", "filter": {"points": {"gte": 50}}, "sort": ["-points"]});
    let pages = pages(&app, query.clone(), 50).await;
    assert_eq!(pages.len(), 4, "a full last page has no cursor");
    assert_eq!(pages.concat(), Vec::from_iter((50..250).rev().map(|number| format!("t{number:04}"))));

    let mut counted = json!({"model": "task", "filter": query["filter"], "limit": 1, "count": true});
    for _ in 0..2 {
        let page = app.request("POST", "/query").json(counted.clone()).await.expect(200);
        assert_eq!(page["total"], 200);
        counted["cursor"] = page["cursor"].clone();
    }
}

async fn paging_survives_writes_to_other_objects(kind: Kind) {
    let app = tasks::app(kind).await;
    app.create_all("task", tasks::numbered(6)).await;
    let mut query = json!({"model": "task", "sort": ["points"], "limit": 3});
    query["cursor"] = app.request("POST", "/query").json(query.clone()).await.expect(200)["cursor"].take();
    app.write([tasks::delete("t0000"), tasks::delete("t0002"), tasks::put("before", json!({"points": -1}))])
        .await;
    assert_eq!(ids(&app.query(query).await), ["t0003", "t0004", "t0005"]);
}

async fn a_query_can_be_url_parameters(kind: Kind) {
    let app = tasks::app(kind).await;
    app.create_all("task", tasks::numbered(5)).await;
    let get = || {
        let request = app.request("GET", "/model/task").param("filter", json!({"points": {"lt": 4}}));
        request.param("sort", "-points").param("limit", 3).param("count", true)
    };
    let first = get().await.expect(200);
    assert_eq!((ids(list(&first["items"])), &first["total"]), (vec!["t0003", "t0002", "t0001"], &json!(4)));
    let last = get().param("cursor", text(&first["cursor"])).await.expect(200);
    assert_eq!((ids(list(&last["items"])), last.get("cursor")), (vec!["t0000"], None));
    let one = app.request("GET", "/model/task").param("modelId", "t0004").await.expect(200);
    assert_eq!(ids(list(&one["items"])), ["t0004"]);
}

async fn a_query_sees_every_write_that_was_applied_before_it(kind: Kind) {
    let app = tasks::app(kind).await;
    let writer = async |id: &'static str| {
        for points in 0..10 {
            let task = app.put("task", id, json!({"room": id, "points": points})).await;
            assert_eq!(app.query(matching(json!({"room": id, "points": {"gte": 0}}))).await, [task]);
        }
    };
    futures_util::future::join_all(["a", "b", "c"].map(writer)).await;
}

async fn apps_do_not_share_objects(kind: Kind) {
    let (one, other) = tokio::join!(tasks::app(kind), tasks::app(kind));
    let view = other.connect().await.subscribe(tasks::all()).await;
    one.put("task", "a", json!({"title": "one"})).await;
    assert_eq!(other.get("task", "a").await, None);
    let own = other.put("task", "a", json!({"title": "other"})).await;
    assert_eq!(view.expect("model_created").await["data"], own);

    let device = one.device().await;
    device.in_app(&other.id).request("GET", "/model/task/a").await.refused(403, "forbidden");
    device
        .request("POST", "/query")
        .json(json!({"model": "task", "appId": other.id}))
        .await
        .refused(403, "forbidden");
}
