//! The packets that this transport takes and sends, alike for MQTT 3.1.1 and 5.

use std::num::{NonZeroU16, NonZeroU32};
use std::time::Duration;

use bytes::Bytes;
use nexxus_backend::random;
use nexxus_core::{Code, Error, Receipt};
use rmqtt_codec::types::{Publish, QoS};
use rmqtt_codec::v5::DisconnectReasonCode as Reason;
use rmqtt_codec::version::ProtocolVersion;
use rmqtt_codec::{MqttCodec, MqttPacket, v3, v5};

use super::wire::{End, Wire};

const WRITE_TOPIC: &str = "write";
/// Room for the longest token. Nobody gets more before they have shown one.
const CONNECT_BYTES_MAX: u32 = 16 << 10;
/// For an MQTT 5 client that asks for none.
const KEEP_ALIVE_SECONDS: u16 = 60;

/// What a client says in CONNECT.
pub(super) struct Hello {
    pub username: Option<String>,
    pub password: Option<Bytes>,
    /// What it asks for that this transport lacks.
    pub unsupported: Option<&'static str>,
    keep_alive_seconds: u16,
    has_client_id: bool,
    packet_bytes_max: Option<NonZeroU32>,
}

/// A publish to `write`. It has an id if it wants an acknowledgement.
pub(super) struct Entry {
    pub id: Option<NonZeroU16>,
    pub payload: Bytes,
}

pub(super) enum Request {
    Write(Entry),
    Subscribe(NonZeroU16, Vec<String>),
    Unsubscribe(NonZeroU16, Vec<String>),
    Ping,
}

impl Request {
    pub fn read(packet: MqttPacket) -> Result<Self, End> {
        fn texts(topics: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
            topics.into_iter().map(|topic| topic.to_string()).collect()
        }
        use MqttPacket::{V3, V5};
        Ok(match packet {
            V5(v5::Packet::Publish(publish)) if publish.retain => {
                return Err(End::told(Reason::RetainNotSupported, "nothing is retained"));
            }
            V3(v3::Packet::Publish(publish)) | V5(v5::Packet::Publish(publish)) => {
                if publish.qos == QoS::ExactlyOnce {
                    return Err(End::told(Reason::QosNotSupported, "use QoS 1, and a `key` in the write"));
                }
                if &*publish.topic != WRITE_TOPIC {
                    return Err(End::told(
                        Reason::TopicNameInvalid,
                        "the only topic to publish to is `write`",
                    ));
                }
                Self::Write(Entry { id: publish.packet_id, payload: publish.payload })
            }
            V3(v3::Packet::Subscribe { packet_id, topic_filters }) => {
                Self::Subscribe(packet_id, texts(topic_filters.into_iter().map(|(topic, _)| topic)))
            }
            V5(v5::Packet::Subscribe(v5::Subscribe { id: Some(_), .. })) => {
                let reason = "subscriptions have no identifiers";
                return Err(End::told(Reason::SubscriptionIdentifiersNotSupported, reason));
            }
            V5(v5::Packet::Subscribe(v5::Subscribe { packet_id, topic_filters, .. })) => {
                Self::Subscribe(packet_id, texts(topic_filters.into_iter().map(|(topic, _)| topic)))
            }
            V3(v3::Packet::Unsubscribe { packet_id, topic_filters })
            | V5(v5::Packet::Unsubscribe(v5::Unsubscribe { packet_id, topic_filters, .. })) => {
                Self::Unsubscribe(packet_id, texts(topic_filters))
            }
            V3(v3::Packet::PingRequest) | V5(v5::Packet::PingRequest) => Self::Ping,
            V3(v3::Packet::Disconnect) | V5(v5::Packet::Disconnect(_)) => return Err(End::Gone),
            _ => return Err(End::told(Reason::ProtocolError, "this packet is not expected")),
        })
    }
}

impl Wire {
    pub fn is_v5(&self) -> bool {
        matches!(self.codec, MqttCodec::V5(_))
    }

