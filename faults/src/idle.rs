//! Checks that, with no client left, Redis and the broker hold only what the live instances need.

use anyhow::{Context, Result, ensure};
use nexxus_tests::{Service, Services, list};
use redis::aio::MultiplexedConnection;

use crate::cluster::{Cluster, Stack, patiently};

pub async fn check(cluster: &Cluster) -> Result<()> {
    let is_idle = async || {
        let letters = cluster.request("GET", "/admin/dead-letters", None).await?;
        ensure!(list(&letters["items"]).is_empty(), "there are dead letters: {letters}");
        let Some(services) = &cluster.services else { return Ok(()) };
        store_is_idle(services, cluster.instances.len()).await?;
        let (inboxes, waiting) = match cluster.stack {
            Stack::Postgres => streams(services).await?,
            _ => rabbitmq(services).await?,
        };
        ensure!(waiting == 0, "{waiting} messages are still on work queues");
        ensure!(inboxes == cluster.instances.len(), "the broker has {inboxes} inboxes");
        Ok(())
    };
    patiently(is_idle).await.context("the services did not become idle")?;
    println!(
        "idle: no dead letter, waiting message, subscription or connection, and nothing of a dead instance"
    );
    cluster.ready().await
}

pub async fn connect(services: &Services, service: Service) -> Result<MultiplexedConnection> {
    let config = redis::AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
    let client = redis::Client::open(services.url(service).await)?;
    Ok(client.get_multiplexed_async_connection_with_config(&config).await?)
}

async fn keys(redis: &mut MultiplexedConnection, pattern: &str) -> Result<Vec<String>> {
    Ok(redis::cmd("KEYS").arg(pattern).query_async(redis).await?)
}

/// Receipts and counters stay for their time, so it is enough that they will expire.
async fn store_is_idle(services: &Services, instances: usize) -> Result<()> {
    let redis = &mut connect(services, Service::Redis).await?;
    for pattern in ["*:topic:*", "*:device:*"] {
        let left = keys(redis, pattern).await?;
        ensure!(left.is_empty(), "Redis has {} keys such as {}", left.len(), left[0]);
    }
    let info: String = redis::cmd("INFO").arg("keyspace").query_async(redis).await?;
    let count = |name: &str| info.split_once(name).and_then(|(_, rest)| rest.split(',').next());
    ensure!(count("keys=") == count("expires="), "some keys in Redis never expire: {info}");
    let members: usize = redis::cmd("HLEN").arg(keys(redis, "*:members").await?).query_async(redis).await?;
    ensure!(members == instances, "Redis lists {members} instances");
    Ok(())
}

/// Gives the number of inboxes, and of messages on work queues.
async fn rabbitmq(services: &Services) -> Result<(usize, u64)> {
    let (mut inboxes, mut waiting) = (0, 0);
    for line in services.run("queues", &[]).await.lines() {
        let (name, messages) = line.split_once('\t').with_context(|| format!("RabbitMQ lists `{line}`"))?;
        if name.contains(".inbox.") {
            inboxes += usize::from(!name.ends_with(".alarm"));
        } else {
            waiting += messages.trim().parse::<u64>()?;
        }
    }
    Ok((inboxes, waiting))
}

/// Gives the same as [`rabbitmq`].
async fn streams(services: &Services) -> Result<(usize, u64)> {
    let (redis, mut waiting) = (&mut connect(services, Service::RedisStreams).await?, 0);
    for stream in keys(redis, "*:queue:{*}").await? {
        waiting += redis::cmd("XLEN").arg(stream).query_async::<u64>(redis).await?;
    }
    let mut nodes = keys(redis, "*:inbox:*").await?;
    nodes.iter_mut().for_each(|key| key.truncate(key.find('}').unwrap_or(key.len())));
    nodes.sort();
    nodes.dedup();
    Ok((nodes.len(), waiting))
}
