//! `nexxus healthcheck` asks a node on this machine whether it is ready, so that an image needs no curl.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http_body_util::{BodyExt, Limited};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::settings::Settings;

/// Longer than a node waits for its services, so that the answer can name the one that hangs.
const TIMEOUT: Duration = Duration::from_secs(5);
const ANSWER_BYTES_MAX: usize = 64 << 10;

/// Gives the answer of `/readyz` if it is a success.
pub(crate) async fn ask(settings: &Settings) -> Result<String> {
    let host = match settings.host.trim_matches(['[', ']']) {
        "0.0.0.0" => "127.0.0.1",
        "::" => "::1",
        host => host,
    };
    let ask = async {
        let stream = TcpStream::connect((host, settings.port)).await?;
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let request = hyper::Request::get("/readyz").header("host", "localhost").body(String::new())?;
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = Limited::new(body, ANSWER_BYTES_MAX).collect().await.map_err(anyhow::Error::from_boxed)?;
        let answer = String::from_utf8_lossy(&body.to_bytes()).into_owned();
        ensure!(head.status.is_success(), "{answer}");
        Ok(answer)
    };
    let answer = tokio::time::timeout(TIMEOUT, ask).await.context("no answer in time");
    answer.flatten().with_context(|| format!("the node at {host}:{} is not ready", settings.port))
}
