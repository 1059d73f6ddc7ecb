//! Backups: they move between adapters, can be taken under load, and do no harm when they are damaged.

use std::cell::Cell;

use nexxus_tests::*;

use crate::access::{new_key, set_claims};
use crate::auth::{credentials, login, notes};

scenarios!(on [embedded]: a_backup_moves_from_sqlite_to_elasticsearch_to_postgres, a_damaged_backup_changes_nothing);
scenarios!(managed: a_backup_taken_under_load_replaces_a_live_app);

async fn one_process(kind: Kind) -> Deployment {
    Deployment::builder(kind).roles(&[Role::Serve]).start().await
}

fn shop() -> Value {
    let of = |kind: &str| json!({"type": kind, "filterable": true});
    let fields =
        json!({"name": of("string"), "price": of("number"), "since": of("date"), "extra": {"type": "json"}});
    json!({"id": "shop", "name": "Shop", "models": {
        "item": {"fields": fields, "access": {"read": "public"}},
        "Item": {"fields": {}},
        "typing": {"transient": true},
    }})
}

async fn a_backup_moves_from_sqlite_to_elasticsearch_to_postgres(kind: Kind) {
    let mut source = one_process(kind).await;
    let (app, second) = (source.app(shop()).await, source.app(notes()).await);
    let (ana, key) = (app.user("ana").await, new_key(&app).await);
    set_claims(&app, &ana, json!({"role": "buyer"})).await;
    let ended = login(&app, "ana").await;
    ended.request("POST", "/user/logout").await.expect(204);
    second.user("ben").await.put("note", "bens", json!({"text": "line\nbreak \u{2028} \"😀\" \u{0}"})).await;
    let item = |number| json!({"name": format!("Ü{number}"), "price": f64::from(number) / 7.0, "since": "2030-01-01"});
    app.create_all("item", (0..1_200).map(item)).await;
    ana.put("Item", "anas", json!({})).await;
    ana.put("item", "edited", json!({"extra": {"end": null, "list": [1e300, {}]}})).await;
    ana.patch("item", "edited", patch("incr", "price", 0.1)).await;
    ana.put("item", "gone", json!({})).await;
    ana.delete("item", "gone").await;

    let contents = async |deployment: &Deployment| {
        let (shop, other) = (deployment.admin().in_app("shop"), deployment.admin().in_app(&second.id));
        let mut all = vec![
            json!(shop.query(json!({"model": "item"})).await),
            json!(
                shop.query(json!({"model": "item", "filter": {"price": {"lt": 3}}, "sort": ["-name"]})).await
            ),
            json!(shop.query(json!({"model": "Item"})).await),
            json!(other.query(json!({"model": "note"})).await),
        ];
        for path in ["/admin/app", "/admin/app/shop/user", "/admin/app/shop/key"] {
            all.push(shop.request("GET", path).await.expect(200));
        }
        all
    };
    let original = contents(&source).await;
    assert_eq!(Vec::from_iter(original[..4].iter().map(|objects| list(objects).len())), [1_201, 22, 1, 1]);

    for kind in [Kind::Elasticsearch, Kind::Postgres] {
        let (target, file) = (one_process(kind).await, source.folder().join("all.backup"));
        source.cli(&["backup", file.to_str().unwrap()]).await.ok();
        target.cli(&["restore", file.to_str().unwrap()]).await.ok();
        assert!(contents(&target).await == original, "the contents differ in {kind:?}");

        let visitor = Client::new(target.clone());
        let post = |app: &str, path: &str, body: Value| visitor.in_app(app).request("POST", path).json(body);
        let session = post("shop", "/user/login", credentials("ana")).await.expect(200);
        assert!(visitor.with_token(text(&session["token"])).get("Item", "anas").await.is_some());
        post(&second.id, "/user/login", credentials("ben")).await.expect(200);
        post("shop", "/user/register", credentials("ana")).await.refused(409, "already_exists");
        assert!(visitor.with_token(key.token()).get("Item", "anas").await.is_some());
        for (device, status) in [(&ana, 201), (&ended, 401)] {
            post("shop", "/device/register", json!({"refreshToken": device.session["refreshToken"]}))
                .await
                .expect(status);
        }
        source = target;
    }
    let edited = source.admin().in_app("shop").patch("item", "edited", patch("incr", "price", 1)).await;
    assert_eq!((&edited["version"], &edited["price"]), (&json!(3), &json!(1.1)));
}

