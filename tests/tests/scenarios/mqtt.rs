//! MQTT, as the Mosquitto clients and the npm `mqtt` package speak it.

use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use nexxus_tests::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

scenarios!(managed: devices_subscribe_and_write);
scenarios!(on [embedded]: what_is_not_supported_is_refused, a_connection_follows_its_session_and_app);

/// The protocol levels of 3.1.1 and 5.
const VERSIONS: [u8; 2] = [4, 5];

struct Site {
    app: App,
    node: Node,
    address: String,
}

fn definition() -> Value {
    let fields = json!({"title": {"type": "string"}, "points": {"type": "integer", "filterable": true}});
    json!({"models": {"task": {"fields": fields}}})
}

impl Site {
    async fn start(kind: Kind) -> Self {
        let builder = Deployment::builder(kind).set("mqtt-port", 0).set("max-message-bytes", 20_000);
        let deployment = builder.start().await;
        let node = match kind {
            Kind::Embedded => deployment.node(Role::Serve),
            _ => deployment.add(Role::Mqtt).await,
        };
        Self { app: deployment.app(definition()).await, address: node.prints("mqtt://").await, node }
    }

    fn mosquitto(&self, program: &str, version: u8, caller: &Client, arguments: &[&str]) -> Command {
        let (host, port) = self.address.split_once(':').unwrap();
        let mut command = Process::command(program);
        command.args(["-h", host, "-p", port, "-V", if version == 5 { "5" } else { "311" }]);
        command.args(["-u", "anyone", "-P", caller.token()]).args(arguments);
        command
    }

    fn device(&self, version: u8, caller: &Client, steps: Value) -> Device {
        self.device_with(json!({"protocolVersion": version, "password": caller.token()}), steps)
    }

    fn device_with(&self, mut options: Value, steps: Value) -> Device {
        options["username"] = json!(self.app.id);
        let mut command = Process::command("node");
        command.arg(repository().join("tests/node/device.mjs")).arg(format!("mqtt://{}", self.address));
        command.args([options.to_string(), steps.to_string()]);
        Device(Process::start("the device", command))
    }
}

struct Device(Process);

impl Device {
    fn received(&self, kind: &str) -> Vec<Value> {
        let stdout = self.0.stdout();
        stdout
            .lines()
            .filter_map(|line| line.parse::<Value>().ok())
            .filter(|packet| packet["cmd"] == kind)
            .collect()
    }

    async fn packets(&self, kind: &str, count: usize) -> Vec<Value> {
        until(&format!("{count} of {kind}"), async || self.received(kind).len() >= count).await;
        self.received(kind)
    }

    async fn code(&self, kind: &str) -> Value {
        let packet = self.packets(kind, 1).await.remove(0);
        packet.get("reasonCode").unwrap_or(&packet["returnCode"]).clone()
    }

    async fn frames(&self, topic: &str, count: usize) -> Vec<Value> {
        eventually(&format!("{count} frames on {topic}"), async || {
            let on_topic = self.received("publish").into_iter().filter(|packet| packet["topic"] == topic);
            Some(on_topic.map(|packet| packet["payload"].clone()).collect::<Vec<_>>())
                .filter(|all| all.len() >= count)
        })
        .await
    }
}

fn topic_of(query: &Value) -> String {
    format!("query/{}", URL_SAFE_NO_PAD.encode(query.to_string()))
}

fn publish(write: Value) -> Value {
    json!(["publish", "write", write.to_string(), 1])
}

fn create(id: &str) -> Value {
    json!({"action": "create", "model": "task", "id": id, "data": {"points": 0}})
}

async fn devices_subscribe_and_write(kind: Kind) {
    let site = Site::start(kind).await;
    for version in VERSIONS {
        mosquitto_publishes_and_subscribes(&site, version).await;
        topics_get_the_frames_of_a_socket(&site, version).await;
    }
    acknowledged_writes_outlive_the_node(&site).await;
}

async fn mosquitto_publishes_and_subscribes(site: &Site, version: u8) {
    let (ana, id) = (site.app.user(&format!("ana{version}")).await, format!("m{version}"));
    let subscriber =
        site.mosquitto("mosquitto_sub", version, &ana, &["-t", "model/task", "-q", "1", "-C", "2"]);
    let subscriber = Process::start("mosquitto_sub", subscriber);
    subscriber.prints("snapshot").await;
    let write = create(&id).to_string();
    let publisher = site.mosquitto("mosquitto_pub", version, &ana, &["-t", "write", "-q", "1", "-m", &write]);
    Process::start("mosquitto_pub", publisher).output().await.ok();

    let output = subscriber.output().await.ok();
    let frames: Vec<Value> = output.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(frames[0]["data"]["items"], json!([]), "another user's task was shown");
    assert_eq!(frames[1]["event"], "model_created");
    assert_eq!(frames[1]["data"], ana.get("task", &id).await.unwrap());
    assert_eq!(frames[1]["data"]["userId"], ana.user_id());
}

