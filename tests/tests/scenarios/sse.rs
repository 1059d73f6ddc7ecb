//! Server-sent events: the same frames as on a socket, with a stock client, and behind a proxy.

use std::time::Duration;

use nexxus_tests::*;

use crate::convergence::{all_agree, churn};
use crate::tasks::{self, matching};

scenarios!(
    streams_equal_their_queries,
    a_stream_takes_subscriptions_over_rest,
    a_stock_client_reads_every_event
);
scenarios!(on [embedded]: nginx_neither_buffers_nor_times_out_a_stream);

/// The npm package `eventsource`, in a process of its own.
struct StockClient {
    process: Process,
    taken: usize,
}

impl StockClient {
    fn open(url: &str) -> Self {
        let mut command = Process::command("node");
        command.arg(repository().join("tests/node/listen.mjs")).arg(url);
        Self { process: Process::start("eventsource", command), taken: 0 }
    }

    async fn next(&mut self) -> Value {
        let line = eventually("an event", async || {
            let (status, printed) = (self.process.status(), self.process.stdout());
            let line = printed.split_inclusive('\n').nth(self.taken).filter(|line| line.ends_with('\n'));
            assert!(line.is_some() || status.is_none(), "the stream ended");
            line.map(str::to_owned)
        });
        let event = serde_json::from_str(&line.await).expect("a JSON line");
        self.taken += 1;
        event
    }

    async fn expect(&mut self, name: &str) -> Value {
        let mut event = self.next().await;
        assert_eq!(event["name"], name, "{event}");
        event["frame"].take()
    }

    async fn expect_opening(&mut self) {
        self.expect("connected").await;
        assert_eq!(self.expect("subscribed").await["ref"], 0);
        while self.expect("snapshot").await["data"]["done"] == false {}
    }
}

async fn streams_equal_their_queries(kind: Kind) {
    let (app, mut rng) = (tasks::app(kind).await, seeded(5));
    churn(&app, &mut rng).await;
    let queries = [tasks::all(), matching(tasks::random_filter(&mut rng, 1)), tasks::random_window(&mut rng)];
    let device = app.device().await;
    let (_, (_stream, views)) = tokio::join!(churn(&app, &mut rng), Socket::listen(&device, &queries));
    churn(&app, &mut rng).await;
    all_agree(&views).await;
}

async fn a_stream_takes_subscriptions_over_rest(kind: Kind) {
    let app = tasks::app(kind).await;
    let device = app.device().await;
    let (stream, _) = Socket::listen(&device, &[]).await;
    let answer = device.request("POST", "/subscription").json(tasks::all()).await.ok();
    let view = stream.follow(text(&answer["channel"]), tasks::all());
    view.snapshot().await;
    app.put("task", "a", json!({})).await;
    assert_eq!(view.agrees().await, ["a"]);
}

async fn a_stock_client_reads_every_event(kind: Kind) {
    let app = tasks::app(kind).await;
    let query = matching(json!({"status": "todo"}));
    let mut client = StockClient::open(&app.stream_url("/sse", std::slice::from_ref(&query)));
    client.expect_opening().await;
    let over_socket = app.connect().await.subscribe(query).await;
    for (write, event) in [
        (tasks::put("a", json!({"title": "one\n\nevent: closed\r\ndata: \u{2028}é"})), "model_created"),
        (tasks::change("a", patch("incr", "points", 1)), "model_updated"),
        (tasks::change("a", patch("replace", "status", "done")), "model_left"),
        (tasks::change("a", patch("replace", "status", "todo")), "model_entered"),
        (tasks::delete("a"), "model_deleted"),
    ] {
        app.write([write]).await;
        assert_eq!(client.expect(event).await, over_socket.expect(event).await);
    }

    let mut refused = StockClient::open(&app.stream_url("/sse", &[matching(json!({"colour": "red"}))]));
    refused.expect("connected").await;
    let failure = refused.expect("failure").await;
    assert_eq!((&failure["ref"], &failure["data"]["code"]), (&json!(0), &json!("invalid_filter")));
}

/// Half as long again as the 25 seconds between heartbeats.
const PROXY_READ_TIMEOUT: Duration = Duration::from_secs(38);

/// An nginx that keeps its default buffering. `/ws` has the three lines that any WebSocket needs.
async fn start_nginx(deployment: &Deployment) -> (Process, String) {
    // Bound and not listening, this keeps the port from others and lets nginx have it.
    let reserved = tokio::net::TcpSocket::new_v4().expect("a socket");
    reserved
        .set_reuseaddr(true)
        .and_then(|()| reserved.bind(([127, 0, 0, 1], 0).into()))
        .expect("a free port");
    let port = reserved.local_addr().expect("it is bound").port();
    let (folder, upstream) = (deployment.folder(), deployment.url(Role::WebSocket));
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};"));
    let configuration = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}
         http {{
             access_log off; {temporary}
             proxy_read_timeout {timeout}s;
             server {{
                 listen 127.0.0.1:{port};
                 location / {{ proxy_pass {upstream}; }}
                 location /ws {{
                     proxy_pass {upstream};
                     proxy_http_version 1.1;
                     proxy_set_header Upgrade $http_upgrade;
                     proxy_set_header Connection upgrade;
                 }}
             }}
         }}",
        temporary = temporary.concat(),
        timeout = PROXY_READ_TIMEOUT.as_secs(),
    );
    std::fs::write(folder.join("nginx.conf"), configuration).expect("the folder is writable");
    let mut command = Process::command("nginx");
    command.env("PATH", std::env::var("PATH").unwrap_or_default() + ":/usr/sbin");
    command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder);
    let (nginx, url) = (Process::start("nginx", command), format!("http://127.0.0.1:{port}"));
    let behind = deployment.admin().at(&url);
    until("nginx to listen", async || {
        assert!(nginx.status().is_none(), "nginx ended");
        behind.request("GET", "/healthz").try_send().await.is_ok()
    })
    .await;
    (nginx, url)
}

async fn nginx_neither_buffers_nor_times_out_a_stream(kind: Kind) {
    let deployment = Deployment::builder(kind).start().await;
    let app = deployment.app_with_models(tasks::models()).await;
    let (_nginx, url) = start_nginx(&deployment).await;
    let mut client = StockClient::open(&app.at(&url).stream_url("/sse", &[tasks::all()]));
    client.expect_opening().await;
    let over_socket = app.at(&url).connect().await.subscribe(tasks::all()).await;

    for idle in [Duration::ZERO, PROXY_READ_TIMEOUT + Duration::from_secs(2)] {
        // Staying idle is the plot here.
        tokio::time::sleep(idle).await;
        let task = app.create("task", json!({})).await;
        assert_eq!(client.expect("model_created").await["data"], task);
        assert_eq!(over_socket.expect("model_created").await["data"], task);
    }
    deployment.node(Role::Serve).terminate().await;
    assert_eq!(client.expect("closed").await["data"]["code"], 1012);
}
