//! A database answers every query exactly as `Filter::matches` and `Sort::compare` do.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use nexxus_core::filter::Test;
use nexxus_core::{Collection, Column, Filter, Kind, Limits, Object, Scalar, Sort};
use serde_json::json;

use super::random::{IDS, Random, columns, id};
use super::{Exam, object, record};
use crate::{Record, Search};

/// A collection, and the objects that it should hold.
struct Mirror<'a> {
    exam: &'a Exam,
    collection: &'a Arc<Collection>,
    objects: BTreeMap<String, Object>,
    seed: u64,
}

impl<'a> Mirror<'a> {
    async fn filled(exam: &'a Exam, collection: &'a Arc<Collection>) -> (Self, Random<'a>) {
        let seed =
            std::env::var("NEXXUS_TEST_SEED").map_or(1, |seed| seed.parse().expect("a seed is a number"));
        let mut random = Random { rng: Rng::with_seed(seed), collection };
        let mut mirror = Self { exam, collection, objects: BTreeMap::new(), seed };
        mirror.put((0..IDS).map(|number| random.object(&id(number))).collect()).await;
        (mirror, random)
    }

    async fn put(&mut self, objects: Vec<Object>) {
        self.exam.put_objects(self.collection, &objects).await;
        self.objects.extend(objects.into_iter().map(|object| (object.id().to_string(), object)));
    }

    /// Replaces, deletes, removes and re-creates some objects.
    async fn churn(&mut self, random: &mut Random<'_>) {
        let mut records = Vec::new();
        for id in (0..IDS).map(id) {
            let changed = match random.rng.u8(..20) {
                0 => Some(Record { version: 2, object: None, journal: None }),
                1 if self.objects.contains_key(&id) => None,
                2..6 => Some(record(random.object(&id))),
                _ => continue,
            };
            self.objects.remove(&id);
            self.objects
                .extend(changed.iter().filter_map(|record| Some((id.clone(), record.object.clone()?))));
            records.push((id, changed));
        }
        self.exam.put(self.collection, records).await;
    }

    /// Compares the count, the first page, and the page after the object at `resume_at`.
    async fn check(&self, filter: &Filter, sort: &Sort, limit: usize, resume_at: usize) {
        let context = format!("seed {}, {sort:?}, limit {limit}, {:.3000}", self.seed, format!("{filter:?}"));
        let mut result: Vec<&Object> =
            self.objects.values().filter(|object| filter.matches(object)).collect();
        result.sort_by(|a, b| sort.compare(a, b));
        let count = self.exam.database.count(self.collection, filter).await;
        assert_eq!(count.map_err(|error| error.to_string()), Ok(result.len() as u64), "{context}");

        let later = resume_at.checked_rem(result.len()).map(|at| (sort.after(result[at]), at + 1));
        for (place, skipped) in [(Filter::EVERYTHING, 0)].into_iter().chain(later) {
            let search = Search::new(Filter::all([filter.clone(), place]), sort.clone(), limit);
            let found = self.exam.database.search(self.collection, &search).await;
            let found = found.unwrap_or_else(|error| panic!("{error}; {context}"));
            let expected = || result.iter().copied().skip(skipped).take(limit);
            let ids: Vec<_> = found.iter().map(Object::id).collect();
            assert_eq!(ids, expected().map(Object::id).collect::<Vec<_>>(), "after {skipped}; {context}");
            assert!(found.iter().eq(expected()), "the objects differ; {context}");
        }
    }
}

/// Random filters, sorts and pages over random objects, between random writes.
pub async fn random_queries_agree_with_core(exam: &Exam) {
    let things = exam.collection("thing", columns()).await;
    let (mut mirror, mut random) = Mirror::filled(exam, &things).await;
    for _ in 0..3 {
        for case in 0..100 {
            let sort = random.sort(3);
            let filter = match case % 10 {
                0 => Filter::EVERYTHING,
                1 | 2 => Filter::all([random.test_on(sort.keys()[0].column.clone()), random.filter(1)]),
                _ => random.filter(case % 4),
            };
            mirror.check(&filter, &sort, random.pick(&[1, 2, 7, 30, 1000]), random.rng.usize(..)).await;
        }
        mirror.churn(&mut random).await;
    }
}

