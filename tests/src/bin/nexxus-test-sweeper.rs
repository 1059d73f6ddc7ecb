//! Waits for its standard input to close, then removes what a test left behind.
//!
//! `deployment FOLDER [NAMESPACE]` removes a folder, and a namespace from the shared services.
//! `services PORT` removes a set that `scripts/services` started.

use std::io;
use std::time::Duration;

use anyhow::{Result, bail};
use nexxus_tests::{Service, Services, Value};

/// The most that any scenario uses.
const PARTITIONS_MAX: u32 = 16;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    io::copy(&mut io::stdin(), &mut io::sink())?;
    match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["services", port] => _ = Services::script(port.parse()?).arg("remove").status()?,
        ["deployment", folder, namespace @ ..] => {
            // The servers of a test binary that has just ended are being killed at this moment.
            tokio::time::sleep(Duration::from_millis(200)).await;
            let queues = std::fs::read_to_string(format!("{folder}/queues")).unwrap_or_default();
            std::fs::remove_dir_all(folder)?;
            if let [namespace] = namespace {
                tokio::time::timeout(nexxus_tests::DEADLINE, sweep(namespace, &queues)).await?;
            }
        }
        _ => bail!("this program is started by the tests"),
    }
    Ok(())
}

async fn sweep(namespace: &str, queues: &str) {
    for service in
        [Service::Elasticsearch, Service::RabbitMq, Service::Redis, Service::RedisStreams, Service::Postgres]
    {
        let Ok(url) = std::env::var(service.variable()) else { continue };
        let swept = match service {
            Service::Elasticsearch => delete_indices(&url, namespace).await,
            Service::RabbitMq => delete_queues(&url, namespace, queues).await,
            Service::Postgres => drop_tables(&url, namespace).await,
            _ => delete_keys(&url, namespace).await,
        };
        if let Err(error) = swept {
            eprintln!("could not remove the namespace {namespace} from {service:?}: {error:#}");
        }
    }
}

async fn delete_indices(url: &str, namespace: &str) -> Result<()> {
    let (http, url) = (reqwest::Client::builder().no_proxy().build()?, url.trim_end_matches('/'));
    let found = http.get(format!("{url}/{namespace}*/_alias")).send().await?.error_for_status()?;
    let names: Vec<_> =
        found.json::<serde_json::Map<String, Value>>().await?.into_iter().map(|(name, _)| name).collect();
    // Elasticsearch takes no wildcard in a delete, and at most 4 KB of request line.
    for names in names.chunks(15) {
        http.delete(format!("{url}/{}?ignore_unavailable=true", names.join(",")))
            .send()
            .await?
            .error_for_status()?;
    }
    Ok(())
}

/// AMQP cannot list queues. Those of nodes go by themselves, and the others have known names.
async fn delete_queues(url: &str, namespace: &str, others: &str) -> Result<()> {
    let connection = lapin::Connection::connect(url, Default::default()).await?;
    let channel = connection.create_channel().await?;
    for stage in ["writer", "transport-manager"] {
        for partition in 0..PARTITIONS_MAX {
            channel
                .queue_delete(format!("{namespace}.{stage}.{partition}").into(), Default::default())
                .await?;
        }
    }
    for queue in others.lines() {
        channel.queue_delete(format!("{namespace}.{queue}").into(), Default::default()).await?;
    }
    Ok(connection.close(200, "".into()).await?)
}

async fn drop_tables(url: &str, namespace: &str) -> Result<()> {
    let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls).await?;
    tokio::spawn(connection);
    let statements = "SELECT format('DROP TABLE %I.%I', schemaname, tablename) FROM pg_tables \
                      WHERE starts_with(tablename, $1) OR schemaname = $1";
    for row in client.query(statements, &[&namespace]).await? {
        client.batch_execute(row.get(0)).await?;
    }
    Ok(())
}

async fn delete_keys(url: &str, namespace: &str) -> Result<()> {
    let mut redis = redis::Client::open(url)?.get_multiplexed_async_connection().await?;
    let (pattern, mut cursor) = (format!("*{namespace}*"), 0_u64);
    loop {
        let mut scan = redis::cmd("SCAN");
        scan.arg(cursor).arg("MATCH").arg(&pattern).arg("COUNT").arg(5000);
        let (next, keys): (u64, Vec<Vec<u8>>) = scan.query_async(&mut redis).await?;
        if !keys.is_empty() {
            redis::cmd("UNLINK").arg(keys).exec_async(&mut redis).await?;
        }
        if next == 0 {
            return Ok(());
        }
        cursor = next;
    }
}
