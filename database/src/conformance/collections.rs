//! Preparing, changing and removing collections.

use std::sync::Arc;

use futures_util::future::join_all;
use nexxus_core::filter::Test;
use nexxus_core::{Collection, Column, Filter, Kind, Scalar};
use serde_json::json;

use super::{Exam, key, object, storing};
use crate::{Record, Swap, Swapped};

/// Names that differ in case or only at their end, other incarnations and the server's own collections never mix.
pub async fn collections_are_kept_apart(exam: &Exam) {
    let long = |last: &str| format!("{}.{}{last}", "p".repeat(64), "q".repeat(63));
    let paths = ["name", "Name", "a.b", "a_b", "select", "object", "journal", &long("1"), &long("2")];
    let columns = paths.map(|path| Column::new(path, Kind::String));
    // Nodes that start together prepare the same collections at once.
    let models = ["note", "Note", "_own", "_other", "note", "_own"];
    let mut all = join_all(models.map(|model| exam.collection(model, columns.clone()))).await;
    all.truncate(4);
    let fields = |owner: &str| {
        let mut fields = json!({});
        for path in paths {
            *path.split('.').fold(&mut fields, |parent, name| &mut parent[name]) =
                json!(format!("{owner} {path}"));
        }
        fields
    };
    let outcomes = exam.swap(all.iter().map(|it| storing(it, "a", None, fields(&it.model))).collect()).await;
    assert!(outcomes.iter().all(|outcome| matches!(outcome, Swapped::Done(_))), "{outcomes:?}");

    let later = Arc::new(Collection::new(all[0].app.clone(), "note".into(), exam.incarnation ^ 1, []));
    let keys: Vec<_> = all.iter().chain([&later]).map(|collection| key(collection, "a")).collect();
    let loaded = exam.database.load(&keys).await.expect("a load succeeds");
    let expected = all.iter().map(|it| Some(object(it, "a", fields(&it.model)))).chain([None]);
    assert!(loaded.into_iter().map(|stored| stored?.record.object).eq(expected));
    assert_eq!(exam.ids(&later, Filter::EVERYTHING).await, [""; 0]);
    for collection in &all {
        let own = |column: &Column| {
            Filter::equal(column.clone(), &*format!("{} {}", collection.model, column.path))
        };
        assert_eq!(exam.ids(collection, Filter::all(columns.iter().map(own))).await, ["a"]);
        assert_eq!(exam.ids(collection, Filter::EVERYTHING).await, ["a"]);
    }

    exam.put(&all[2], vec![("b".to_owned(), Some(Record { version: 1, object: None, journal: None }))]).await;
    exam.database.remove(&all[2]).await.expect("a collection can be removed");
    assert_eq!((exam.load(&all[2], "a").await, exam.load(&all[2], "b").await), (None, None));
    assert_eq!(exam.ids(&all[3], Filter::EVERYTHING).await, ["a"]);
}

/// A late swap does not bring a removed collection back, and preparing it again starts empty.
pub async fn a_removed_collection_stays_removed(exam: &Exam) {
    let tags = Column::array("tags", Kind::String);
    let notes = exam.collection("note", [tags.clone()]).await;
    let revision = exam.done(storing(&notes, "a", None, json!({"tags": ["old"]}))).await;
    for _ in 0..2 {
        exam.database.remove(&notes).await.expect("a collection can be removed, and again");
    }
    let removal = Swap { key: key(&notes, "c"), expected: Some(revision), record: None };
    let late =
        vec![storing(&notes, "a", Some(revision), json!({})), storing(&notes, "b", None, json!({})), removal];
    let outcomes = exam.database.swap(late).await.unwrap_or_default();
    assert!(!outcomes.iter().any(|outcome| matches!(outcome, Swapped::Done(_))), "{outcomes:?}");
    assert_eq!((exam.load(&notes, "a").await, exam.load(&notes, "b").await), (None, None));
    assert_eq!(exam.ids(&notes, Filter::EVERYTHING).await, [""; 0]);

    let notes = exam.collection("note", [tags.clone()]).await;
    exam.done(storing(&notes, "b", None, json!({"tags": ["new"]}))).await;
    assert_eq!(exam.ids(&notes, Filter::equal(tags, "old")).await, [""; 0]);
    assert_eq!(exam.ids(&notes, Filter::EVERYTHING).await, ["b"]);
}

/// One path is added, takes every type in turn, and is dropped, while nodes that are behind go on writing.
pub async fn columns_come_go_and_change_type(exam: &Exam) {
    let plain = exam.collection("note", []).await;
    let unindexable = json!({"rank": format!("\0{}", "x".repeat(40_000))});
    exam.put_objects(&plain, &[object(&plain, "a", json!({"rank": "1"}))]).await;
    let lives = [
        (Column::new("rank", Kind::String), json!("1"), Scalar::from("1")),
        (Column::new("rank", Kind::Integer), json!(1), Scalar::Number(1.0)),
        (Column::new("rank", Kind::Number), json!(1.5), Scalar::Number(1.5)),
        (Column::array("rank", Kind::String), json!(["1"]), Scalar::from("1")),
        (Column::new("rank.of", Kind::Boolean), json!({"of": true}), Scalar::Bool(true)),
        (Column::new("rank", Kind::String), json!("2"), Scalar::from("2")),
    ];
    for (column, value, wanted) in lives {
        let notes = exam.collection("note", [column.clone()]).await;
        assert!(exam.load(&notes, "a").await.is_some(), "preparing keeps the records");
        let fields = json!({"rank": value});
        exam.put_objects(&notes, &["a", "b", "c"].map(|id| object(&notes, id, fields.clone()))).await;
        let filter = Filter::equal(column.clone(), wanted);
        assert_eq!(exam.ids(&notes, filter.clone()).await, ["a", "b", "c"], "{column:?}");

        exam.put_objects(&plain, &[object(&plain, "b", unindexable.clone())]).await;
        exam.put(&plain, vec![("c".to_owned(), Some(Record { version: 2, object: None, journal: None }))])
            .await;
        exam.put_objects(&notes, &[object(&notes, "b", json!({}))]).await;
        assert_eq!(exam.ids(&notes, filter).await, ["a"], "{column:?}");
        assert_eq!(exam.ids(&notes, Filter::Test(column, Test::Exists).negated()).await, ["b"]);
    }
}
