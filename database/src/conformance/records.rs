//! Loads and swaps.

use futures_util::future::join_all;
use nexxus_core::{Column, Filter, Kind, Scalar};
use serde_json::json;

use super::{Exam, key, object, record, storing};
use crate::{Record, Stored, Swap, Swapped};

/// Objects, journals and versions come back byte for byte, under any id, in the order asked for.
pub async fn records_come_back_as_given(exam: &Exam) {
    let notes = exam.collection("note", [Column::new("title", Kind::String)]).await;
    let deep = (0..90).fold(json!(1), |inner, _| json!([inner]));
    let fields = json!({
        "title": "'); DROP TABLE x; -- \"\\ \u{1F600}\n",
        "body": "nul \0, \u{2028}, \u{FFFF}",
        "any": {"": 1, "a.b": [1, "1", null, {}], "_id": 0.1 + 0.2, "big": u64::MAX, "tiny": 5e-324, "deep": deep},
    });
    let longest = "x".repeat(128);
    let ids = [
        "a", "A", "..", ".", "a/b", "a b", "a%20b", "a ", "_all", "*", "1", "01", "\"'\\{},", "NULL",
        &longest,
    ];
    let given = |(at, id): (usize, &&str)| Record {
        version: (1 << 53) + at as u64,
        object: Some(object(&notes, id, fields.clone())),
        journal: (at % 2 == 0).then(|| format!(r#"[{{"z": 1.0, "a": "\u0000é"}},  {at}]"#)),
    };
    let records: Vec<Record> = ids.iter().enumerate().map(given).collect();
    exam.put(&notes, ids.iter().map(|id| id.to_string()).zip(records.iter().cloned().map(Some)).collect())
        .await;

    let keys: Vec<_> = ids.iter().rev().chain(&["missing", "a"]).map(|id| key(&notes, id)).collect();
    let loaded = exam.database.load(&keys).await.expect("a load succeeds");
    let expected: Vec<_> = records.iter().rev().map(Some).chain([None, records.first()]).collect();
    assert_eq!(
        loaded.iter().map(|stored| stored.as_ref().map(|it| &it.record)).collect::<Vec<_>>(),
        expected
    );

    let mut sorted = ids;
    sorted.sort_unstable();
    assert_eq!(exam.ids(&notes, Filter::EVERYTHING).await, sorted);
    assert_eq!(exam.database.load(&[]).await.expect("an empty load succeeds"), []);
    assert_eq!(exam.swap(Vec::new()).await, []);
}

/// A conflict changes nothing and spoils no other swap, and no revision comes twice.
pub async fn swaps_need_the_expected_revision(exam: &Exam) {
    let notes = exam.collection("note", []).await;
    let note = |id, expected, n: u32| storing(&notes, id, expected, json!({"n": n}));
    let removal = |id, expected| Swap { key: key(&notes, id), expected: Some(expected), record: None };
    let first = exam.done(note("a", None, 1)).await;
    let second = exam.done(note("a", Some(first), 1)).await;
    assert_ne!(first, second, "an equal record still gets a new revision");

    for stale in
        [note("a", None, 2), note("a", Some(first), 2), removal("a", first), note("b", Some(second), 2)]
    {
        assert_eq!(exam.swap(vec![stale.clone()]).await, [Swapped::Conflict], "{stale:?}");
    }
    let unchanged = Stored { record: record(object(&notes, "a", json!({"n": 1}))), revision: second };
    assert_eq!(exam.load(&notes, "a").await, Some(unchanged));
    assert_eq!(exam.load(&notes, "b").await, None);

    let (c, d) = (exam.done(note("c", None, 1)).await, exam.done(note("d", None, 1)).await);
    let mixed = vec![note("z", None, 3), note("a", Some(first), 3), removal("d", d), note("c", Some(c), 3)];
    let outcomes = exam.swap(mixed).await;
    assert!(matches!(
        outcomes[..],
        [Swapped::Done(_), Swapped::Conflict, Swapped::Done(_), Swapped::Done(_)]
    ));
    assert_eq!(exam.load(&notes, "c").await.map(|it| Swapped::Done(it.revision)).as_ref(), outcomes.last());
    assert_eq!(exam.ids(&notes, Filter::EVERYTHING).await, ["a", "c", "z"]);

    assert_eq!(exam.load(&notes, "d").await, None);
    assert_eq!(exam.swap(vec![removal("d", d)]).await, [Swapped::Conflict]);
    assert_eq!(exam.swap(vec![note("d", Some(d), 4)]).await, [Swapped::Conflict]);
    assert_ne!(exam.done(note("d", None, 1)).await, d, "a revision from before a removal is stale for good");
    assert_eq!(exam.swap(vec![note("d", Some(d), 4)]).await, [Swapped::Conflict]);
}

/// A tombstone keeps its id taken, and matches no filter, not even a complement.
pub async fn tombstones_are_loaded_and_never_found(exam: &Exam) {
    let (title, tags) = (Column::new("title", Kind::String), Column::array("tags", Kind::String));
    let notes = exam.collection("note", [title.clone(), tags.clone()]).await;
    let fields = json!({"title": "x", "tags": ["x"]});
    exam.done(storing(&notes, "gone", None, fields.clone())).await;
    let tombstone = Record { version: 2, object: None, journal: Some("[]".to_owned()) };
    exam.put(&notes, ["gone", "never"].map(|id| (id.to_owned(), Some(tombstone.clone()))).into()).await;

    let stored = exam.load(&notes, "gone").await.expect("a tombstone is loaded");
    assert_eq!(stored.record, tombstone);
    assert_eq!(exam.swap(vec![storing(&notes, "never", None, json!({}))]).await, [Swapped::Conflict]);
    let filters = [Filter::equal(title, "x"), Filter::equal(tags, "x"), Filter::equal(Column::id(), "gone")];
    for filter in filters.iter().flat_map(|it| [it.clone(), it.clone().negated()]).chain([Filter::EVERYTHING])
    {
        assert_eq!(exam.ids(&notes, filter.clone()).await, [""; 0], "{filter:?}");
    }
    exam.done(storing(&notes, "gone", Some(stored.revision), fields)).await;
    assert_eq!(exam.ids(&notes, Filter::all(filters)).await, ["gone"]);
}

/// Of concurrent swaps that expect one state, exactly one is done, and it is the one that is stored.
pub async fn one_of_racing_swaps_wins(exam: &Exam) {
    let notes = exam.collection("note", []).await;
    let mut expected = None;
    for round in 0..5 {
        let fields = |racer| json!({"round": round, "racer": racer});
        let race = (0..16).map(|racer| exam.swap(vec![storing(&notes, "a", expected, fields(racer))]));
        let outcomes = join_all(race).await.concat();
        let winners: Vec<_> =
            outcomes.iter().enumerate().filter(|(_, it)| **it != Swapped::Conflict).collect();
        let [(winner, &Swapped::Done(revision))] = winners[..] else {
            panic!("the race ended as {outcomes:?}")
        };
        let won = Stored { record: record(object(&notes, "a", fields(winner))), revision };
        assert_eq!(exam.load(&notes, "a").await, Some(won));
        expected = Some(revision);
    }
}

/// Calls of megabytes, of a thousand swaps and of one, all at once, each get their own answers.
pub async fn large_and_small_calls_pass_together(exam: &Exam) {
    let notes = exam.collection("note", []).await;
    let call = async |name: String, count: usize, bytes: usize| {
        let note = |at| Record {
            journal: Some(json!("j".repeat(2 * bytes)).to_string()),
            ..record(object(&notes, &format!("{name}-{at}"), json!({"body": "b".repeat(bytes)})))
        };
        let records: Vec<Record> = (0..count).map(note).collect();
        let ids = (0..count).map(|at| format!("{name}-{at}"));
        exam.put(&notes, ids.clone().zip(records.iter().cloned().map(Some)).collect()).await;
        let keys: Vec<_> = ids.map(|id| key(&notes, &id)).collect();
        let loaded = exam.database.load(&keys).await.expect("a load succeeds");
        assert!(loaded.into_iter().flatten().map(|it| it.record).eq(records), "the records of {name} differ");
    };
    let sizes = [(3, 1 << 20), (1000, 10)].into_iter().chain((1..=16).map(|count| (count, 100)));
    join_all(sizes.enumerate().map(|(at, (count, bytes))| call(format!("call{at}"), count, bytes))).await;
    assert_eq!(exam.database.count(&notes, &Filter::EVERYTHING).await.expect("a count succeeds"), 1139);
}

/// Each of several concurrent writers finds its own swap at once.
pub async fn searches_see_the_latest_swap(exam: &Exam) {
    let step = Column::new("step", Kind::Integer);
    let notes = exam.collection("note", [step.clone()]).await;
    let writer = async |id: &str| {
        let mut expected = None;
        for n in 0..8 {
            expected = Some(exam.done(storing(&notes, id, expected, json!({"step": n}))).await);
            let latest = Filter::equal(step.clone(), Scalar::Number(n.into()));
            assert_eq!(exam.ids(&notes, Filter::all([Filter::equal(Column::id(), id), latest])).await, [id]);
        }
    };
    join_all(["a", "b", "c", "d", "e", "f"].map(writer)).await;
}