async fn a_damaged_backup_changes_nothing(kind: Kind) {
    let deployment = one_process(kind).await;
    let (app, admin) = (deployment.app(notes()).await, deployment.admin());
    let ana = app.user("ana").await;
    ana.put("note", "first", json!({"text": "Original"})).await;
    let whole = admin.request("GET", "/admin/backup").await.text;
    ana.put("note", "since", json!({})).await;
    let restore = |body: &str| admin.request("POST", "/admin/restore").raw(body);

    let lines: Vec<&str> = whole.lines().collect();
    let object = lines[lines.len() - 2];
    let damaged = [
        (String::new(), "does not start as"),
        ("id,text\n1,Hello\n".to_owned(), "does not start as"),
        (whole.replacen("\"format\":1", "\"format\":2", 1), "format 2"),
        (lines[..lines.len() - 1].join("\n"), "cut short"),
        (whole[..whole.len() - 10].to_owned(), "cut short"),
        (whole.replace("Original", "Tampered"), "checksum"),
        (whole.replace(&format!("{object}\n"), ""), "checksum"),
        (whole.replace(object, &format!("{object}\n{object}")), "does not belong"),
        (whole.replace(object, &object[1..]), "is damaged"),
        (whole.repeat(2), "after the closing line"),
    ];
    for (body, cause) in damaged {
        let error = restore(&body).param("replace", true).await.refused(400, "invalid_request");
        assert!(text(&error["message"]).contains(cause), "{error} should say `{cause}`");
    }
    let endless = restore(&format!("{}\n{}", lines[0], " ".repeat(10 << 20)));
    endless.await.refused(413, "too_large");
    restore(&whole).await.refused(409, "already_exists");
    let cut = deployment.folder().join("cut.backup");
    std::fs::write(&cut, &whole[..whole.len() / 2]).unwrap();
    assert!(
        deployment
            .cli(&["restore", "--replace", "--yes", "cut.backup"])
            .await
            .failed()
            .contains("not a whole backup")
    );
    assert_eq!(ids(&ana.query(json!({"model": "note"})).await), ["first", "since"]);

    let restored = restore(&whole.replace('\n', "\r\n")).param("replace", true).await.expect(200);
    assert_eq!(restored, json!({"apps": 1, "users": 1, "objects": 1}));
    assert_eq!(ids(&ana.query(json!({"model": "note"})).await), ["first"]);
}

async fn a_backup_taken_under_load_replaces_a_live_app(kind: Kind) {
    let deployment = Deployment::builder(kind).start().await;
    let count = json!({"type": "integer"});
    let app = deployment.app(json!({"models": {"pair": {"fields": {"left": count, "right": count}}}})).await;
    let ana = app.user("ana").await;
    let pair = |number| json!({"id": format!("p{number}"), "left": 0, "right": 0});
    ana.create_all("pair", (0..300).map(pair)).await;
    let query = json!({"model": "pair"});
    let (live, offline) =
        (ana.connect().await.subscribe(query.clone()).await, ana.connect().await.subscribe(query).await);

    let is_taken = Cell::new(false);
    let add_to_all = async || {
        let both = json!({"op": "incr", "path": ["left", "right"], "value": [1, 1]});
        let write =
            |number| json!({"action": "patch", "model": "pair", "id": format!("p{number}"), "patches": both});
        assert!(ana.write((0..300).map(write)).await.iter().all(|receipt| receipt["status"] == "applied"));
    };
    add_to_all().await;
    let load = async {
        while !is_taken.get() {
            add_to_all().await;
        }
    };
    let take = async {
        deployment.cli(&["backup", "all.backup"]).await.ok();
        is_taken.set(true);
    };
    tokio::join!(load, take);
    add_to_all().await;
    ana.put("pair", "later", json!({})).await;
    offline.agrees().await;
    offline.socket.cut();

    assert!(deployment.cli(&["restore", "all.backup"]).await.failed().contains("--replace"));
    deployment.cli(&["restore", "--replace", "--yes", "all.backup"]).await.ok();
    assert_eq!(live.agrees().await.len(), 300);
    for object in live.objects().values() {
        let added = object["version"].as_u64().unwrap() - 1;
        assert!(added >= 1 && object["left"] == added && object["right"] == added, "{object}");
    }
    let back = ana.connect().await;
    let resumed = back.resume(&offline).await;
    assert_eq!(resumed.snapshot().await[0]["reset"], true);
    add_to_all().await;
    resumed.agrees().await;
    live.agrees().await;
}