async fn topics_get_the_frames_of_a_socket(site: &Site, version: u8) {
    let (ben, id) = (site.app.user(&format!("ben{version}")).await, format!("n{version}"));
    let (all, large) = (json!({"model": "task"}), json!({"model": "task", "filter": {"points": {"gte": 5}}}));
    let topics = [
        ("model/task".to_owned(), all.clone(), 3),
        (format!("model/task/{id}"), json!({"model": "task", "modelId": id}), 3),
        (topic_of(&large), large, 2),
    ];
    // A second spelling of a query leaves the first subscribed.
    let mut steps = vec![json!(["subscribe", topic_of(&all)])];
    steps.extend(topics.iter().map(|(topic, ..)| json!(["subscribe", topic])));
    steps.push(json!(["unsubscribe", topic_of(&all)]));
    let device = site.device(version, &ben, json!(steps));
    device.packets("unsuback", 1).await;
    let (socket, mut subscriptions) = (ben.connect().await, Vec::new());
    for (topic, query, _) in &topics {
        device.frames(topic, 1).await;
        subscriptions.push(socket.subscribe(query.clone()).await);
    }

    site.app.create("task", json!({"title": "Not his", "points": 9})).await;
    ben.create("task", json!({"id": id, "title": "Café ☕".repeat(30_000)})).await;
    ben.patch("task", &id, patch("incr", "points", 5)).await;
    ben.delete("task", &id).await;
    for ((topic, _, count), subscription) in topics.iter().zip(subscriptions) {
        // The second spelling brings a snapshot of its own.
        let is_snapshot = |frame: &&Value| frame["event"] == "snapshot";
        let snapshots = device.frames(topic, 1).await.iter().take_while(is_snapshot).count();
        let frames = device.frames(topic, snapshots + count).await;
        assert!(snapshots > 0 && frames.len() == snapshots + count, "{topic}");
        for frame in &frames[snapshots..] {
            assert!(*frame == subscription.next().await, "{topic}: {}", frame["event"]);
        }
    }
    assert!(device.frames(&topic_of(&all), 0).await.iter().all(|frame| frame["event"] == "snapshot"));
}

async fn acknowledged_writes_outlive_the_node(site: &Site) {
    let cy = site.app.user("cy").await;
    let append = |at: u32| {
        let patches = patch("append", "title", format!("{at} "));
        publish(
            json!({"action": "patch", "model": "task", "id": "log", "patches": patches, "key": at.to_string()}),
        )
    };
    let appends = (0..100).chain([7]).map(append);
    let device = site.device(5, &cy, [publish(create("log"))].into_iter().chain(appends).collect());
    let acknowledgements = device.packets("puback", 102).await;
    site.node.kill().await;
    assert!(acknowledgements.iter().all(|packet| packet["reasonCode"] == 0));

    cy.deployment().add(site.node.role).await;
    let title: String = (0..100).map(|at| format!("{at} ")).collect();
    let path = format!("/write/{}", text(&acknowledgements[100]["properties"]["userProperties"]["writeId"]));
    until("the last write", async || cy.request("GET", &path).await.body["version"] == 101).await;
    assert_eq!(cy.get("task", "log").await.unwrap()["title"], title);
}

