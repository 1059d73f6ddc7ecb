//! Access rules: only true grants access, and what is unknown stays unknown under `$not`.

use nexxus_core::{Code, Fields, Filter, Identity};
use serde_json::{Value, json};

use crate::support::{VECTORS, app, assert_refused, model_of, object, user};

fn may_read(rule: &Value, caller: &Identity) -> bool {
    let model = model_of(json!({"fields": VECTORS["fields"], "access": {"read": rule}}));
    let task = json!({"userId": "ana", "status": "red", "points": 3, "tags": ["ben"], "due": "2030-01-01T00:00:00.000Z"});
    model.readable(caller).matches(&object(&model, task))
}

#[test]
fn words_grant_by_kind_of_caller() {
    let anonymous = Identity::device("device".into(), None, Fields::new());
    let callers =
        [Identity::default(), anonymous, user("ben", json!({})), user("ana", json!({})), Identity::key("k")];
    let cases = [
        ("public", [true, true, true, true, true]),
        ("authenticated", [false, false, true, true, true]),
        ("owner", [false, false, false, true, true]),
        ("none", [false, false, false, false, true]),
    ];
    for (word, expected) in cases {
        assert_eq!(callers.each_ref().map(|caller| may_read(&json!(word), caller)), expected, "{word}");
    }
}

#[test]
fn a_missing_rule_is_owner_or_public() {
    let readable = |auth: bool| {
        let app = app(json!({"id": "a", "authEnabled": auth, "models": {"task": {}}})).unwrap();
        app.model("task").unwrap().readable(&Identity::default())
    };
    assert_eq!((readable(true), readable(false)), (Filter::NOTHING, Filter::EVERYTHING));
}

#[test]
fn conditions_are_true_false_or_unknown() {
    let claims = json!({
        "team": "red", "teams": ["red", "blue"], "mixed": ["red", 1], "level": 3, "nothing": null, "since": "2029-01-01",
        "org": {"role": "admin"}, "https://example.com/role": "admin", "syntax": {"ne": "x"},
    });
    let ben = user("ben", claims);
    let claim = |name: &str| json!({"$auth": format!("claims.{name}")});
    let (yes, no, unknown) =
        (json!({"points": 3}), json!({"points": 4}), json!({"status": claim("missing")}));
    let cases = [
        (json!({"tags": {"$auth": "id"}}), Some(true)),
        (json!({"userId": {"$auth": "id"}}), Some(false)),
        (json!({"title": {"$auth": "id"}}), Some(false)),
        (json!({"status": claim("team")}), Some(true)),
        (json!({"status": {"ne": claim("team")}}), Some(false)),
        (json!({"status": {"in": claim("teams")}}), Some(true)),
        (json!({"status": {"in": ["green", claim("team")]}}), Some(true)),
        (json!({"points": {"lte": claim("level")}}), Some(true)),
        (json!({"points": {"lt": claim("level")}}), Some(false)),
        (json!({"due": {"gt": claim("since")}}), Some(true)),
        (json!({"$auth.id": "ben"}), Some(true)),
        (json!({"$auth.claims.team": "blue"}), Some(false)),
        (json!({"$auth.claims.teams": "blue"}), Some(true)),
        (json!({"$auth.claims.team": {"in": ["blue", "red"]}}), Some(true)),
        (json!({"$auth.claims.level": {"gte": 3}}), Some(true)),
        (json!({"$auth.claims.org.role": "admin"}), Some(true)),
        (json!({"$auth.claims.https://example.com/role": "admin"}), Some(true)),
        (json!({"$auth.claims.team": {"exists": true}}), Some(true)),
        (unknown.clone(), None),
        (json!({"title": claim("nothing")}), None),
        (json!({"status": claim("level")}), None),
        (json!({"status": claim("teams")}), None),
        (json!({"status": claim("syntax")}), None),
        (json!({"status": {"ne": claim("missing")}}), None),
        (json!({"status": {"in": claim("team")}}), None),
        (json!({"status": {"nin": claim("mixed")}}), None),
        (json!({"status": {"nin": ["green", claim("missing")]}}), None),
        (json!({"$auth.claims.missing": {"ne": "banned"}}), None),
        (json!({"$auth.claims.missing": {"exists": false}}), None),
        (json!({"$auth.claims.level": "3"}), None),
        (json!({"$or": [unknown, yes]}), Some(true)),
        (json!({"$or": [unknown, no]}), None),
        (json!({"$and": [unknown, yes]}), None),
        (json!({"$and": [unknown, no]}), Some(false)),
    ];
    for (rule, truth) in cases {
        let granted = (may_read(&rule, &ben), may_read(&json!({"$not": rule}), &ben));
        assert_eq!(granted, (truth == Some(true), truth == Some(false)), "{rule}");
    }
    assert!(!may_read(&json!({"userId": {"ne": {"$auth": "id"}}}), &Identity::default()));
}

#[test]
fn a_wrong_rule_is_refused_with_its_place() {
    let rules = [
        json!("everyone"),
        json!(true),
        json!({"notes": "x"}),
        json!({"status": {"$auth": "name"}}),
        json!({"status": {"$auth": "claims."}}),
        json!({"status": {"$auth": "id", "ne": "x"}}),
        json!({"points": {"$auth": "id"}}),
        json!({"status": {"in": {"$auth": "id"}}}),
        json!({"$auth.name": "x"}),
        json!({"$auth.claims.role": ["admin"]}),
    ];
    for rule in rules {
        let model = json!({"fields": VECTORS["fields"], "access": {"update": rule}});
        assert_refused(
            app(json!({"id": "a", "models": {"task": model}})),
            Code::InvalidApp,
            "models.task.access.update",
        );
    }
}
