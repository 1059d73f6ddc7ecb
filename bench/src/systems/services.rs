//! Elasticsearch, RabbitMQ and Redis of the benchmark's own, and what they do with no Nexxus in between.

use std::fmt::Write;
use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lapin::options::{BasicPublishOptions, ConfirmSelectOptions, QueueDeclareOptions, QueueDeleteOptions};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, ConnectionProperties};
use serde_json::json;

use crate::load::{self, BATCHES, Done, Stop};
use crate::options::Options;
use crate::process::pinned;
use crate::row::Row;
use crate::wire::{Connection, Request, call};

const PERSISTENT: u8 = 2;

pub struct Services {
    namespace: String,
    elasticsearch: SocketAddr,
    rabbitmq_url: String,
    redis_url: String,
    index: String,
    _removal: Option<Removal>,
}

struct Removal(Command);

impl Drop for Removal {
    fn drop(&mut self) {
        _ = self.0.status();
    }
}

impl Services {
    pub async fn start(options: &Options) -> Result<Self> {
        let removal = (!options.keep_services).then(|| Removal(script(options, "remove")));
        let mut start = script(options, if options.keep_services { "start" } else { "reset" });
        ensure!(start.status().context("running scripts/services")?.success(), "the services did not start");
        let exports = String::from_utf8(script(options, "env").stdout(Stdio::piped()).output()?.stdout)?;
        let url = |service: &str| {
            let line = exports.lines().find(|line| line.contains(service));
            line.and_then(|line| line.split('\'').nth(1))
                .with_context(|| format!("no address of {service} came"))
        };
        let namespace = format!("bench{}", fastrand::u32(..));
        let services = Self {
            elasticsearch: url("ELASTICSEARCH")?.trim_start_matches("http://").parse()?,
            rabbitmq_url: url("RABBITMQ")?.to_owned(),
            redis_url: url("REDIS")?.to_owned(),
            index: format!("/bare-{namespace}"),
            namespace,
            _removal: removal,
        };
        services.create_index().await?;
        Ok(services)
    }

    /// Indexes the fields that Nexxus can filter by and no others, and refreshes as seldom.
    async fn create_index(&self) -> Result<()> {
        let of = |kind: &str| json!({ "type": kind });
        let properties = json!({
            "id": of("keyword"), "userId": of("keyword"), "createdAt": of("date"), "updatedAt": of("date"),
            "room": of("keyword"), "open": of("boolean"), "rank": of("long"),
        });
        let index = json!({
            "settings": { "number_of_replicas": 0, "refresh_interval": "30s" },
            "mappings": { "dynamic": false, "properties": properties },
        });
        call(self.elasticsearch, "PUT", &self.index, "", index).await.map(drop)
    }

    /// What points a Nexxus program at these services.
    pub fn flags(&self) -> [String; 4] {
        [
            format!("--database-url=http://{}", self.elasticsearch),
            format!("--queue-url={}", self.rabbitmq_url),
            format!("--redis-url={}", self.redis_url),
            format!("--namespace={}", self.namespace),
        ]
    }

    /// Creates documents through `_bulk`, from as many clients and in batches as large as Nexxus gets.
    pub async fn bulk(&self, length: Duration) -> Result<Done> {
        let (path, run) = (format!("{}/_bulk", self.index), rising_prefix());
        load::closed_loop(self.elasticsearch, BATCHES, Stop::After(length), async |connection, turn| {
            let mut lines = String::new();
            for mark in BATCHES.marks(turn.number) {
                writeln!(lines, r#"{{"create":{{"_id":"{run}{mark:013}"}}}}"#)?;
                writeln!(lines, "{}", Row::new("direct", mark).whole())?;
            }
            connection.send(&Request::new("POST", &path, "", lines).proved_by(r#""errors":false"#, 1)).await
        })
        .await
    }

    /// The median time of indexing one document.
    pub async fn index_time(&self, length: Duration) -> Result<Duration> {
        let mut connection = Connection::open(self.elasticsearch).await?;
        let (run, mut mark) = (rising_prefix(), 0);
        load::median_time(length, async || {
            mark += 1;
            let path = format!("{}/_create/{run}{mark:013}", self.index);
            let request = Request::new("PUT", &path, "", Row::new("direct", mark).whole().to_string());
            let sent = Instant::now();
            connection.send(&request).await?;
            Ok(sent.elapsed())
        })
        .await
    }

    /// The median time from publishing one persistent message to its confirm, on the kind of queue that Nexxus uses.
    pub async fn publish_time(&self, length: Duration) -> Result<Duration> {
        let connection =
            lapin::Connection::connect(&self.rabbitmq_url, ConnectionProperties::default()).await?;
        let channel = connection.create_channel().await?;
        channel.confirm_select(ConfirmSelectOptions::default()).await?;
        let (queue, mut arguments) = (format!("bare-{}", self.namespace), FieldTable::default());
        arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
        let durable = QueueDeclareOptions { durable: true, ..Default::default() };
        channel.queue_declare(queue.as_str().into(), durable, arguments).await?;
        let body = Row::new("direct", 0).whole().to_string();
        let time = load::median_time(length, async || {
            let (options, sent) = (BasicPublishOptions::default(), Instant::now());
            let properties = BasicProperties::default().with_delivery_mode(PERSISTENT);
            let confirm =
                channel.basic_publish("".into(), queue.as_str().into(), options, body.as_bytes(), properties);
            ensure!(confirm.await?.await?.is_ack(), "RabbitMQ refused a message");
            Ok(sent.elapsed())
        })
        .await?;
        channel.queue_delete(queue.as_str().into(), QueueDeleteOptions::default()).await?;
        connection.close(200, "".into()).await?;
        Ok(time)
    }
}

/// Ids start with the time, as those of Nexxus do. Elasticsearch looks such ids up faster than random ones.
fn rising_prefix() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

/// The services may use both cores.
fn script(options: &Options, verb: &str) -> Command {
    let cores = format!("{},{}", options.server_core, options.generator_core);
    let mut command = pinned(cores, &options.root.join("scripts/services"));
    command.args(["--own", verb, "elasticsearch", "rabbitmq", "redis"]).stdout(Stdio::null());
    command.env("NEXXUS_SERVICES_PORT", options.services_port.to_string());
    command.env("NEXXUS_SERVICES_JAVA", "-Xms1g -Xmx1g");
    command.env_remove("NEXXUS_SERVICES_DIR").env_remove("NEXXUS_SERVICES_TLS");
    command
}