async fn what_is_not_supported_is_refused(kind: Kind) {
    let site = Site::start(kind).await;
    let ana = site.app.user("ana").await;
    for (version, wrong_token, will) in [(4, 4, 5), (5, 134, 135)] {
        assert_eq!(
            site.device(version, &ana.with_token("wrong"), json!([])).code("connack").await,
            wrong_token
        );
        let testament = json!({"topic": "write", "payload": "{}"});
        let options = json!({"protocolVersion": version, "password": ana.token(), "will": testament});
        assert_eq!(site.device_with(options, json!([])).code("connack").await, will);
        wrong_topics_and_writes_are_refused(&site, version).await;
    }

    let astray = site.device(5, &ana, json!([["publish", "model/task", "{}", 1]]));
    assert_eq!(astray.code("disconnect").await, 144);
    // A frame that the client cannot take is not left out.
    ana.create("task", json!({"title": "x".repeat(2000)})).await;
    let small =
        json!({"protocolVersion": 5, "password": ana.token(), "properties": {"maximumPacketSize": 1000}});
    assert_eq!(site.device_with(small, json!([["subscribe", "model/task"]])).code("disconnect").await, 149);

    // These are the bytes of MQTT 5: a CONNECT with a keep-alive of one second, and what follows it.
    let length = u16::try_from(ana.token().len()).unwrap().to_be_bytes();
    let body = [b"\0\x04MQTT\x05\x42\0\x01\0\0\0", &length[..], ana.token().as_bytes()].concat();
    let connect = [&[0x10, body.len() as u8 | 0x80, (body.len() >> 7) as u8], &body[..]].concat();
    let (silence, oversized, qos_2) = (&b""[..], b"\x30\xff\xff\x7f", b"\x34\x0a\0\x05write\0\x01\0");
    for (rest, code) in [(silence, 141), (oversized, 149), (qos_2, 155), (b"\0\0", 131)] {
        let answer = exchange(&site, &[&connect[..], rest].concat()).await;
        let goodbye = &answer[2 + usize::from(answer[1])..];
        assert_eq!((goodbye[0], goodbye[2]), (0xe0, code));
    }
    assert_eq!(exchange(&site, b"GET / HTTP/1.1\r\n\r\n").await, b"");
    assert_eq!(exchange(&site, b"\x10\x0c\0\x04MQTT\x06\x02\0\0\0\0").await, b"\x20\x02\0\x01");
}

/// All that the server sends before it closes the connection.
async fn exchange(site: &Site, bytes: &[u8]) -> Vec<u8> {
    let (mut stream, mut answer) = (tokio::net::TcpStream::connect(&site.address).await.unwrap(), Vec::new());
    stream.write_all(bytes).await.unwrap();
    soon("the server to close", stream.read_to_end(&mut answer)).await.unwrap();
    answer
}

async fn wrong_topics_and_writes_are_refused(site: &Site, version: u8) {
    let unknown_field = topic_of(&json!({"model": "task", "filter": {"colour\u{0}": 1}}));
    let topics = ["#", "model/+", "model/nothing", "model/task/a/b", "query/!", "write", &unknown_field];
    let mut steps: Vec<_> =
        ["events"].iter().chain(&topics).map(|topic| json!(["subscribe", topic])).collect();
    let id = format!("kept{version}");
    steps.push(json!(["publish", "write", "[]", 0]));
    steps.push(publish(create(&id)));
    steps.push(publish(json!({"action": "create", "model": "task", "data": {"points": "many"}})));
    // The admin key, whose app is the user name.
    let device = site.device(version, &site.app, json!(steps));

    let frames = device.frames("events", topics.len() + 2).await;
    let granted: Vec<_> =
        device.received("suback").iter().map(|packet| packet["granted"][0].clone()).collect();
    assert_eq!(
        (&granted[0], &granted[1..]),
        (&json!(0), &vec![json!(if version == 5 { 143 } else { 128 }); 7][..])
    );
    for (frame, topic) in frames.iter().zip(topics) {
        assert_eq!((text(&frame["event"]), text(&frame["ref"])), ("error", topic));
    }
    assert_eq!(frames[7]["data"]["error"]["code"], "invalid_request");
    assert_eq!(
        (text(&frames[8]["event"]), text(&frames[8]["data"]["error"]["field"])),
        ("write_rejected", "points")
    );
    if version == 5 {
        let refusal = &device.packets("puback", 2).await[1];
        assert_eq!(refusal["reasonCode"], 153);
        assert!(text(&refusal["properties"]["reasonString"]).contains("points"));
    } else {
        device.packets("closed", 1).await;
        assert_eq!(device.received("puback").len(), 1);
    }
    until("the good write", async || site.app.get("task", &id).await.is_some()).await;
}

async fn a_connection_follows_its_session_and_app(kind: Kind) {
    let site = Site::start(kind).await;
    let (ana, ben) = (site.app.user("ana").await, site.app.user("ben").await);
    ben.create("task", json!({"id": "his"})).await;
    let steal = publish(json!({"action": "delete", "model": "task", "id": "his"}));
    let hers = site.device(5, &ana, json!([["subscribe", "events"], steal]));
    assert_eq!(hers.frames("events", 1).await[0]["data"]["error"]["code"], "not_found");
    ana.request("POST", "/user/logout").await.expect(204);
    assert_eq!(hers.code("disconnect").await, 135);

    let his = site.device(5, &ben, json!([["subscribe", "model/task"]]));
    assert_eq!(ids(list(&his.frames("model/task", 1).await[0]["data"]["items"])), ["his"]);
    site.app.define(json!({"models": {}})).await.ok();
    assert_eq!(his.frames("model/task", 2).await[1]["event"], "error");
    site.node.terminate().await;
    assert_eq!(his.code("disconnect").await, 139);
}
