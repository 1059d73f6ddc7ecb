//! The swaps of one collection as one statement. A revision is a random number.

use std::collections::HashSet;

use nexxus_core::{Column, Datum, Object};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error};

use super::pool::Failure;
use super::query::Sql;
use super::schema::type_name;
use crate::layout::{NO_COLLECTION, column_name, indexed, own_columns};
use crate::{Revision, Swap, Swapped};

/// A statement that fails changes nothing. So if one of its swaps may be the cause, each half is tried apart.
pub(super) async fn swap(client: &Client, table: String, swaps: Vec<&Swap>) -> Result<Vec<Swapped>, Failure> {
    let (mut outcomes, mut untried) = (Vec::with_capacity(swaps.len()), vec![&swaps[..]]);
    while let Some(swaps) = untried.pop() {
        let error = match attempt(client, &table, swaps).await {
            Ok(done) => {
                outcomes.extend(done);
                continue;
            }
            Err(error) => error,
        };
        let Some(refusal) = error.as_db_error() else { return Err(error.into()) };
        let is_bad_data = ["22", "23", "54"].iter().any(|class| refusal.code().code().starts_with(class));
        if *refusal.code() == SqlState::UNDEFINED_TABLE {
            outcomes.extend(swaps.iter().map(|_| Swapped::Refused(NO_COLLECTION.to_owned())));
        } else if swaps.len() > 1 && (is_bad_data || *refusal.code() == SqlState::T_R_DEADLOCK_DETECTED) {
            let (first, second) = swaps.split_at(swaps.len() / 2);
            untried.extend([second, first]);
        } else if is_bad_data {
            outcomes.push(Swapped::Refused(refusal.message().to_owned()));
        } else {
            return Err(error.into());
        }
    }
    Ok(outcomes)
}

async fn attempt(client: &Client, table: &str, swaps: &[&Swap]) -> Result<Vec<Swapped>, Error> {
    let revision = fastrand::u64(..);
    let (sql, text) = statement(table, swaps, revision);
    let rows = sql.rows(client, &text).await?;
    let done = rows.iter().map(|row| row.try_get(0)).collect::<Result<HashSet<&str>, _>>()?;
    let outcome = |swap: &&Swap| match done.contains(swap.key.id.as_str()) {
        true => Swapped::Done(Revision(revision, 0)),
        false => Swapped::Conflict,
    };
    Ok(swaps.iter().map(outcome).collect())
}

/// Gives the ids that were swapped. Each column of the input is one array parameter.
fn statement<'a>(table: &str, swaps: &[&'a Swap], revision: u64) -> (Sql<'a>, String) {
    let mut sql = Sql::default();
    // Statements that lock their rows in one order seldom deadlock.
    let mut swaps = swaps.to_vec();
    swaps.sort_unstable_by_key(|swap| &swap.key.id);
    let records = || swaps.iter().map(|swap| swap.record.as_ref());
    let objects = || records().map(|record| record?.object.as_ref());
    let revision = sql.parameter(revision.cast_signed(), Type::INT8);
    let ids = sql.texts(swaps.iter().map(|swap| Some(swap.key.id.as_str())));
    let expected: Vec<_> = swaps.iter().map(|swap| Some(swap.expected?.0.cast_signed())).collect();
    let versions: Vec<_> = records().map(|record| Some(record?.version.cast_signed())).collect();
    let mut inputs = vec![
        ids.clone(),
        sql.parameter(expected, Type::INT8_ARRAY),
        sql.parameter(versions, Type::INT8_ARRAY),
        sql.texts(objects().map(|object| object.map(Object::json))),
        sql.texts(records().map(|record| record?.journal.as_deref())),
    ];
    let (mut names, mut values) =
        ("version, object, journal".to_owned(), "s.version, s.object, s.journal".to_owned());
    for column in own_columns(&swaps[0].key.collection) {
        let name = column_name(column);
        inputs.push(sql.parameter(
            objects().map(|object| literal(object, column)).collect::<Vec<_>>(),
            Type::TEXT_ARRAY,
        ));
        names += &format!(", {name}");
        values += &format!(", s.{name}::{}", type_name(column));
    }

    // The list of ids tells the planner how few rows there are to find.
    let as_expected = format!("t.id = ANY({ids}) AND t.id = s.id AND t.revision = s.expected");
    let insert = format!(
        "INSERT INTO {table} (id, revision, {names}) SELECT id, {revision}, {values} FROM s
         WHERE expected IS NULL AND version IS NOT NULL ON CONFLICT (id) DO NOTHING RETURNING id"
    );
    let update = format!(
        "UPDATE {table} t SET (revision, {names}) = ({revision}, {values}) FROM s
         WHERE {as_expected} AND s.version IS NOT NULL RETURNING t.id"
    );
    let delete =
        format!("DELETE FROM {table} t USING s WHERE {as_expected} AND s.version IS NULL RETURNING t.id");
    let step_of = |swap: &&Swap| match (swap.expected, &swap.record) {
        (None, Some(_)) => "inserted",
        (Some(_), Some(_)) => "updated",
        (_, None) => "deleted",
    };
    let mut text = format!("WITH s (id, expected, {names}) AS (SELECT * FROM unnest({}))", inputs.join(", "));
    let mut results = Vec::new();
    for (step, body) in [("inserted", insert), ("updated", update), ("deleted", delete)] {
        if swaps.iter().any(|swap| step_of(swap) == step) {
            text += &format!(", {step} AS ({body})");
            results.push(format!("SELECT id FROM {step}"));
        }
    }
    (sql, format!("{text} {}", results.join(" UNION ALL ")))
}

/// What `object` holds in `column`, as text that casts to the column's type: arrays of arrays cannot be ragged.
fn literal(object: Option<&Object>, column: &Column) -> Option<String> {
    let mut values = indexed(object, column).map(|value| match value {
        Datum::Bool(flag) => flag.to_string(),
        Datum::Number(number) => format!("{number:e}"),
        Datum::Text(text) if column.array => {
            format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
        }
        Datum::Text(text) => text.to_owned(),
    });
    let first = values.next()?;
    Some(if column.array {
        values.fold(format!("{{{first}"), |list, value| list + "," + &value) + "}"
    } else {
        first
    })
}
