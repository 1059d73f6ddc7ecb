//! The worked rules of `docs/access.md`, read from the page.

use nexxus_tests::*;

use super::{ending, set_claims};

scenarios!(private_notes, shared_documents, chat_rooms);

/// The app that the page defines under `heading`, with three users.
async fn worked(kind: Kind, heading: &str) -> (App, [Client; 3]) {
    let page = std::fs::read_to_string(repository().join("docs/access.md")).unwrap();
    let (_, section) = page.split_once(&format!("### {heading}\n")).expect("the page has this heading");
    let block = section.split("```").nth(1).and_then(|block| block.strip_prefix("json"));
    let mut definition: Value = serde_json::from_str(block.expect("a block of JSON follows")).unwrap();
    definition["id"] = json!(unique_name());
    let app = App::new(kind, definition).await;
    let users = [app.user("ana").await, app.user("ben").await, app.user("cyd").await];
    (app, users)
}

async fn edit(caller: &Client, path: &str, patches: Value) -> String {
    ending(caller, caller.request("PATCH", path).json(patches)).await
}

async fn delete(caller: &Client, path: &str) -> String {
    ending(caller, caller.request("DELETE", path)).await
}

async fn private_notes(kind: Kind) {
    let (app, [ana, ben, _]) = worked(kind, "Private notes").await;
    let bens = ben.connect().await.subscribe(json!({"model": "note"})).await;
    ana.put("note", "anas", json!({"text": "Dear diary"})).await;
    ben.put("note", "bens", json!({"text": "Buy milk"})).await;
    assert_eq!(bens.agrees().await, ["bens"]);

    assert_eq!(ben.get("note", "anas").await, None);
    assert_eq!(edit(&ben, "/model/note/anas", patch("append", "text", "!")).await, "not_found");
    assert_eq!(edit(&ana, "/model/note/anas", patch("append", "text", "!")).await, "applied");
    assert_eq!(delete(&ben, "/model/note/anas").await, "not_found");
    assert_eq!(delete(&ana, "/model/note/anas").await, "applied");
    let device = app.device().await;
    assert_eq!(
        ending(&device, device.request("POST", "/model/note").json(json!({"text": "Hi"}))).await,
        "forbidden"
    );
    assert!(!json!(bens.socket.frames()).to_string().contains("anas"));
}

async fn shared_documents(kind: Kind) {
    let (_app, [ana, ben, cyd]) = worked(kind, "Shared documents").await;
    let (path, write) = ("/model/document/plan", patch("append", "text", " more"));
    let cyds = cyd.connect().await.subscribe(json!({"model": "document"})).await;
    ana.put("document", "plan", json!({"text": "Draft", "editors": [ben.user_id()]})).await;
    assert_eq!(cyd.get("document", "plan").await, None);

    assert_eq!(edit(&ben, path, patch("append", "viewers", cyd.user_id())).await, "applied");
    assert_eq!(cyds.expect("model_entered").await["data"]["text"], "Draft");
    assert_eq!(edit(&cyd, path, write.clone()).await, "forbidden");
    assert_eq!(edit(&cyd, path, patch("append", "editors", cyd.user_id())).await, "forbidden");
    assert_eq!(edit(&ben, path, write).await, "applied");
    cyds.expect("model_updated").await;
    assert_eq!(edit(&ben, path, patch("pull", "editors", ben.user_id())).await, "forbidden");
    assert_eq!(delete(&ben, path).await, "forbidden");

    assert_eq!(edit(&ana, path, patch("pull", "viewers", cyd.user_id())).await, "applied");
    assert_eq!(cyds.expect("model_left").await["data"]["id"], "plan");
    assert_eq!(delete(&ana, path).await, "applied");
}

async fn chat_rooms(kind: Kind) {
    let (app, [ana, ben, cyd]) = worked(kind, "Chat rooms").await;
    set_claims(&app, &ana, json!({"rooms": ["lobby", "staff"]})).await;
    set_claims(&app, &ben, json!({"rooms": ["lobby"]})).await;
    let post = async |author: &Client, id: &str, room: &str| {
        ending(
            author,
            author.request("POST", "/model/message").json(json!({"id": id, "room": room, "text": "Hi"})),
        )
        .await
    };
    let bens = ben.connect().await.subscribe(json!({"model": "message"})).await;
    assert_eq!(post(&ana, "hello", "lobby").await, "applied");
    assert_eq!(post(&ana, "secret", "staff").await, "applied");
    assert_eq!(post(&ben, "reply", "lobby").await, "applied");
    assert_eq!(post(&ben, "intruder", "staff").await, "forbidden");
    assert_eq!(post(&cyd, "outsider", "lobby").await, "forbidden");
    assert_eq!(bens.agrees().await, ["hello", "reply"]);

    assert_eq!(edit(&ben, "/model/message/reply", patch("append", "text", "!")).await, "forbidden");
    assert_eq!(delete(&ben, "/model/message/hello").await, "forbidden");
    assert_eq!(delete(&ben, "/model/message/reply").await, "applied");
    set_claims(&app, &cyd, json!({"rooms": ["lobby"], "role": "moderator"})).await;
    assert_eq!(post(&ben, "spam", "lobby").await, "applied");
    assert_eq!(delete(&cyd, "/model/message/spam").await, "applied");

    set_claims(&app, &ben, json!({"rooms": ["staff"]})).await;
    bens.until("the other room", |held| held.keys().eq(["secret"])).await;
}
