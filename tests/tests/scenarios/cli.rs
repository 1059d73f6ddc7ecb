//! The client subcommands, run as people and scripts run them.

mod import;
mod real_input;
mod watch;

use nexxus_tests::{
    App, Deployment, Kind, Output, Process, Role, Value, binary, ids, json, repository, scenarios,
};

scenarios!(on [embedded]: apps_are_applied_listed_and_deleted, queries_are_printed, a_backup_is_restored);

/// Starts a subcommand for `app`.
fn start(app: &App, arguments: &[&str]) -> Process {
    let (deployment, mut command) = (app.deployment(), Process::command(binary("nexxus")));
    command.args(arguments).envs([
        ("NEXXUS_URL", deployment.url(Role::Api)),
        ("NEXXUS_SOCKET_URL", deployment.url(Role::WebSocket)),
        ("NEXXUS_ADMIN_KEY", deployment.setting("admin-key")),
        ("NEXXUS_APP_ID", app.id.clone()),
    ]);
    Process::start("nexxus", command)
}

async fn run(app: &App, arguments: &[&str]) -> Output {
    start(app, arguments).output().await
}

/// Writes a file that belongs to `app`, and gives its path.
fn file(app: &App, name: &str, content: impl AsRef<[u8]>) -> String {
    let path = app.deployment().folder().join(format!("{}-{name}", app.id));
    std::fs::write(&path, content).unwrap();
    path.display().to_string()
}

/// The whole lines of an output, as JSON.
fn json_lines(output: &str) -> Vec<Value> {
    let lines = output.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    lines.map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Objects without these keys, in an order that depends only on what is left.
fn without(keys: &[&str], objects: impl IntoIterator<Item = Value>) -> Vec<Value> {
    let mut objects = Vec::from_iter(objects);
    for object in &mut objects {
        object.as_object_mut().unwrap().retain(|key, _| !keys.contains(&key.as_str()));
    }
    objects.sort_by_cached_key(Value::to_string);
    objects
}

const SYSTEM_FIELDS: [&str; 6] = ["id", "type", "appId", "version", "createdAt", "updatedAt"];

/// The models' own fields of every object.
async fn stored(app: &App, model: &str) -> Vec<Value> {
    without(&SYSTEM_FIELDS, app.query(json!({"model": model})).await)
}

#[track_caller]
fn assert_says(message: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| message.contains(part)), "expected {parts:?} in: {message}");
}

fn models() -> Value {
    json!({"item": {"fields": {
        "name": {"type": "string", "required": true},
        "count": {"type": "integer", "filterable": true},
        "unitPrice": {"type": "number"},
        "paid": {"type": "boolean", "filterable": true},
        "due": {"type": "date"},
        "size": {"type": "string", "enum": ["S", "L"]},
        "tags": {"type": "array", "items": {"type": "string"}},
        "place": {"type": "object", "fields": {"city": {"type": "string"}}},
        "extra": {"type": "json"},
    }}})
}

async fn apps_are_applied_listed_and_deleted(kind: Kind) {
    let deployment = Deployment::builder(kind).start().await;
    let apply = async |text: String| {
        std::fs::write(deployment.folder().join("app.json"), text).unwrap();
        deployment.cli(&["app", "apply", "app.json"]).await
    };
    assert_says(&deployment.cli(&["query", "item"]).await.failed(), &["no app yet", "app apply"]);
    let definition = json!({"id": "shop", "authEnabled": false, "models": models()});
    assert_says(&apply(format!("\u{feff}{definition}")).await.ok(), &["Created app shop with 1 model"]);
    let wrong = definition.to_string().replace("boolean", "bool");
    assert_says(&apply(wrong).await.failed(), &["app.json", "models.item.fields.paid.type"]);
    assert_says(&apply("{\n\"id\": shop}".to_owned()).await.failed(), &["app.json", "line 2"]);
    let printed = deployment.cli(&["app", "get"]).await.ok();
    assert_eq!(serde_json::from_str::<Value>(&printed).unwrap(), definition);

    for example in ["chat", "fleet"] {
        let folder = repository().join("examples").join(example);
        apply(std::fs::read_to_string(folder.join("app.json")).unwrap()).await.ok();
        let types = deployment.cli(&["app", "types", example]).await.ok();
        assert_eq!(types, std::fs::read_to_string(folder.join("src/models.ts")).unwrap());
    }
    assert_says(&deployment.cli(&["query", "item"]).await.failed(), &["--app-id", "chat, fleet, shop"]);
    deployment.cli(&["app", "delete", "shop"]).await.ok();
    let listed = deployment.cli(&["app", "list"]).await.ok();
    assert!(listed.contains("vehicle") && !listed.contains("shop"), "{listed}");
    assert_says(&deployment.cli(&["app", "get", "shop"]).await.failed(), &["there is no app shop"]);
}

async fn queries_are_printed(kind: Kind) {
    let app = App::with_models(kind, models()).await;
    let item = |n: i32| json!({"id": format!("n{n}"), "name": "x", "count": n, "paid": n % 2 == 0});
    app.create_all("item", (0..1100).map(item)).await;
    assert_eq!(json_lines(&run(&app, &["query", "item"]).await.ok()).len(), 1100);
    let paid = ["query", "item", "--filter", r#"{"paid": true}"#];
    assert_eq!(run(&app, &[&paid[..], &["--count"]].concat()).await.ok(), "550\n");
    let top = run(&app, &[&paid[..], &["--sort", "-count", "--limit", "2"]].concat()).await.ok();
    assert_eq!(ids(&json_lines(&top)), ["n1098", "n1096"]);

    assert_says(&run(&app, &["query", "item", "--filter", r#"{"name": "x"}"#]).await.failed(), &["name"]);
    assert_says(&run(&app, &["query", "item", "--filter", "paid"]).await.failed(), &["single quotes"]);
    assert_says(&run(&app, &["query", "items"]).await.failed(), &["items", "item"]);
}

async fn a_backup_is_restored(kind: Kind) {
    let app = Deployment::builder(kind).start().await.app_with_models(models()).await;
    let kept = app.create("item", json!({"name": "kept"})).await;
    let path = file(&app, "backup", "");
    run(&app, &["backup", &path]).await.ok();
    app.create("item", json!({"name": "later"})).await;

    let whole = std::fs::read(&path).unwrap();
    let cut = file(&app, "cut", &whole[..whole.len() - 10]);
    assert_says(&run(&app, &["restore", "--replace", &cut]).await.failed(), &["not a whole backup"]);
    assert_says(&run(&app, &["restore", &path]).await.failed(), &["--replace"]);
    assert_eq!(stored(&app, "item").await.len(), 2);
    run(&app, &["restore", "--replace", &path]).await.ok();
    assert_eq!(app.query(json!({"model": "item"})).await, [kept]);
}
