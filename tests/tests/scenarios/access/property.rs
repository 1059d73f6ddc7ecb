//! Random rules, claims and writes, judged by a second implementation of what a rule means.
//!
//! Each round changes the rule or the claims while writes are under way. What arrives in a round must be readable
//! under the access before that change or after it, and at its end every view and query must be exactly right.

use std::collections::{BTreeMap, HashMap};

use fastrand::Rng;
use futures_util::future::join_all;
use nexxus_tests::*;

use super::set_claims;

scenarios!(no_connection_receives_what_its_user_may_not_read);

const ROUNDS: usize = 16;
const OBJECTS: usize = 12;
const TEAMS: [&str; 3] = ["red", "green", "blue"];

/// Whether a condition holds for an object, a user id and claims; `None` is unknown.
type Meaning = fn(&Value, Option<&str>, &Value) -> Option<bool>;

#[derive(Clone)]
enum Rule {
    Condition(Value, Meaning),
    Not(Box<Rule>),
    /// `$or` if the flag is true, else `$and`: the value that decides it.
    Joined(bool, Vec<Rule>),
}

#[derive(Clone)]
struct Access {
    rule: Rule,
    /// Each reader's.
    claims: Vec<Value>,
}

struct Reader {
    client: Client,
    subscriptions: Vec<Subscription>,
    /// Shows a round's own object once the connection goes by that round's access.
    probe: Subscription,
    frames_judged: usize,
}

/// Every version that each object has had.
type History = HashMap<String, BTreeMap<u64, Value>>;

impl Rule {
    fn random(rng: &mut Rng, depth: usize) -> Self {
        match rng.usize(..if depth == 0 { 1 } else { 5 }) {
            0 => Self::condition(rng),
            1 => Self::Not(Box::new(Self::random(rng, depth - 1))),
            choice => Self::Joined(choice > 2, (0..2).map(|_| Self::random(rng, depth - 1)).collect()),
        }
    }

    fn condition(rng: &mut Rng) -> Self {
        let conditions: [(Value, Meaning); 8] = [
            (json!({"open": true}), |doc, _, _| Some(doc["open"] == true)),
            (json!({"userId": {"$auth": "id"}}), |doc, me, _| Some(doc["userId"] == me?)),
            (json!({"readers": {"$auth": "id"}}), |doc, me, _| {
                Some(list(&doc["readers"]).contains(&json!(me?)))
            }),
            (json!({"team": {"$auth": "claims.team"}}), |doc, _, claims| {
                Some(doc["team"] == claims["team"].as_str()?)
            }),
            (json!({"team": {"ne": {"$auth": "claims.team"}}}), |doc, _, claims| {
                Some(doc["team"] != claims["team"].as_str()?)
            }),
            (json!({"team": {"in": {"$auth": "claims.teams"}}}), |doc, _, claims| {
                Some(claims["teams"].as_array()?.contains(&doc["team"]))
            }),
            (json!({"level": {"lte": {"$auth": "claims.level"}}}), |doc, _, claims| {
                let clearance = claims["level"].as_i64()?;
                Some(doc["level"].as_i64().is_some_and(|level| level <= clearance))
            }),
            (json!({"$auth.claims.team": "red"}), |_, _, claims| Some(claims["team"].as_str()? == "red")),
        ];
        let (json, meaning) = rng.choice(conditions).unwrap();
        Self::Condition(json, meaning)
    }

    fn json(&self) -> Value {
        match self {
            Self::Condition(json, _) => json.clone(),
            Self::Not(inner) => json!({"$not": inner.json()}),
            Self::Joined(is_or, parts) => {
                json!({if *is_or { "$or" } else { "$and" }: Value::from_iter(parts.iter().map(Self::json))})
            }
        }
    }

    fn holds(&self, doc: &Value, me: Option<&str>, claims: &Value) -> Option<bool> {
        match self {
            Self::Condition(_, meaning) => meaning(doc, me, claims),
            Self::Not(inner) => inner.holds(doc, me, claims).map(|holds| !holds),
            Self::Joined(deciding, parts) => {
                let values: Vec<_> = parts.iter().map(|part| part.holds(doc, me, claims)).collect();
                let otherwise = (!values.contains(&None)).then_some(!deciding);
                if values.contains(&Some(*deciding)) { Some(*deciding) } else { otherwise }
            }
        }
    }
}

