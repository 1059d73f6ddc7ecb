//! The cases for routes.
#![allow(missing_docs)]

use std::collections::BTreeSet;
use std::sync::Arc;

use nexxus_core::{Column, Filter, Kind, NodeId, RouteKey};

use super::{LONG, SHORT, until};
use crate::{RouteChange, RouteCursor, RouteDelta, RouteUpdate, Store};

const TOPIC: &str = "app:task:1f";

/// Keys and stamps use all their bits, which a script's numbers could not hold.
fn key(number: u64) -> RouteKey {
    RouteKey(u128::MAX - u128::from(number))
}

fn filter(key: RouteKey) -> Arc<Filter> {
    Arc::new(Filter::equal(Column::new("title", Kind::String), &*format!("{{é}} \"{}\" ]]\n", key.0)))
}

fn step(previous: Option<u64>, stamp: u64, add: &[u64], remove: &[u64]) -> RouteUpdate {
    RouteUpdate {
        previous: previous.map(|previous| u64::MAX - previous),
        stamp: u64::MAX - stamp,
        add: add.iter().map(|&number| (key(number), filter(key(number)))).collect(),
        remove: remove.iter().copied().map(key).collect(),
        ttl: LONG,
    }
}

async fn update(store: &dyn Store, node: &str, update: RouteUpdate) -> bool {
    store.update_routes(&TOPIC.into(), &node.into(), update).await.unwrap()
}

type Routes = BTreeSet<(NodeId, RouteKey)>;

fn routes(routes: &[(&str, u64)]) -> Routes {
    routes.iter().map(|&(node, number)| (node.into(), key(number))).collect()
}

#[derive(Default)]
struct Reader {
    routes: Routes,
    cursor: Option<RouteCursor>,
}

impl Reader {
    async fn follow(&mut self, store: &dyn Store) -> RouteDelta {
        let delta = store.routes_since(&TOPIC.into(), self.cursor.as_ref()).await.unwrap();
        assert!(delta.reset || self.cursor.is_some(), "a new reader starts with a reset");
        if delta.reset {
            self.routes.clear();
        }
        for change in delta.changes.iter().cloned() {
            match change {
                RouteChange::Added(node, key, given) => {
                    assert_eq!(given, filter(key));
                    self.routes.insert((node, key));
                }
                RouteChange::Removed(node, key) => _ = self.routes.remove(&(node, key)),
                RouteChange::NodeGone(node) => self.routes.retain(|route| route.0 != node),
            }
        }
        self.cursor = Some(delta.cursor.clone());
        delta
    }

    async fn sees(&mut self, store: &dyn Store) -> Routes {
        self.follow(store).await;
        self.routes.clone()
    }
}

pub async fn a_reader_gets_only_what_changed(store: &dyn Store) {
    store.ping().await.unwrap();
    let mut reader = Reader::default();
    assert_eq!(reader.sees(store).await, routes(&[]));
    assert!(update(store, "ana", step(None, 1, &Vec::from_iter(0..1_000), &[])).await);
    assert_eq!(reader.sees(store).await.len(), 1_000);

    assert!(update(store, "ana", step(Some(1), 2, &[1_000], &[5])).await);
    let delta = reader.follow(store).await;
    assert_eq!((delta.reset, delta.changes.len()), (false, 2));
    assert_eq!(reader.routes, Reader::default().sees(store).await);

    assert!(update(store, "ana", step(Some(2), 2, &[], &[])).await);
    let delta = reader.follow(store).await;
    assert_eq!((delta.reset, delta.changes), (false, Vec::new()));
    assert_eq!(store.routes_since(&"app:task:2f".into(), None).await.unwrap().changes, []);
}