/// Ranges, prefixes and pages over strings that differ only far from their start.
pub async fn long_strings_agree_with_core(exam: &Exam) {
    let things = exam.collection("thing", columns()).await;
    let (mut mirror, mut random) = Mirror::filled(exam, &things).await;
    let column = Column::new("text", Kind::String);
    let mut long = || {
        let stem = "x".repeat(random.pick(&[254, 897, 899, 998, 1797, 1799, 2040]));
        (0..random.rng.u8(..3)).fold(stem, |text, _| text + random.pick(&["a", "x", "é", "\u{10FFFF}"]))
    };
    mirror.put((0..80).map(|number| object(&things, &id(number), json!({"text": long()}))).collect()).await;
    let prefix = |value| if let Scalar::Text(text) = value { Test::Prefix(text) } else { Test::Exists };
    let tests: [fn(Scalar) -> Test; 5] = [Test::Gt, Test::Gte, Test::Lt, Test::Lte, prefix];
    for (case, test) in (0..40).zip(tests.iter().cycle()) {
        let tested = if case % 13 == 12 { Column::id() } else { column.clone() };
        let filter = Filter::Test(tested, test(long().as_str().into()));
        mirror.check(&filter, &Sort::new([(column.clone(), case % 2 == 0)]), 20, 7 * case).await;
    }
}

/// The deepest, widest and longest filters that a query can have, together with a large read rule.
pub async fn filters_at_the_limits_agree_with_core(exam: &Exam) {
    let (things, limits) = (exam.collection("thing", columns()).await, Limits::default());
    let (mut mirror, mut random) = Mirror::filled(exam, &things).await;
    let (text, texts) = (Column::new("text", Kind::String), Column::array("lists.text", Kind::String));
    let integer = Column::new("integer", Kind::Integer);
    // Text that does not compress, of the greatest length.
    let stem: String = (0..2047).map(|_| random.rng.alphanumeric()).collect();
    let long = |last: &str| format!("{stem}{last}");
    let holder = |last: &str| {
        let list: Vec<_> = (0..1000).map(|number| number.to_string()).chain([long(last)]).collect();
        object(&things, &last.repeat(128), json!({"text": long(last), "lists": {"text": list}}))
    };
    mirror.put(["a", "b", "c"].map(holder).into()).await;

    let is = |column: &Column, number: usize| Filter::equal(column.clone(), Scalar::Number(number as f64));
    let mut deep = |wrap: fn(Filter, Filter) -> Filter| {
        let level = |inner, _| {
            let rare = Filter::all([random.test(), random.test()]);
            Filter::all([
                wrap(inner, rare),
                Filter::equal(Column::id(), &*id(random.rng.usize(..IDS))).negated(),
            ])
        };
        (1..limits.max_filter_depth).fold(Filter::Test(text.clone(), Test::Exists), level)
    };
    let nested =
        Filter::all([deep(|inner, other| Filter::any([inner, other])), deep(|inner, _| inner.negated())]);
    let conditions = 0..limits.max_filter_conditions + 128;
    let values = || (0..limits.max_filter_values).map(|number| 3 * number);
    let listed = |column: &Column| {
        Filter::one_of(column.clone(), values().map(|it| it.to_string().as_str().into()).collect())
    };
    let middle = || Scalar::from(&*long("b"));
    let on_text =
        [Test::Eq(middle()), Test::Gt(middle()), Test::Lte(middle()), Test::Prefix(stem.as_str().into())];
    let filters = [
        nested,
        Filter::any(conditions.clone().map(|number| is(&integer, number))),
        Filter::all(conditions.clone().map(|number| is(&integer, number).negated())),
        Filter::all(conditions.clone().map(|number| Filter::equal(texts.clone(), &*number.to_string()))),
        Filter::all(
            conditions.map(|number| Filter::Test(integer.clone(), Test::Gt(Scalar::Number(number as f64)))),
        ),
        Filter::one_of(integer.clone(), values().map(|number| Scalar::Number(number as f64)).collect()),
        Filter::all([listed(&text).negated(), listed(&texts)]),
        Filter::equal(texts.clone(), middle()),
    ];
    let widest =
        Sort::new(things.columns[1..].iter().rev().filter(|it| !it.array).map(|it| (it.clone(), true)));
    for filter in filters.into_iter().chain(on_text.map(|test| Filter::Test(text.clone(), test))) {
        mirror.check(&filter, &widest, 10_000, random.rng.usize(..)).await;
        mirror.check(&filter, &Sort::new([(text.clone(), false)]), 2, 0).await;
    }
}