/// Mostly sound values, but also missing ones, wrong types and text that looks like a filter.
fn random_claims(rng: &mut Rng) -> Value {
    let teams: Vec<_> = TEAMS.into_iter().filter(|_| rng.bool()).collect();
    let sound =
        [("team", json!(rng.choice(TEAMS))), ("teams", json!(teams)), ("level", json!(rng.i64(0..5)))];
    let mut spoil = |(name, value)| match rng.usize(..9) {
        0 => None,
        1 => Some((name, Value::Null)),
        2 => Some((name, json!({"$ne": "nothing"}))),
        3 => Some((name, json!(true))),
        _ => Some((name, value)),
    };
    sound.into_iter().filter_map(&mut spoil).collect()
}

fn random_fields(rng: &mut Rng, users: &[&str]) -> Value {
    let readers: Vec<_> = users.iter().filter(|_| rng.usize(..3) == 0).collect();
    let (team, level) = (TEAMS.get(rng.usize(..4)), Some(rng.i64(0..6)).filter(|level| *level < 5));
    json!({"open": rng.bool(), "readers": readers, "team": team, "level": level})
}

fn random_write(rng: &mut Rng, id: &str, users: &[&str]) -> Value {
    let mut fields = random_fields(rng, users);
    match rng.usize(..8) {
        0 => json!({"action": "delete", "model": "doc", "id": id}),
        1..4 => {
            fields["userId"] = json!(rng.choice(users));
            json!({"action": "put", "model": "doc", "id": id, "data": fields})
        }
        _ => {
            let name = rng.choice(["open", "readers", "team", "level"]).unwrap();
            json!({"action": "patch", "model": "doc", "id": id, "patches": patch("replace", name, fields[name].take())})
        }
    }
}

fn definition(rule: &Rule, round: usize) -> Value {
    let of = |kind: &str| json!({"type": kind, "filterable": true});
    let readers = json!({"type": "array", "items": {"type": "string"}, "filterable": true});
    let this_round = json!({"round": round, "$or": [{"claimed": 0}, {"claimed": {"$auth": "claims.round"}}]});
    json!({"models": {
        "doc": {
            "fields": {"open": of("boolean"), "team": of("string"), "level": of("integer"), "readers": readers},
            "access": {"read": rule.json(), "create": "public", "update": "public", "delete": "public"},
        },
        "probe": {"fields": {"round": of("integer"), "claimed": of("integer")}, "access": {"read": this_round}},
    }})
}

impl Reader {
    async fn start(client: Client) -> Self {
        let (socket, mut subscriptions) = (client.connect().await, Vec::new());
        let queries =
            [json!({}), json!({"filter": {"team": {"ne": "red"}}}), json!({"sort": ["-level"], "limit": 3})];
        for mut query in queries {
            query["model"] = json!("doc");
            subscriptions.push(socket.subscribe(query).await);
        }
        Self {
            client,
            subscriptions,
            probe: socket.subscribe(json!({"model": "probe"})).await,
            frames_judged: 0,
        }
    }

    fn user(&self) -> Option<&str> {
        self.client.session["user"]["id"].as_str()
    }

    /// Checks the frames since the last call, and gives how many objects they told of.
    fn judge(&mut self, history: &History, may_read: impl Fn(&Value) -> bool) -> usize {
        let (frames, mut told) = (self.probe.socket.frames().split_off(self.frames_judged), 0);
        self.frames_judged += frames.len();
        for frame in frames.iter().filter(|frame| frame["metadata"]["channels"][0] != self.probe.channel) {
            let versions = |id: &Value| &history[text(id)];
            let at_version = |about: &Value| &versions(&about["id"])[&about["version"].as_u64().unwrap()];
            let (objects, ids) = match text(&frame["event"]) {
                "snapshot" => (list(&frame["data"]["items"]), list(&frame["data"]["removed"])),
                "model_created" | "model_entered" => (std::slice::from_ref(&frame["data"]), &[][..]),
                "model_updated" => (std::slice::from_ref(at_version(&frame["metadata"])), &[][..]),
                "model_left" | "model_deleted" => (&[][..], std::slice::from_ref(&frame["data"]["id"])),
                _ => continue,
            };
            assert!(objects.iter().all(&may_read), "{:?} may not read an object of {frame}", self.user());
            assert!(
                ids.iter().all(|id| versions(id).values().any(&may_read)),
                "{:?} may not know of {frame}",
                self.user()
            );
            told += objects.len() + ids.len();
        }
        told
    }
}

