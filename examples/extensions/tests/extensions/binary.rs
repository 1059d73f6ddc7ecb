//! The example binary, with all the examples in it, seen from outside.

use nexxus::tokio;
use nexxus::tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use nexxus::tokio::net::TcpStream;
use nexxus_tests::*;

use crate::site::APP;

struct Talk(BufReader<TcpStream>);

impl Talk {
    async fn open(address: &str, token: &str) -> Self {
        let mut talk = Self(BufReader::new(TcpStream::connect(address).await.unwrap()));
        talk.say(token).await;
        talk
    }

    async fn say(&mut self, line: impl std::fmt::Display) {
        self.0.write_all(format!("{line}\n").as_bytes()).await.unwrap();
    }

    async fn expect(&mut self, event: &str) -> Value {
        let mut line = String::new();
        soon(event, self.0.read_line(&mut line)).await.unwrap();
        let frame: Value = line.parse().unwrap();
        assert_eq!(frame["event"], event, "{frame}");
        frame["data"].clone()
    }
}

fn start(deployment: &Deployment, lines_address: &str) -> Process {
    let mut command = Process::command(env!("CARGO_BIN_EXE_extended-nexxus"));
    command.args(["serve", "--port", "0", "--app", APP]).current_dir(deployment.folder());
    command.env("LINES_ADDRESS", lines_address);
    Process::start("extended-nexxus", command)
}

#[tokio::test]
async fn the_examples_work_together() {
    let deployment = Deployment::builder(Kind::Embedded).roles(&[]).start().await;
    let folder = deployment.folder();
    std::fs::create_dir(folder.join("settings.d")).unwrap();
    std::fs::write(folder.join("settings.d/admin-key"), deployment.setting("admin-key") + "\n").unwrap();
    let server = start(&deployment, "127.0.0.1:0");
    let admin = deployment.admin().at(&server.prints("listening on ").await).in_app("team");
    let address = server.prints("lines on ").await;

    assert_eq!(Talk::open(&address, "wrong").await.expect("error").await["code"], "unauthorized");
    let key = admin.request("POST", "/admin/app/team/key").json(json!({"name": "lines"})).await.ok();
    let mut talk = Talk::open(&address, text(&key["key"])).await;
    talk.expect("connected").await;
    talk.say(json!({"event": "subscribe", "data": {"model": "task", "filter": {"slug": "buy-milk"}}})).await;
    talk.expect("subscribed").await;
    talk.expect("snapshot").await;
    talk.say(json!({"action": "create", "model": "task", "id": "a", "data": {"title": "Buy milk!"}})).await;
    assert_eq!(talk.expect("model_created").await, admin.get("task", "a").await.unwrap());

    for wrong in [patch("replace", "title", " ?! "), patch("append", "title", "s")] {
        admin.request("PATCH", "/model/task/a").json(wrong).wait().await.refused(400, "invalid_object");
    }
    assert_eq!(admin.patch("task", "a", patch("replace", "title", "Buy tea")).await["slug"], "buy-tea");
    assert_eq!(talk.expect("model_left").await["version"], 2);

    for (field, value) in [("assignee", "ana"), ("title", "Buy more tea"), ("assignee", "ben")] {
        admin.patch("task", "a", patch("replace", field, value)).await;
    }
    let log = eventually("two assignments", async || {
        std::fs::read_to_string(folder.join("assignments.log")).ok().filter(|log| log.contains("ben\""))
    });
    let assignees: Vec<_> =
        log.await.lines().map(|line| line.parse::<Value>().unwrap()["to"].clone()).collect();
    assert_eq!(assignees, ["ana", "ben"]);
    assert!(!folder.join("nexxus-data/database.sqlite").exists());

    let elsewhere = Deployment::builder(Kind::Embedded).roles(&[]).start().await;
    let refusal = start(&elsewhere, &address).output().await.failed();
    assert!(refusal.contains("the transport `lines` failed"), "{refusal}");
    server.terminate().await;
    assert_eq!(talk.expect("closed").await["code"], 1012);
}