pub async fn a_step_from_the_wrong_stamp_changes_nothing(store: &dyn Store) {
    assert!(!update(store, "ana", step(Some(1), 1, &[], &[])).await);
    assert!(update(store, "ana", step(None, 1, &[1], &[])).await);
    assert!(!update(store, "ana", step(Some(2), 3, &[3], &[1])).await);
    assert_eq!(Reader::default().sees(store).await, routes(&[("ana", 1)]));
    // A step whose answer was lost is sent again.
    for _ in 0..2 {
        assert!(update(store, "ana", step(Some(1), 2, &[2], &[1])).await);
    }
    assert_eq!(Reader::default().sees(store).await, routes(&[("ana", 2)]));
}

pub async fn a_fresh_start_drops_only_that_nodes_routes(store: &dyn Store) {
    let mut reader = Reader::default();
    assert!(update(store, "ana", step(None, 1, &[1, 2], &[])).await);
    assert!(update(store, "ana2", step(None, 1, &[1], &[])).await);
    reader.follow(store).await;
    assert!(update(store, "ana", step(None, 2, &[3], &[])).await);
    let expected = routes(&[("ana", 3), ("ana2", 1)]);
    assert_eq!(reader.sees(store).await, expected);
    assert_eq!(Reader::default().sees(store).await, expected);
}

pub async fn routes_expire_unless_renewed(store: &dyn Store) {
    let mut reader = Reader::default();
    assert!(update(store, "ana", step(None, 1, &[1], &[])).await);
    assert!(update(store, "ben", step(None, 1, &[2], &[])).await);
    assert_eq!(reader.sees(store).await.len(), 2);
    assert!(update(store, "ben", RouteUpdate { ttl: SHORT, ..step(Some(1), 1, &[], &[]) }).await);
    until(async || reader.sees(store).await == routes(&[("ana", 1)])).await;
    assert!(!update(store, "ben", step(Some(1), 1, &[], &[])).await);

    assert!(update(store, "ana", RouteUpdate { ttl: SHORT, ..step(Some(1), 1, &[], &[]) }).await);
    until(async || reader.sees(store).await.is_empty()).await;
    assert!(!update(store, "ana", step(Some(1), 1, &[], &[])).await);
}

pub async fn a_reader_far_behind_or_lost_still_catches_up(store: &dyn Store) {
    let mut reader = Reader::default();
    assert!(update(store, "ana", step(None, 0, &[0], &[])).await);
    reader.follow(store).await;
    for at in 0..4_500 {
        assert!(update(store, "ana", step(Some(at), at + 1, &[at + 1], &[at])).await);
    }
    assert_eq!(reader.sees(store).await, routes(&[("ana", 4_500)]));

    let foreign = store.routes_since(&"app:other:1".into(), None).await.unwrap().cursor;
    for cursor in [foreign, RouteCursor("1-0".to_owned()), RouteCursor("junk".to_owned())] {
        let mut lost = Reader { routes: routes(&[("gone", 1)]), cursor: Some(cursor) };
        assert_eq!(lost.sees(store).await, reader.routes);
    }
}

pub async fn readers_follow_random_steps(store: &dyn Store) {
    let (mut random, mut expected) = (fastrand::Rng::with_seed(6), Routes::new());
    let (mut stamps, mut readers) = ([None; 3], [1, 7, 50].map(|every| (every, Reader::default())));
    for stamp in 0..400 {
        let at = random.usize(..3);
        let node = NodeId::from(format!("node{at}"));
        let previous = stamps[at].replace(stamp).filter(|_| random.u8(..20) > 0);
        let mut numbers = random.choose_multiple(0..12, 4);
        random.shuffle(&mut numbers);
        let (add, remove) = numbers.split_at(random.usize(..=4));
        assert!(update(store, &node, step(previous, stamp, add, remove)).await);

        let is_removed = |given| previous.is_none() || remove.iter().any(|&number| key(number) == given);
        expected.retain(|(holder, given)| *holder != node || !is_removed(*given));
        expected.extend(add.iter().map(|&number| (node.clone(), key(number))));
        for (_, reader) in readers.iter_mut().filter(|(every, _)| stamp % every == 0) {
            assert_eq!(reader.sees(store).await, expected, "after step {stamp}");
        }
    }
}
