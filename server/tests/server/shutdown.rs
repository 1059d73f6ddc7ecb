//! A signal ends a server without losing or cutting short what it has begun.

use nexxus_tests::{Process, Signal, json, soon, text, until};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::support::{Site, TASKS, assert_has, push_a_task};

const BODY: &str = r#"{"title": "The last one"}"#;

#[tokio::test]
async fn connections_are_told_to_come_back_and_the_exit_is_clean() {
    let site = Site::new().await;
    for signal in [Signal::TERM, Signal::INT] {
        let (server, admin) = site.serve_tasks(&[]).await;
        let tasks = push_a_task(&admin).await;
        server.signal(signal);
        assert_eq!(tasks.socket.closed().await, 1012);
        server.output().await.ok();
    }
}

/// Starts a server, sends it a write without the body, and signals it. Returns once its port has closed.
async fn signal_during_a_write(site: &Site) -> (Process, BufReader<TcpStream>) {
    let (server, url) = site.serve(&["--app", TASKS], &[]).await;
    let address = url.trim_start_matches("http://");
    let mut stream = BufReader::new(TcpStream::connect(address).await.unwrap());
    let head = format!(
        "POST /model/task?wait=true HTTP/1.1\r\nhost: localhost\r\nnxx-app-id: tasks\r\n\
         content-length: {}\r\nexpect: 100-continue\r\n\r\n",
        BODY.len()
    );
    stream.write_all(head.as_bytes()).await.unwrap();
    let mut status = String::new();
    soon("the server to ask for the body", stream.read_line(&mut status)).await.unwrap();
    assert_has(&status, "100 Continue");
    server.signal(Signal::TERM);
    until("the port to close", async || TcpStream::connect(address).await.is_err()).await;
    (server, stream)
}

#[tokio::test]
async fn a_request_under_way_is_answered_after_the_port_has_closed() {
    let site = Site::new().await;
    let (server, mut stream) = signal_during_a_write(&site).await;
    stream.write_all(BODY.as_bytes()).await.unwrap();
    let mut answer = String::new();
    soon("the answer", stream.read_to_string(&mut answer)).await.unwrap();
    assert_has(&answer, r#""status":"applied""#);
    server.output().await.ok();
}

#[tokio::test]
async fn a_second_signal_ends_the_wait() {
    let site = Site::new().await;
    let (server, _stalled) = signal_during_a_write(&site).await;
    server.signal(Signal::TERM);
    assert_has(&server.output().await.failed(), "stopped at once by a second signal");
}

#[tokio::test]
async fn every_write_accepted_around_a_signal_is_there_after_a_restart() {
    let site = Site::new().await;
    let (server, admin) = site.serve_tasks(&[]).await;
    let write_until_refused = async |signals: bool| {
        let mut receipts = Vec::new();
        while let Ok(reply) =
            admin.request("POST", "/model/task").json(json!({"title": "a"})).try_send().await
        {
            receipts.push(reply.expect(202));
            if signals && receipts.len() == 20 {
                server.signal(Signal::TERM);
            }
        }
        receipts
    };
    let accepted =
        futures_util::future::join_all([true, false, false, false].map(&write_until_refused)).await;
    server.output().await.ok();

    let (_server, admin) = site.serve_tasks(&[]).await;
    assert!(accepted[0].len() >= 20);
    for receipt in accepted.concat() {
        until("an accepted write", async || admin.get("task", text(&receipt["id"])).await.is_some()).await;
    }
}
