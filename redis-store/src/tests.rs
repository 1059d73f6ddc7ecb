//! The suite on each built-in adapter, and what only one of them does.

use std::sync::Arc;
use std::time::Duration;

use nexxus_core::{Receipt, StoredReceipt};

use crate::{Store, open_local};

const TTL: Duration = Duration::from_secs(120);

async fn local() -> (Arc<dyn Store>, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    (open_local(&folder.path().join("store")).await.unwrap(), folder)
}

crate::conformance!(in_process, local());

fn receipt() -> StoredReceipt {
    StoredReceipt::new("app".into(), "task".into(), None, &Receipt::queued("w".into(), "o".into()))
}

#[tokio::test]
async fn local_receipts_outlast_a_clean_stop() {
    let (store, folder) = local().await;
    store.put_receipts(vec![receipt()], TTL).await.unwrap();
    drop(store);
    let reopened = open_local(&folder.path().join("store")).await.unwrap();
    assert_eq!(reopened.receipt("w").await.unwrap(), Some(receipt()));
}

#[cfg(feature = "redis")]
mod on_redis {
    use nexxus_connections::RedisLink;
    use nexxus_core::{Filter, RouteKey};

    use super::*;
    use crate::{Presence, RouteUpdate, connect};

    fn url(service: &str) -> String {
        let variable = format!("NEXXUS_TEST_{service}_URL");
        std::env::var(&variable).unwrap_or_else(|_| panic!("{variable} is not set; run scripts/test"))
    }

    async fn open(url: &str) -> (Arc<dyn Store>, String) {
        let namespace = format!("s{:x}", fastrand::u64(..));
        (connect(url, &namespace).await.unwrap(), namespace)
    }

    crate::conformance!(single, open(&url("REDIS")));
    crate::conformance!(cluster, open(&url("REDIS_CLUSTER")));

    async fn listen(store: &dyn Store, previous: Option<u64>) -> bool {
        let add = vec![(RouteKey(1), Arc::new(Filter::EVERYTHING))];
        let update = RouteUpdate { previous, stamp: 1, add, remove: Vec::new(), ttl: TTL };
        store.update_routes(&"t".into(), &"n".into(), update).await.unwrap()
    }

    #[tokio::test]
    async fn one_node_of_a_cluster_leads_to_the_rest() {
        let (store, _) = open(url("REDIS_CLUSTER").split(',').next().unwrap()).await;
        for key in 0..20 {
            assert_eq!(store.count(&key.to_string(), 1, TTL).await.unwrap().0, 1);
        }
    }

    #[tokio::test]
    async fn every_key_expires_and_the_loss_of_any_part_of_a_topic_shows() {
        let (store, namespace) = open(&url("REDIS")).await;
        let link = RedisLink::open(&url("REDIS")).await.unwrap().unwrap();
        let presence =
            Presence { app: "a".into(), device: "d".into(), connection: "c".into(), node: "n".into() };
        assert!(listen(&*store, None).await);
        store.add_presence(&[presence], TTL).await.unwrap();
        store.heartbeat(&"n".into(), "", TTL).await.unwrap();
        store.put_receipts(vec![receipt()], TTL).await.unwrap();
        store.count("c", 1, TTL).await.unwrap();
        store.count("c", -2, TTL).await.unwrap();

        let keys: Vec<String> = link.query(redis::cmd("KEYS").arg(format!("{namespace}:*"))).await.unwrap();
        assert_eq!(keys.len(), 7, "{keys:?}");
        for key in &keys {
            assert!(link.query::<i64>(redis::cmd("PTTL").arg(key)).await.unwrap() > 0, "{key}");
        }
        for key in keys.iter().filter(|key| key.contains(":topic:")) {
            link.query::<()>(redis::cmd("DEL").arg(key)).await.unwrap();
            assert!(!listen(&*store, Some(1)).await, "{key}");
            assert!(listen(&*store, None).await);
        }
    }
}
