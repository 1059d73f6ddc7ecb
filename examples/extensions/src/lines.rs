//! A transport.

use std::time::Duration;

use nexxus::serde_json::{self, Value, json};
use nexxus::tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use nexxus::tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use nexxus::tokio::net::{TcpListener, TcpStream};
use nexxus::tokio::time::timeout;
use nexxus::transport::{Gateway, Session, Transport};
use nexxus::{BoxError, async_trait, tokio, tracing};

const PATIENCE: Duration = Duration::from_secs(30);

/// Lines over TCP on this address, so that `nc` is a client.
///
/// The first line is a token. Each later one is a message of the WebSocket protocol, or an entry of `POST /write`.
/// Each line that comes back is a frame.
pub struct Lines(pub String);

#[async_trait]
impl Transport for Lines {
    fn name(&self) -> &'static str {
        "lines"
    }

    async fn serve(&self, gateway: Gateway) -> Result<(), BoxError> {
        let listener = TcpListener::bind(&self.0).await?;
        println!("lines on {}", listener.local_addr()?);
        loop {
            match listener.accept().await {
                Ok((stream, _)) => drop(tokio::spawn(converse(gateway.clone(), stream))),
                Err(error) => {
                    tracing::warn!(%error, "could not accept a client");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}

async fn converse(gateway: Gateway, stream: TcpStream) -> Result<(), BoxError> {
    stream.set_nodelay(true)?;
    let (reader, mut writer) = stream.into_split();
    let (mut reader, bytes_max) = (BufReader::new(reader), gateway.message_bytes_max());
    let token = timeout(PATIENCE, read_line(&mut reader, bytes_max)).await??;
    let error = match gateway.connect(token.trim(), None).await {
        Err(error) => json!({"event": "error", "data": error}),
        Ok(session) => tokio::select! {
            refusal = listen(&session, &mut reader, bytes_max) => refusal?,
            goodbye = speak(&session, &mut writer) => goodbye?,
        },
    };
    write_line(&mut writer, error.to_string().as_bytes()).await
}

/// Carries out the client's lines. A write that cannot be queued ends the connection, with this last frame.
async fn listen(
    session: &Session,
    reader: &mut BufReader<OwnedReadHalf>,
    bytes_max: usize,
) -> Result<Value, BoxError> {
    loop {
        let line = read_line(reader, bytes_max).await?;
        let Ok(write) = serde_json::from_str(&line) else {
            session.request(line.as_bytes()).await;
            continue;
        };
        let refusal = match session.write(vec![write]).await {
            Ok(receipts) => receipts.into_iter().find_map(|receipt| receipt.error.map(|error| *error)),
            Err(error) => Some(error),
        };
        if let Some(error) = refusal {
            return Ok(json!({"event": "error", "data": error}));
        }
    }
}

/// Sends frames until the server ends the session, and gives the frame that says why.
async fn speak(session: &Session, writer: &mut OwnedWriteHalf) -> Result<Value, BoxError> {
    loop {
        match session.next().await {
            Ok(frame) => write_line(writer, frame.payload()).await?,
            Err(closed) => {
                return Ok(
                    json!({"event": "closed", "data": {"code": closed.code, "reason": closed.reason}}),
                );
            }
        }
    }
}

async fn read_line(reader: &mut BufReader<OwnedReadHalf>, bytes_max: usize) -> Result<String, BoxError> {
    let mut line = String::new();
    reader.take(bytes_max as u64).read_line(&mut line).await?;
    if line.ends_with('\n') { Ok(line) } else { Err("the line is too long, or the client has left".into()) }
}

async fn write_line(writer: &mut OwnedWriteHalf, line: &[u8]) -> Result<(), BoxError> {
    Ok(timeout(PATIENCE, writer.write_all(&[line, b"\n"].concat())).await??)
}
