//! Files as people save them, from bytes to objects.

use clap::Parser;
use serde_json::Value;

use super::*;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    reading: Reading,
}

/// What a file gives: each row's object, or `line: cause`.
struct Read {
    model: Model,
    rows: Vec<Value>,
}

fn read_with(model: Option<Model>, bytes: impl AsRef<[u8]>, flags: &str) -> Result<Read> {
    let reading = Flags::parse_from(["import"].into_iter().chain(flags.split_whitespace())).reading;
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, bytes)?;
    let (source, model) = open(file.path(), &reading, model)?;
    let (plan, mut rows) = (Plan::new(&source, &model, &reading)?, Vec::new());
    source.read(|row| {
        let object = row.cells.and_then(|cells| plan.object(cells));
        rows.push(object.unwrap_or_else(|cause| format!("{}: {cause}", row.line).into()));
        Ok(())
    })?;
    Ok(Read { model, rows })
}

fn read(bytes: impl AsRef<[u8]>, flags: &str) -> Result<Value> {
    let model = json!({"fields": {
        "name": {"type": "string", "required": true},
        "unitPrice": {"type": "number"},
        "count": {"type": "integer"},
        "due": {"type": "date"},
        "paid": {"type": "boolean"},
        "tags": {"type": "array"},
        "place": {"type": "object", "fields": {"city": {"type": "string"}}},
    }});
    Ok(read_with(Some(serde_json::from_value(model)?), bytes, flags)?.rows.into())
}

#[track_caller]
fn assert_stops(bytes: impl AsRef<[u8]>, flags: &str, words: &[&str]) {
    let message = format!("{:#}", read(bytes, flags).unwrap_err());
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

const PLAIN: &str = "name,unitPrice,paid\nCafé crème,1234.5,true\n\"a, \"\"b\"\"\",2,false\n";

fn plain_objects() -> Value {
    json!([{"name": "Café crème", "unitPrice": 1234.5, "paid": true}, {"name": "a, \"b\"", "unitPrice": 2, "paid": false}])
}

#[test]
fn every_layout_gives_the_same_objects() {
    let files = [
        PLAIN,
        &PLAIN.replace('\n', "\r\n"),
        &PLAIN.replace('\n', "\r"),
        &format!("\u{feff}{PLAIN}\n\n,,\n\u{1a}"),
        "Name ;UNIT PRICE;paid;\nCafé crème;1.234,5;TRUE;\n;;;\n\"a, \"\"b\"\"\";2;No;",
        "sep=|\nname|unit_price|paid\nCafé crème|1 234,5|1\na, \"b\"|2|0\n",
        "Prices, by name\t\t\n\nname\tunitPrice\tpaid\nCafé crème\t1,234.5\tyes\na, \"b\"\t2\tno\n",
        "name, unitPrice, paid \nCafé crème, 1.2345E+03, true \n \"a, \"\"b\"\"\" , 2, false \n",
        &plain_objects().to_string(),
        &serde_json::to_string_pretty(&plain_objects()).unwrap(),
        &format!("{}\r\n\r\n{}", plain_objects()[0], plain_objects()[1]),
        &format!("{:#}{:#}", plain_objects()[0], plain_objects()[1]),
    ];
    for file in files {
        assert_eq!(read(file, "").unwrap(), plain_objects(), "{file}");
    }
    let wrapped = json!({"about": {"items": "]"}, "items": plain_objects(), "total": 2}).to_string();
    assert_eq!(read(&wrapped, "--within items").unwrap(), plain_objects());
    assert_stops(&wrapped, "", &["`items`", "--within"]);
}

#[test]
fn utf16_is_read_with_or_without_its_mark() {
    for mark in ["", "\u{feff}"] {
        for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<u8> = format!("{mark}{PLAIN}").encode_utf16().flat_map(to_bytes).collect();
            assert_eq!(read(bytes, "").unwrap(), plain_objects());
        }
    }
}

#[test]
fn a_code_page_is_offered_and_never_assumed() {
    let (bytes, ..) = encoding_rs::WINDOWS_1252.encode(PLAIN);
    assert_stops(&bytes, "", &[":2: this is not UTF-8", "`Café crème`", "--encoding windows-1252"]);
    assert_eq!(read(&bytes, "--encoding cp1252").unwrap(), plain_objects());
}

#[test]
fn dates_are_settled_by_proof_or_by_the_user() {
    let due = |file: &str, flags| read(file, flags).unwrap()[0]["due"].clone();
    let file = "name,due\na,03/04/2026\n";
    assert_stops(file, "", &["`03/04/2026` on line 2", "--date-order"]);
    assert_eq!(due(file, "--date-order mdy"), "2026-03-04T00:00:00.000Z");
    assert_eq!(due(&format!("{file}b,25/04/2026"), ""), "2026-04-03T00:00:00.000Z");
    assert_stops(format!("{file}b,25/04/2026\nc,04/25/2026"), "", &["line 3", "line 4", "disagree"]);
    let file = r#"[{"name": "a", "due": "2001/01/01 00:47"}]"#;
    assert_stops(file, "", &["no time zone", "--timezone"]);
    assert_eq!(due(file, "--timezone -08:00"), "2001-01-01T08:47:00.000Z");
}