async fn no_connection_receives_what_its_user_may_not_read(kind: Kind) {
    let mut rng = seeded(4);
    let mut access = Access { rule: Rule::random(&mut rng, 2), claims: vec![json!({}); 4] };
    let app = App::new(kind, definition(&access.rule, 0)).await;
    let clients = [app.user("ana").await, app.user("ben").await, app.user("cyd").await, app.device().await];
    let users: Vec<&str> = clients[..3].iter().map(Client::user_id).collect();
    let mut readers = join_all(clients.clone().map(Reader::start)).await;
    let (mut history, mut told, mut withheld) = (History::new(), 0, 0);

    let mut rule_round = 0;
    for round in 1..=ROUNDS {
        let (before, changes_rule) = (access.clone(), round % 2 == 0);
        if changes_rule {
            (access.rule, rule_round) = (Rule::random(&mut rng, 2), round);
        } else {
            access.claims[..users.len()].fill_with(|| random_claims(&mut rng));
            access.claims[..users.len()].iter_mut().for_each(|claims| claims["round"] = json!(round));
        }
        println!("round {round}: {} with {}", access.rule.json(), json!(access.claims));
        let change_access = async {
            if changes_rule {
                app.define(definition(&access.rule, round)).await.expect(200);
            } else {
                join_all(
                    clients[..users.len()]
                        .iter()
                        .zip(&access.claims)
                        .map(|(user, claims)| set_claims(&app, user, claims.clone())),
                )
                .await;
            }
        };
        let writes =
            (0..OBJECTS).map(|number| write_twice(&app, &clients, &users, format!("d{number}"), rng.fork()));
        let (written, ()) = tokio::join!(join_all(writes), change_access);
        for object in written.into_iter().flatten() {
            history
                .entry(text(&object["id"]).to_owned())
                .or_default()
                .insert(object["version"].as_u64().unwrap(), object);
        }
        let mark = json!({"round": rule_round, "claimed": if changes_rule { 0 } else { round }});
        app.put("probe", &round.to_string(), mark).await;

        let stored = app.query(json!({"model": "doc"})).await;
        for (at, reader) in readers.iter_mut().enumerate() {
            let me = users.get(at).copied();
            let allows =
                |access: &Access, doc: &Value| access.rule.holds(doc, me, &access.claims[at]) == Some(true);
            if changes_rule || me.is_some() {
                reader.probe.until("the new access", |held| held.contains_key(&round.to_string())).await;
            }
            let readable: Vec<Value> = stored.iter().filter(|doc| allows(&access, doc)).cloned().collect();
            let results = join_all(reader.subscriptions.iter().map(Subscription::agrees)).await;
            assert_eq!(results[0], ids(&readable), "what {me:?} reads in round {round}");
            told += reader.judge(&history, |doc| allows(&before, doc) || allows(&access, doc));
            withheld += stored.len() - readable.len();
        }
    }
    assert!(told > 0 && withheld > 0, "the run proved nothing: {told} told, {withheld} withheld");
}

/// Makes two writes to one object, by the admin or by anyone, and gives the versions that they leave.
async fn write_twice(app: &App, clients: &[Client], users: &[&str], id: String, mut rng: Rng) -> Vec<Value> {
    let mut versions = Vec::new();
    for _ in 0..2 {
        let author = clients.get(rng.usize(..2 * clients.len())).unwrap_or(app);
        author.write([random_write(&mut rng, &id, users)]).await;
        versions.extend(app.get("doc", &id).await);
    }
    versions
}
