//! `nexxus import` and `nexxus export`.

use nexxus_tests::{App, Deployment, Kind, json, patch, scenarios};

use super::{assert_says, file, models, run, stored, without};

scenarios!(export_then_import_gives_the_same_objects);
scenarios!(on [embedded]:
    awkward_files_give_the_same_objects,
    refused_rows_are_named_and_the_rest_imported,
    doubt_stops_an_import_before_any_write,
    a_resumed_import_writes_no_row_twice,
    an_import_fits_itself_to_low_limits,
);

async fn export_then_import_gives_the_same_objects(kind: Kind) {
    let app = App::with_models(kind, models()).await;
    let names = ["", " padded ", "=1+1", "'=x", "a,\"b\";\r\nc", "007", "null", "Юлия 😀\u{1b}[2J", "name"];
    app.create_all("item", names.map(|name| json!({"name": name, "extra": name}))).await;
    let full = json!({
        "id": "-a.b@c", "userId": "ana", "createdAt": "2001-02-03T04:05:06.789Z",
        "name": "full", "count": -9_007_199_254_740_991_i64, "unitPrice": 1.234, "paid": false,
        "due": "0001-01-01", "size": "S", "tags": ["", "a\nb"], "place": {"city": "Oslo"},
        "extra": {"big": u64::MAX, "none": null, "list": [0.1, 1e300]},
    });
    let hollow = json!({"name": "hollow", "unitPrice": 1e-7, "tags": [], "place": {}, "extra": null});
    app.create_all("item", [full, hollow]).await;
    app.patch("item", "-a.b@c", patch("replace", "size", "L")).await;
    let everything = async |app: &App| {
        without(&["appId", "version", "updatedAt"], app.query(json!({"model": "item"})).await)
    };

    for format in ["jsonl", "json", "csv"] {
        let path = file(&app, &format!("items.{format}"), "");
        run(&app, &["export", "item", &path]).await.ok();
        let copy = App::with_models(kind, models()).await;
        assert_says(&run(&copy, &["import", "item", &path]).await.ok(), &["Imported 11 rows"]);
        assert_eq!(everything(&copy).await, everything(&app).await, "{format}");
    }
}

async fn awkward_files_give_the_same_objects(kind: Kind) {
    let expected = [
        json!({"name": "Café; crème", "unitPrice": 1234.5, "due": "2026-12-25T00:00:00.000Z"}),
        json!({"name": "Thé", "unitPrice": 2, "due": "2026-04-03T00:00:00.000Z"}),
    ];
    let sheet = "Price list;;\r\n\r\nNAME;Unit Price;Due\r\n\"Café; crème\";1.234,5;25.12.2026\r\n;;\r\nThé;2;03.04.2026\r\n";
    let tabbed = "\u{feff}Label\tunit_price\tdue\nCafé; crème\t1234.5\t12/25/2026\nThé\t2\t4/3/2026";
    let files: [(Vec<u8>, &[&str]); 3] = [
        (format!("\u{feff}{sheet}").into(), &[]),
        (sheet.chars().map(|c| u8::try_from(c).unwrap()).collect(), &["--encoding", "cp1252"]),
        (tabbed.encode_utf16().flat_map(u16::to_le_bytes).collect(), &["--rename", "label=name"]),
    ];
    for (bytes, flags) in files {
        let app = App::with_models(kind, models()).await;
        run(&app, &[&["import", "item", &file(&app, "in.csv", bytes)], flags].concat()).await.ok();
        assert_eq!(stored(&app, "item").await, without(&[], expected.clone()), "{flags:?}");
    }
}

async fn refused_rows_are_named_and_the_rest_imported(kind: Kind) {
    let app = App::with_models(kind, models()).await;
    let rows = "id,name,count,size\na,\"two\nlines\",1,S\nb,x,many,S\n\nc,,1,S\nd,x,1,XL\na,again,1,S\ne f,x,1,S\ng,x\nh,last,2,L\n";
    let path = file(&app, "in.csv", rows);
    let output = run(&app, &["import", "item", &path]).await;
    assert_says(&output.stdout, &["Imported 2 rows", "refused 6"]);
    let causes =
        [(4, "`many`"), (6, "`name`"), (7, "`size`"), (8, "--replace"), (9, "`id`"), (10, "2 cells")];
    let report = output.failed();
    assert_eq!(report.lines().count(), causes.len(), "{report}");
    for (message, (line, cause)) in report.lines().zip(causes) {
        assert_says(message, &[&format!("{path}:{line}: "), cause]);
    }
    let imported = [
        json!({"name": "two\nlines", "count": 1, "size": "S"}),
        json!({"name": "last", "count": 2, "size": "L"}),
    ];
    assert_eq!(stored(&app, "item").await, without(&[], imported));
}

async fn doubt_stops_an_import_before_any_write(kind: Kind) {
    let app = App::with_models(kind, models()).await;
    let cases: [(&[u8], &[&str]); 5] = [
        (b"name,due\na,2026-01-01\nb,03/04/2026\n", &["`03/04/2026` on line 3", "--date-order"]),
        (b"name,due\na,2026-01-01 09:30\n", &["line 2", "--timezone"]),
        (b"name;unitPrice\na;1,234\n", &["`1,234` on line 2", "--decimal"]),
        (b"name\nok\nCaf\xe9 cr\xe8me\n", &[":3:", "Café crème", "--encoding windows-1252"]),
        (b"name,colour\na,red\n", &["`colour`", "--rename"]),
    ];
    for (bytes, parts) in cases {
        assert_says(&run(&app, &["import", "item", &file(&app, "in.csv", bytes)]).await.failed(), parts);
    }
    assert!(stored(&app, "item").await.is_empty());

    let path = file(&app, "in.csv", "name,due\nb,03/04/2026\n");
    run(&app, &["import", "item", &path, "--date-order", "mdy"]).await.ok();
    assert_eq!(stored(&app, "item").await, [json!({"name": "b", "due": "2026-03-04T00:00:00.000Z"})]);
}

async fn a_resumed_import_writes_no_row_twice(kind: Kind) {
    let app = App::with_models(kind, models()).await;
    for rows in ["name\na\nb\n", "name\na\nb\nc\n"] {
        run(&app, &["import", "item", &file(&app, "in.csv", rows), "--resume", "first"]).await.ok();
    }
    assert_eq!(stored(&app, "item").await, ["a", "b", "c"].map(|name| json!({"name": name})));
}

async fn an_import_fits_itself_to_low_limits(kind: Kind) {
    let deployment = Deployment::builder(kind).set("max-batch-writes", 7).set("max-body-bytes", 4096);
    let app = deployment.start().await.app_with_models(models()).await;
    let name = |n: usize| "x".repeat(if n == 20 { 5000 } else { n });
    let rows: String = (1..=40).map(|n| format!("{}\n", json!({"name": name(n)}))).collect();
    let refusal = run(&app, &["import", "item", &file(&app, "in.jsonl", rows)]).await.failed();
    assert_says(&refusal, &[":20: ", "max-body-bytes"]);
    assert_eq!(stored(&app, "item").await.len(), 39);
}