#[test]
fn numbers_are_settled_by_proof_or_by_the_user() {
    let price = |file: &str, flags| read(file, flags).unwrap()[0]["unitPrice"].clone();
    assert_eq!(price("name,unitPrice\na,1.234", ""), 1.234);
    assert_stops("name,unitPrice\na,\"1,234\"", "", &["`1,234` on line 2", "--decimal"]);
    assert_stops("name;unitPrice\na;1.234", "", &["`1.234` on line 2", "--decimal"]);
    assert_eq!(price("name;unitPrice\na;1.234", "--decimal comma"), 1234);
    assert_eq!(price("name;unitPrice\na;1.234\nb;0,5", ""), 1234);
}

#[test]
fn a_bad_row_is_refused_alone_with_its_line() {
    let file = "name,count,due\n\"two\nlines\",1,\nb,n/a,\nc,9007199254740993,\nd,1\ne,1,,x\nf,,46085\n\"g\"h,,\nz,007,\n";
    let expected = json!([
        {"name": "two\nlines", "count": 1},
        "4: `count`: `n/a` is not a number; if it means no value, name it with --null",
        "5: `count`: `9007199254740993` is not a whole number within ±(2^53−1)",
        "6: it has 2 cells, but the header has 3",
        "7: it has 4 cells, but the header has 3",
        "8: `due`: `46085` could count days, seconds or milliseconds; write the date as YYYY-MM-DD",
        "9: a cell has text after its closing quote; a quote inside quotes is written twice",
        {"name": "z", "count": 7},
    ]);
    assert_eq!(read(file, "").unwrap(), expected);
    assert_eq!(read(file, "--null n/a").unwrap()[1], json!({"name": "b"}));

    let file = "{\"name\": \"a\"}\n{\"name\": \n{\"name\": \"b\", \"Name\": \"c\"}\n{\"nme\": \"d\"}\n{\"name\": 5, \"count\": null}";
    let expected = json!([
        {"name": "a"},
        "2: it is not a JSON object: EOF while parsing a value",
        "3: `Name`: `name` is given twice",
        "4: `nme`: the model has no such field",
        {"name": "5"},
    ]);
    assert_eq!(read(file, "").unwrap(), expected);
}

#[test]
fn a_fault_of_the_whole_file_stops_it() {
    assert_stops("", "", &["is empty"]);
    assert_stops(b"PK\x03\x04", "", &["save it as CSV"]);
    assert_stops("name\na\n\"b\nc\n", "", &["line 3", "never closed"]);
    assert_stops("[{\"name\": \"a\"},\n{\"name\": \"b\"}", "", &["cut short"]);
    assert_stops("[{\"name\": \"a\"}]\n[{\"name\": \"b\"}]", "", &["line 2", "after the end"]);
    assert_stops("name,type\na,b", "", &["no field for `type`", "--skip"]);
    assert_stops("name,NAME\na,b", "", &["both go to `name`"]);
    assert_stops("count\n1", "", &["required field `name`"]);
    assert_stops("name\na", "--skip nmae", &["no column `nmae`"]);
}

#[test]
fn columns_can_be_renamed_skipped_and_nested() {
    let file = "Artikel,Place City,tags,note\n\" a \",Cork,\"[1]\",x\n'=1+1,,,\n";
    let expected = json!([{"name": " a ", "place": {"city": "Cork"}, "tags": [1]}, {"name": "=1+1"}]);
    assert_eq!(read(file, "--rename artikel=name --skip note").unwrap(), expected);
    assert_eq!(read(file, "--rename artikel=name --skip-unknown").unwrap(), expected);
}

#[test]
fn a_proposed_model_holds_every_value() {
    let file = "Stock list;;;;;;\nID;Zip Code;type;Net €;In stock;Since;2024\n1;01234;a;1,5;TRUE;2026-03-04;7\n2;99999;7;2;false;;8\n";
    let Read { model, rows } = read_with(None, file, "").unwrap();
    let kinds: Value = model.fields.iter().map(|(name, field)| (name.clone(), json!(field.kind))).collect();
    let expected = json!({
        "zipCode": "string", "typeValue": "string", "net": "number", "inStock": "boolean", "since": "date", "n2024": "integer",
    });
    assert_eq!(kinds, expected);
    assert_eq!(
        rows[1],
        json!({"id": "2", "zipCode": "99999", "typeValue": "7", "net": 2, "inStock": false, "n2024": 8})
    );

    let Read { model, .. } =
        read_with(None, r#"[{"a": ["x"], "b": 1, "c": "1"}, {"a": [], "b": "x", "d": {}}]"#, "").unwrap();
    let expected = json!({
        "a": {"type": "array", "filterable": true, "items": {"type": "string"}},
        "b": {"type": "json"},
        "c": {"type": "string", "filterable": true},
        "d": {"type": "json"},
    });
    assert_eq!(json!(model.fields), expected);
}

#[test]
fn a_stray_byte_in_utf8_is_not_blamed_on_a_code_page() {
    assert_stops(
        ["name\nCafé crème brûlée\nZo".as_bytes(), b"\xeb\n"].concat(),
        "",
        &[":3:", "mixes encodings"],
    );
}

#[test]
fn a_last_row_of_totals_is_the_users_choice() {
    let file = "name,count\nTotal,1\nb,2\nTOTAL:,3\n\n";
    assert_stops(file, "", &[":4:", "`TOTAL:`", "--total-row"]);
    let rows =
        [("Total", 1), ("b", 2), ("TOTAL:", 3)].map(|(name, count)| json!({"name": name, "count": count}));
    assert_eq!(read(file, "--total-row skip").unwrap(), json!(rows[..2]));
    assert_eq!(read(file, "--total-row keep").unwrap(), json!(rows));
    assert_eq!(read("name,paid\nTotal,yes\n", "").unwrap(), json!([{"name": "Total", "paid": true}]));
}