    /// Learns the client's version, and reads its CONNECT.
    pub async fn hello(&mut self) -> Result<Hello, End> {
        let version = self.next().await;
        self.codec = match version {
            Ok(MqttPacket::Version(ProtocolVersion::MQTT5)) => {
                MqttCodec::V5(v5::Codec::new(CONNECT_BYTES_MAX, 0))
            }
            _ => MqttCodec::V3(v3::Codec::new(CONNECT_BYTES_MAX)),
        };
        if let Err(End::Told(Reason::ProtocolError, _)) = version {
            self.put(v3_connect_ack(v3::ConnectAckReason::UnacceptableProtocolVersion))?;
        }
        version?;
        match self.next().await? {
            MqttPacket::V3(v3::Packet::Connect(connect)) => Ok(Hello {
                username: connect.username.map(|name| name.to_string()),
                password: connect.password,
                unsupported: connect.last_will.map(|_| "a will"),
                keep_alive_seconds: connect.keep_alive,
                has_client_id: true,
                packet_bytes_max: None,
            }),
            MqttPacket::V5(v5::Packet::Connect(connect)) => Ok(Hello {
                username: connect.username.map(|name| name.to_string()),
                password: connect.password,
                unsupported: (connect.last_will.map(|_| "a will"))
                    .or(connect.auth_method.map(|_| "enhanced authentication")),
                keep_alive_seconds: connect.keep_alive,
                has_client_id: !connect.client_id.is_empty(),
                packet_bytes_max: connect.max_packet_size,
            }),
            _ => Err(End::Gone),
        }
    }

    /// Accepts the client, and takes packets of up to `bytes_max` from now on.
    pub fn welcome(&mut self, hello: &Hello, bytes_max: u32) -> Result<(), End> {
        let imposed = (self.is_v5() && hello.keep_alive_seconds == 0).then_some(KEEP_ALIVE_SECONDS);
        let seconds = imposed.unwrap_or(hello.keep_alive_seconds);
        self.silence_max = (seconds > 0).then(|| Duration::from_millis(u64::from(seconds) * 1500));
        let MqttCodec::V5(codec) = &mut self.codec else {
            self.codec = MqttCodec::V3(v3::Codec::new(bytes_max));
            return self.put(v3_connect_ack(v3::ConnectAckReason::ConnectionAccepted));
        };
        codec.set_max_inbound_size(bytes_max);
        codec.set_max_outbound_size(hello.packet_bytes_max.map_or(0, NonZeroU32::get));
        self.put(MqttPacket::V5(v5::Packet::ConnectAck(Box::new(v5::ConnectAck {
            session_expiry_interval_secs: Some(0),
            max_qos: QoS::AtLeastOnce,
            max_packet_size: Some(bytes_max),
            assigned_client_id: (!hello.has_client_id).then(random::id),
            retain_available: false,
            wildcard_subscription_available: false,
            subscription_identifiers_available: false,
            shared_subscription_available: false,
            server_keepalive_sec: imposed,
            ..v5::ConnectAck::default()
        }))))
    }

    pub fn turn_away(&mut self, error: &Error) -> Result<(), End> {
        use {v3::ConnectAckReason as Old, v5::ConnectAckReason as New};
        let (old, reason_code) = match error.code {
            Code::Unavailable | Code::Internal | Code::RateLimited => {
                (Old::ServiceUnavailable, New::ServerUnavailable)
            }
            Code::Unauthorized | Code::TokenExpired => {
                (Old::BadUserNameOrPassword, New::BadUserNameOrPassword)
            }
            _ => (Old::NotAuthorized, New::NotAuthorized),
        };
        let new =
            v5::ConnectAck { reason_code, reason_string: Some(text(error)), ..v5::ConnectAck::default() };
        self.put(if self.is_v5() {
            MqttPacket::V5(v5::Packet::ConnectAck(Box::new(new)))
        } else {
            v3_connect_ack(old)
        })
    }

    pub fn publish(&mut self, topic: &str, payload: &[u8]) -> Result<(), End> {
        let publish = Box::new(Publish {
            dup: false,
            retain: false,
            qos: QoS::AtMostOnce,
            topic: topic.into(),
            packet_id: None,
            payload: Bytes::copy_from_slice(payload),
            properties: self.is_v5().then(v5::PublishProperties::default),
        });
        self.put(match self.is_v5() {
            true => MqttPacket::V5(v5::Packet::Publish(publish)),
            false => MqttPacket::V3(v3::Packet::Publish(publish)),
        })
    }

