//! One MQTT client's bytes, in both directions.

use std::io::{self, ErrorKind};
use std::time::Duration;

use bytes::BytesMut;
use rmqtt_codec::error::EncodeError;
use rmqtt_codec::v5::{DisconnectReasonCode, ToReasonCode};
use rmqtt_codec::version::VersionCodec;
use rmqtt_codec::{MqttCodec, MqttPacket};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::codec::{Decoder, Encoder};

const READ_BYTES: usize = 16 << 10;
/// A peer that takes no byte for this long is gone.
const STALL_MAX: Duration = Duration::from_secs(60);
/// Closing with unread bytes would reset the connection, and the peer might never see the last packets.
const LINGER: Duration = Duration::from_secs(5);

/// Why a connection ends.
pub(super) enum End {
    /// The server ends it. MQTT 5 can tell the client why.
    Told(DisconnectReasonCode, String),
    /// The client has left.
    Gone,
}

impl End {
    pub fn told(code: DisconnectReasonCode, reason: impl ToString) -> Self {
        Self::Told(code, reason.to_string())
    }
}

impl From<io::Error> for End {
    fn from(_: io::Error) -> Self {
        Self::Gone
    }
}

pub(super) struct Wire {
    stream: TcpStream,
    pub codec: MqttCodec,
    input: BytesMut,
    output: BytesMut,
    /// How long the client may send nothing; `None` for ever.
    pub silence_max: Option<Duration>,
    heard_at: Instant,
}

impl Wire {
    pub fn new(stream: TcpStream) -> Self {
        Self {
            stream,
            codec: MqttCodec::Version(VersionCodec),
            input: BytesMut::new(),
            output: BytesMut::new(),
            silence_max: None,
            heard_at: Instant::now(),
        }
    }

    /// The next packet. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<MqttPacket, End> {
        loop {
            if let Some(packet) = self.next_if_here()? {
                return Ok(packet);
            }
            let silent = |_| End::told(DisconnectReasonCode::KeepAliveTimeout, "the client has been silent");
            match self.silence_max {
                Some(most) => {
                    timeout_at(self.heard_at + most, self.stream.readable()).await.map_err(silent)??
                }
                None => self.stream.readable().await?,
            }
            self.input.reserve(READ_BYTES);
            match self.stream.try_read_buf(&mut self.input) {
                Ok(0) => return Err(End::Gone),
                Ok(_) => self.heard_at = Instant::now(),
                // An idle connection holds no buffer.
                Err(error) if error.kind() == ErrorKind::WouldBlock && self.input.is_empty() => {
                    self.input = BytesMut::new();
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// The next packet, if all of it has been read.
    pub fn next_if_here(&mut self) -> Result<Option<MqttPacket>, End> {
        let decoded = self.codec.decode(&mut self.input);
        Ok(decoded.map_err(|error| End::told(error.to_reason_code(), error))?.map(|(packet, _)| packet))
    }

    /// Adds a packet to what [`Wire::flush`] sends.
    pub fn put(&mut self, packet: MqttPacket) -> Result<(), End> {
        // MQTT would have a packet that is too large left out, which would leave a view wrong.
        self.codec
            .encode(packet, &mut self.output)
            .map_err(|error: EncodeError| End::told(error.to_reason_code(), error))
    }

    pub async fn flush(&mut self) -> Result<(), End> {
        let mut output = std::mem::take(&mut self.output);
        while !output.is_empty() {
            timeout(STALL_MAX, self.stream.write_buf(&mut output)).await.map_err(|_| End::Gone)??;
        }
        Ok(())
    }

    /// Gives the peer a moment to read what was flushed.
    pub async fn close(mut self) {
        if self.stream.shutdown().await.is_ok() {
            _ = timeout(LINGER, tokio::io::copy(&mut self.stream, &mut tokio::io::sink())).await;
        }
    }
}
