//! Types, dates, ids and the reading of JSON.

use nexxus_core::{AppId, Code, Limits, Object, ObjectId, Query, Result, date, digest};
use serde_json::{Value, json};

use crate::support::{assert_past, assert_refused, fields, model_of, object, task};

fn stored(field: Value, given: Value) -> Result<Value> {
    let mut fields = fields(given);
    model_of(json!({"fields": {"x": field}})).schema().normalize(&mut fields).map(|()| fields.into())
}

#[test]
fn values_get_one_spelling() {
    let of = |kind| json!({"type": kind});
    let cases = [
        (of("integer"), json!(1.0), json!(1)),
        (of("integer"), json!(-9007199254740991_i64), json!(-9007199254740991_i64)),
        (of("number"), json!(-0.0), json!(0)),
        (of("number"), json!(0.1 + 0.2), json!(0.30000000000000004)),
        (of("string"), json!("a\0".repeat(2048)), json!("a\0".repeat(2048))),
        (json!({"type": "string", "filterable": true}), json!("é".repeat(1024)), json!("é".repeat(1024))),
        (of("json"), json!(null), json!(null)),
        (of("json"), json!({"a": [null, 1.0, u64::MAX]}), json!({"a": [null, 1.0, u64::MAX]})),
        (of("array"), json!([null, {}]), json!([null, {}])),
        (json!({"type": "array", "items": of("integer")}), json!([null, 2.0]), json!([2])),
        (json!({"type": "object", "fields": {"y": of("string")}}), json!({"y": null}), json!({})),
        (json!({"type": "number", "enum": [1.0]}), json!(1), json!(1)),
        (json!({"type": "date", "enum": ["1970-01-01"]}), json!(0), json!("1970-01-01T00:00:00.000Z")),
        (
            json!({"type": "date", "default": 0, "required": true}),
            json!(null),
            json!("1970-01-01T00:00:00.000Z"),
        ),
        (
            json!({"type": "object", "fields": {"y": {"type": "integer", "default": 1}}}),
            json!({}),
            json!({"y": 1}),
        ),
    ];
    for (field, given, expected) in cases {
        assert_eq!(stored(field.clone(), json!({"x": given})).unwrap(), json!({"x": expected}), "{field}");
    }
    assert_eq!(stored(of("string"), json!({"x": null})).unwrap(), json!({}));
}

#[test]
fn a_wrong_value_is_refused_by_name() {
    let of = |kind| json!({"type": kind});
    let indexed = json!({"type": "string", "filterable": true});
    let nested = json!({"type": "object", "fields": {"y": {"type": "integer", "required": true}}});
    let cases = [
        (of("string"), json!(1), "x"),
        (of("number"), json!("1"), "x"),
        (of("boolean"), json!(0), "x"),
        (of("integer"), json!(1.5), "x"),
        (of("integer"), json!(9007199254740992_u64), "x"),
        (of("integer"), json!(9007199254740993_u64), "x"),
        (of("integer"), json!(-9007199254740992_i64), "x"),
        (of("date"), json!(1.5), "x"),
        (of("date"), json!(true), "x"),
        (of("array"), json!({}), "x"),
        (of("object"), json!([]), "x"),
        (indexed.clone(), json!("é".repeat(1025)), "x"),
        (indexed, json!("\0"), "x"),
        (json!({"type": "array", "items": of("string"), "filterable": true}), json!(["\0"]), "x"),
        (json!({"type": "string", "enum": ["a"]}), json!("A"), "x"),
        (json!({"type": "string", "required": true}), json!(null), "x"),
        (nested.clone(), json!({}), "x.y"),
        (nested.clone(), json!({"y": 1, "z": null}), "x.z"),
        (json!({"type": "array", "items": nested}), json!([{"y": 1}, {"y": "1"}]), "x.y"),
    ];
    for (field, given, name) in cases {
        assert_refused(stored(field, json!({"x": given})), Code::InvalidObject, name);
    }
    assert_refused(stored(of("string"), json!({"X": ""})), Code::InvalidObject, "X");
}