    /// Answers a write, and says whether it could: MQTT 3.1.1 has no way to refuse one.
    pub fn answer_write(&mut self, packet_id: NonZeroU16, receipt: &Receipt) -> Result<bool, End> {
        let reason_code = match receipt.error.as_ref().map(|error| error.code) {
            None => v5::PublishAckReason::Success,
            Some(_) if !self.is_v5() => return Ok(false),
            Some(Code::Unauthorized | Code::Forbidden) => v5::PublishAckReason::NotAuthorized,
            Some(Code::TooLarge | Code::LimitExceeded) => v5::PublishAckReason::QuotaExceeded,
            Some(_) => v5::PublishAckReason::PayloadFormatInvalid,
        };
        let ids = [("writeId", receipt.write_id.as_deref()), ("id", receipt.id.as_deref())];
        let new = v5::PublishAck {
            packet_id,
            reason_code,
            properties: ids.into_iter().filter_map(|(name, id)| Some((name.into(), id?.into()))).collect(),
            reason_string: receipt.error.as_ref().map(text),
        };
        self.put_either(v3::Packet::PublishAck { packet_id }, v5::Packet::PublishAck(new)).map(|()| true)
    }

    pub fn answer_subscribe(&mut self, packet_id: NonZeroU16, refusals: &[Option<Error>]) -> Result<(), End> {
        use {v3::SubscribeReturnCode as Old, v5::SubscribeAckReason as New};
        let codes = refusals.iter().map(|refusal| match refusal.as_ref().map(|error| error.code) {
            None => (Old::Success(QoS::AtMostOnce), New::GrantedQos0),
            Some(Code::Unauthorized | Code::Forbidden) => (Old::Failure, New::NotAuthorized),
            Some(Code::TooLarge | Code::LimitExceeded) => (Old::Failure, New::QuotaExceeded),
            Some(Code::Unavailable | Code::Internal) => (Old::Failure, New::UnspecifiedError),
            Some(_) => (Old::Failure, New::TopicFilterInvalid),
        });
        let (old, status) = codes.unzip();
        let reason_string = refusals.iter().flatten().next().map(text);
        let new = v5::SubscribeAck { packet_id, properties: Vec::new(), reason_string, status };
        self.put_either(v3::Packet::SubscribeAck { packet_id, status: old }, v5::Packet::SubscribeAck(new))
    }

    pub fn answer_unsubscribe(&mut self, packet_id: NonZeroU16, existed: &[bool]) -> Result<(), End> {
        use v5::UnsubscribeAckReason::{NoSubscriptionExisted, Success};
        let status =
            existed.iter().map(|&existed| if existed { Success } else { NoSubscriptionExisted }).collect();
        let new = v5::UnsubscribeAck { packet_id, properties: Vec::new(), reason_string: None, status };
        self.put_either(v3::Packet::UnsubscribeAck { packet_id }, v5::Packet::UnsubscribeAck(new))
    }

    pub fn answer_ping(&mut self) -> Result<(), End> {
        self.put_either(v3::Packet::PingResponse, v5::Packet::PingResponse)
    }

    /// Tells an MQTT 5 client why the connection ends.
    pub fn say_goodbye(&mut self, reason_code: Reason, reason: &str) -> Result<(), End> {
        if !self.is_v5() {
            return Ok(());
        }
        let goodbye =
            v5::Disconnect { reason_code, reason_string: Some(text(reason)), ..v5::Disconnect::default() };
        self.put(MqttPacket::V5(v5::Packet::Disconnect(goodbye)))
    }

    fn put_either(&mut self, old: v3::Packet, new: v5::Packet) -> Result<(), End> {
        self.put(if self.is_v5() { MqttPacket::V5(new) } else { MqttPacket::V3(old) })
    }
}

fn v3_connect_ack(return_code: v3::ConnectAckReason) -> MqttPacket {
    MqttPacket::V3(v3::Packet::ConnectAck(v3::ConnectAck { return_code, session_present: false }))
}

/// A reason may quote the client, and a string with a control character or a non-character is a malformed packet.
fn text<T: From<String>>(reason: impl ToString) -> T {
    let is_barred =
        |c: char| c.is_control() || matches!(c, '\u{fdd0}'..='\u{fdef}') || u32::from(c) & 0xfffe == 0xfffe;
    reason.to_string().replace(is_barred, "\u{fffd}").into()
}
