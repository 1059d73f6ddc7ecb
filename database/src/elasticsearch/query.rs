//! Filters and sorts in the query DSL.

use nexxus_core::filter::Test;
use nexxus_core::{Datum, Filter, Scalar, Sort, SortKey};
use serde_json::{Value, json};

use super::index::Place;
use super::text;
use crate::Search;
use crate::layout::{column_name, conjuncts, is_id, without_negative_zero};

/// The body of a search.
pub(super) fn search(place: &Place, search: &Search) -> Value {
    let key = |key: &SortKey| json!({column_name(&key.column): {"order": if key.descending { "desc" } else { "asc" }, "missing": "_last"}});
    let sort: Value = search.sort.keys().iter().map(key).collect();
    let mut body =
        json!({"size": search.limit, "sort": sort, "_source": ["object"], "track_total_hits": false});
    // As a range, the start of a page would have every later id visited, for each page.
    let mut parts = conjuncts(&search.filter).to_vec();
    let is_start = |part: &Filter| matches!(part, Filter::Test(column, Test::Gt(_)) if is_id(column));
    if search.sort == Sort::default()
        && let Some(Filter::Test(_, Test::Gt(id))) =
            parts.iter().position(is_start).map(|at| parts.remove(at))
    {
        body["search_after"] = json!([id]);
    }
    body["query"] = objects(place, &Filter::all(parts));
    body
}

/// The query for the objects of `place` that match `filter`.
pub(super) fn objects(place: &Place, filter: &Filter) -> Value {
    all_of(conjuncts(filter), vec![json!({"term": {"set": place.live}})])
}

pub(super) fn json_value(value: Datum<'_>) -> Value {
    match without_negative_zero(value) {
        Datum::Bool(flag) => flag.into(),
        Datum::Number(number) => number.into(),
        Datum::Text(text) => text.into(),
    }
}

fn query(filter: &Filter) -> Value {
    match filter {
        Filter::Test(column, test) => leaf(&column_name(column), test),
        _ => all_of(conjuncts(filter), Vec::new()),
    }
}

/// One `bool` query takes a level's AND, its NOTs and its deepest OR, since the server allows 30 levels.
fn all_of(parts: &[Filter], mut required: Vec<Value>) -> Value {
    let deepest = parts.iter().filter(|part| matches!(part, Filter::Or(_))).max_by_key(|part| depth(part));
    let (mut options, mut excluded) = (Vec::new(), Vec::new());
    for part in parts {
        match part {
            Filter::Or(none) if none.is_empty() => return json!({"match_none": {}}),
            Filter::Or(branches) if deepest.is_some_and(|deepest| std::ptr::eq(deepest, part)) => {
                options.extend(branches.iter().map(query));
            }
            Filter::Not(inner) => match &**inner {
                Filter::Or(branches) => excluded.extend(branches.iter().map(query)),
                inner => excluded.push(query(inner)),
            },
            part => required.push(query(part)),
        }
    }
    let mut clauses = json!({"minimum_should_match": options.len().min(1)});
    for (name, queries) in [("filter", required), ("must_not", excluded), ("should", options)] {
        clauses[name] = queries.into();
    }
    Value::Object([("bool".to_owned(), clauses)].into_iter().collect())
}

fn depth(filter: &Filter) -> usize {
    match filter {
        Filter::Test(..) => 0,
        Filter::And(parts) | Filter::Or(parts) => 1 + parts.iter().map(depth).max().unwrap_or(0),
        Filter::Not(inner) => 1 + depth(inner),
    }
}

fn leaf(field: &str, test: &Test) -> Value {
    let value = |scalar: &Scalar| json_value(scalar.datum());
    let (operator, bound) = match test {
        Test::Eq(wanted) => return json!({"term": {field: value(wanted)}}),
        Test::In(wanted) => return json!({"terms": {field: wanted.iter().map(value).collect::<Value>()}}),
        Test::Exists => return json!({"exists": {"field": field}}),
        Test::Prefix(prefix) => return text::starts_with(field, prefix),
        Test::Gt(bound) => ("gt", bound),
        Test::Gte(bound) => ("gte", bound),
        Test::Lt(bound) => ("lt", bound),
        Test::Lte(bound) => ("lte", bound),
    };
    match bound {
        Scalar::Text(bound) => text::compare(field, operator, bound),
        bound => json!({"range": {field: {operator: value(bound)}}}),
    }
}
