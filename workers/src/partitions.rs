//! Shares the partitions of a role evenly among the live nodes that play it.
//!
//! This only spreads the load. Two nodes may claim one partition for a moment; the queue then serves one of them.

use std::sync::Arc;

use nexxus_backend::{Backend, Role};
use nexxus_core::{NodeId, digest};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

/// Runs `serve` for each partition while it is this node's, until `drain`. Its token says when to let go.
pub(crate) async fn share<F: Future<Output = ()> + Send + 'static>(
    backend: &Arc<Backend>,
    role: Role,
    drain: CancellationToken,
    serve: impl Fn(u32, CancellationToken) -> F,
) {
    let mut instances = backend.instances();
    let mut releases: Vec<Option<CancellationToken>> = vec![None; backend.partitions as usize];
    let (mut nodes, mut owners, mut tasks) = (Vec::new(), Vec::new(), JoinSet::new());
    while !(drain.is_cancelled() && tasks.is_empty()) {
        let mut live: Vec<NodeId> = (instances.borrow_and_update().iter())
            .filter(|instance| instance.roles.contains(&role) && instance.id != backend.node)
            .map(|instance| instance.id.clone())
            .collect();
        live.push(backend.node.clone());
        live.sort();
        if live != nodes {
            owners = assign(&live, backend.partitions);
            nodes = live;
        }
        for (partition, (release, owner)) in (0..).zip(releases.iter_mut().zip(&owners)) {
            match (&release, nodes[*owner] == backend.node && !drain.is_cancelled()) {
                (None, true) => {
                    let serving = serve(partition, release.insert(drain.child_token()).clone());
                    backend.stats.partitions.add(1);
                    tasks.spawn(async move {
                        serving.await;
                        partition
                    });
                }
                (Some(release), false) => release.cancel(),
                _ => {}
            }
        }
        tokio::select! {
            _ = instances.changed() => {}
            () = drain.cancelled(), if !drain.is_cancelled() => {}
            Some(ended) = tasks.join_next() => {
                releases[ended.expect("a partition's task does not panic") as usize] = None;
                backend.stats.partitions.sub(1);
            }
        }
    }
}

/// The place in `nodes` of each partition's owner: rendezvous hashing, with shares that differ by one at most.
fn assign(nodes: &[NodeId], partitions: u32) -> Vec<usize> {
    let (share, mut larger_shares) = (partitions as usize / nodes.len(), partitions as usize % nodes.len());
    let mut bids: Vec<(u128, usize, usize)> = (0..partitions as usize)
        .flat_map(|partition| {
            let name = partition.to_string();
            nodes.iter().enumerate().map(move |(at, node)| (digest(&[node, &name]), partition, at))
        })
        .collect();
    bids.sort_unstable();
    let (mut owners, mut held) = (vec![None; partitions as usize], vec![0; nodes.len()]);
    for (_, partition, node) in bids {
        if owners[partition].is_none() && (held[node] < share || held[node] == share && larger_shares > 0) {
            larger_shares -= usize::from(held[node] == share);
            held[node] += 1;
            owners[partition] = Some(node);
        }
    }
    owners.into_iter().map(|owner| owner.expect("the shares add up to the partitions")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(count: usize) -> Vec<NodeId> {
        (0..count).map(|at| format!("node-{at}").into()).collect()
    }

    #[test]
    fn shares_differ_by_one_at_most() {
        for (count, partitions) in [(1, 16), (2, 16), (3, 16), (5, 16), (7, 64), (20, 16), (2, 1)] {
            let owners = assign(&nodes(count), partitions);
            let shares: Vec<_> =
                (0..count).map(|node| owners.iter().filter(|owner| **owner == node).count()).collect();
            assert!(shares.iter().max().unwrap() - shares.iter().min().unwrap() <= 1, "{shares:?}");
        }
    }

    #[test]
    fn a_new_node_leaves_most_partitions_where_they_are() {
        let (before, after) = (assign(&nodes(7), 64), assign(&nodes(8), 64));
        let moved = before.iter().zip(&after).filter(|(before, after)| before != after).count();
        assert!((8..=20).contains(&moved), "{moved} moved");
    }
}
