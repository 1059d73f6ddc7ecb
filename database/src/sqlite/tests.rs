//! What cannot be seen through the trait: how much a query reads, and a full disk.

use nexxus_core::filter::Test;
use nexxus_core::{Column, Head, Kind, Scalar, Sort};
use serde_json::json;

use super::*;
use crate::Record;

const OBJECTS: usize = 12_000;

fn column(path: &str) -> Column {
    match path {
        "tags" => Column::array(path, Kind::String),
        "rank" => Column::new(path, Kind::Integer),
        _ => Column::new(path, Kind::String),
    }
}

fn notes() -> Arc<Collection> {
    Arc::new(Collection::new(
        "app".into(),
        "note".into(),
        1,
        ["status", "where", "tags", "rank"].map(column).to_vec(),
    ))
}

/// All are open, each place and tag has ten, and the ranks run against the ids.
fn note(notes: &Collection, n: usize) -> Object {
    let fields = json!({"status": "open", "where": format!("p{}", n / 10), "tags": [format!("t{}", n / 10)], "rank": OBJECTS - n});
    let head = Head::new(notes, format!("{n:05}").into(), 1, "2030-01-01T00:00:00.000Z".into());
    Object::new(head, fields.as_object().cloned().unwrap_or_default())
}

fn creating(notes: &Arc<Collection>, numbers: std::ops::Range<usize>) -> Vec<Swap> {
    let swap = |object: Object| Swap {
        key: Key { collection: notes.clone(), id: object.id().clone() },
        expected: None,
        record: Some(Record { version: 1, object: Some(object), journal: None }),
    };
    numbers.map(|n| swap(note(notes, n))).collect()
}

#[test]
fn a_query_reads_about_as_much_as_it_returns() {
    let (connection, notes) = (Connection::open_in_memory().unwrap(), notes());
    schema::create(&connection, &notes).unwrap();
    let table = table::Table::find(&connection, &notes).unwrap().unwrap();
    table.swap(&connection, &creating(&notes, 0..OBJECTS), &mut Vec::new()).unwrap();

    let is = |path, value: &str| Filter::equal(column(path), value);
    let open_and = |other| Filter::all([is("status", "open"), other]);
    let by = |path, descending| Sort::new([(column(path), descending)]);
    let late_page = |filter, sort: Sort, n| (Filter::all([filter, sort.after(&note(&notes, n))]), sort);
    let cases = [
        (open_and(is("where", "p1100")), Sort::default()),
        (open_and(is("where", "p1")), by("rank", false)),
        (open_and(is("tags", "t1100")), Sort::default()),
        (open_and(Filter::Test(column("rank"), Test::Lte(Scalar::Number(10.0)))), Sort::default()),
        (open_and(Filter::Test(column("where"), Test::Prefix("p1100".into()))), by("status", true)),
        (Filter::any([open_and(is("where", "p1100")), is("tags", "t1101")]), Sort::default()),
        (is("status", "open"), by("rank", true)),
        late_page(Filter::EVERYTHING, Sort::default(), 11_000),
        late_page(is("status", "open"), Sort::default(), 11_000),
        late_page(Filter::EVERYTHING, by("status", false), 11_000),
        late_page(Filter::EVERYTHING, by("rank", true), 11_000),
        late_page(is("status", "open"), by("rank", false), 1_000),
    ];
    for (filter, sort) in cases {
        plan::STEPS.set(0);
        let search = Search::new(filter, sort, 10);
        assert_eq!(read::search(&connection, &schema::table_name(&notes), &search).unwrap().len(), 10);
        // Passing over one row takes at least three steps.
        assert!(plan::STEPS.get() < OBJECTS as i32, "{} steps for {search:?}", plan::STEPS.get());
    }
}

#[tokio::test]
async fn a_full_disk_is_unavailable_until_there_is_room() {
    let (folder, notes) = (tempfile::tempdir().unwrap(), notes());
    let file = folder.path().join("database");
    let writer = Writer::start(open_for_writing(&file).unwrap(), &file).unwrap();
    writer.alter(&notes, schema::create).await.unwrap();
    writer.swap(creating(&notes, 0..1)).await.unwrap();

    // At this ceiling SQLite fails as it does on a full disk.
    writer.alter(&notes, |connection, _| connection.pragma_update(None, "max_page_count", 1)).await.unwrap();
    let result = writer.swap(creating(&notes, 1..1000)).await;
    assert!(matches!(&result, Err(Error::Unavailable(cause)) if cause.contains("full")), "{result:?}");

    writer
        .alter(&notes, |connection, _| connection.pragma_update(None, "max_page_count", 1 << 20))
        .await
        .unwrap();
    let outcomes = writer.swap(creating(&notes, 0..1000)).await.unwrap();
    assert_eq!(outcomes[0], Swapped::Conflict);
    assert!(outcomes[1..].iter().all(|outcome| matches!(outcome, Swapped::Done(_))));
}