#[test]
fn dates_are_read_without_a_guess() {
    let spell =
        |given: Value| stored(json!({"type": "date"}), json!({"x": given})).ok().map(|it| it["x"].clone());
    let accepted = [
        (json!("2030-01-01"), "2030-01-01T00:00:00.000Z"),
        (json!("2030-01-01T01:00:00+02:00"), "2029-12-31T23:00:00.000Z"),
        (json!("2029-12-31T23:30:00-01:00"), "2030-01-01T00:30:00.000Z"),
        (json!("2030-01-01t00:00:00.1239z"), "2030-01-01T00:00:00.123Z"),
        (json!("2030-01-01 12:00:00-00:00"), "2030-01-01T12:00:00.000Z"),
        (json!("2028-02-29"), "2028-02-29T00:00:00.000Z"),
        (json!("2016-12-31T23:59:60Z"), "2016-12-31T23:59:59.000Z"),
        (json!("1969-12-31T23:59:59.9999Z"), "1969-12-31T23:59:59.999Z"),
        (json!("0000-01-01"), "0000-01-01T00:00:00.000Z"),
        (json!("9999-12-31T23:59:59.999Z"), "9999-12-31T23:59:59.999Z"),
        (json!(-1), "1969-12-31T23:59:59.999Z"),
        (json!(1893456000000_u64), "2030-01-01T00:00:00.000Z"),
    ];
    for (given, spelt) in accepted {
        assert_eq!(spell(given.clone()), Some(json!(spelt)), "{given}");
        assert_eq!(date::to_millis(spelt).and_then(date::from_millis).as_deref(), Some(spelt));
    }
    let refused = json!([
        "",
        "soon",
        "03/04/2030",
        "20300101",
        "2030-01",
        "2030-02-29",
        "2030-01-01T00:00:00",
        "2030-01-01T24:00:00Z",
        "2030-01-01[Europe/Oslo]",
        " 2030-01-01",
        "1893456000000",
        "9999-12-31T23:59:59-01:00",
        "0000-01-01T00:00:00+01:00",
        253402300800000_u64,
        1e300,
    ]);
    for given in refused.as_array().unwrap() {
        assert_eq!(spell(given.clone()), None, "{given}");
    }
}

#[test]
fn ids_keep_to_their_alphabets() {
    for id in ["a", "A-z_0.9@x", "a..", "-", &"x".repeat(128)] {
        assert_eq!(ObjectId::parse(id).unwrap().as_str(), id);
    }
    for id in ["", ".", "..", ".a", "a b", "a%20b", "a/b", "a~1b", "a:b", "é", "a\n", &"x".repeat(129)] {
        assert_refused(ObjectId::parse(id), Code::InvalidRequest, "id");
    }
    assert!(["a", "a-1", &"a".repeat(40)].iter().all(|id| AppId::parse(id).is_ok()));
    assert!(["", "A", "1a", "-a", "_", "a_b", &"a".repeat(41)].iter().all(|id| AppId::parse(id).is_err()));
}

#[test]
fn stored_names_come_from_a_digest_that_never_changes() {
    assert_eq!(digest(&["ab", "c"]), 0x601d5476e2ccfe2c87a2bba7a3226597);
    assert_ne!(digest(&["ab", "c"]), digest(&["a", "bc"]));
}

#[test]
fn json_is_bounded_before_it_is_parsed() {
    let parse = |text: &str| nexxus_core::json::parse::<Value>(text.as_bytes(), &Limits::default());
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    parse(&nested(64)).unwrap();
    assert_past(parse(&nested(65)), 400, "max-json-depth");
    assert_past(parse(&"[".repeat(1 << 20)), 400, "max-json-depth");
    parse(&format!(r#"["\"{}"]"#, "[".repeat(100))).unwrap();
    assert_eq!(parse("\u{feff}1").unwrap(), 1);
    for text in ["", "hello", "{", "1e999", r#""\ud800""#, "{} {}"] {
        assert_eq!(parse(text).unwrap_err().code, Code::InvalidRequest, "{text}");
    }
    for (text, field) in [(r#"{"model": "a", "limit": "1"}"#, "limit"), ("{}", "model")] {
        assert_refused(
            nexxus_core::json::parse::<Query>(text.as_bytes(), &Limits::default()),
            Code::InvalidRequest,
            field,
        );
    }
}

#[test]
fn an_error_never_repeats_a_large_input() {
    let error = stored(json!({"type": "string"}), json!({"é".repeat(100_000): 1})).unwrap_err();
    assert!(json!(error).to_string().len() < 2000);
}

#[test]
fn an_object_is_its_json() {
    let made = object(&task(), json!({"userId": "ana", "extra": {"id": 0.1 + 0.2}}));
    let expected = r#"{"id":"a","type":"task","appId":"tasks","userId":"ana","version":1,"createdAt":"2030-01-01T00:00:00.000Z","updatedAt":"2030-01-01T00:00:00.000Z","extra":{"id":0.30000000000000004}}"#;
    assert_eq!(made.json(), expected);
    let read = Object::from_json(expected.to_owned()).unwrap();
    assert_eq!((read.head(), read.fields()), (made.head(), made.fields()));
}
