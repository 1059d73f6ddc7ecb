//! A run: rounds of writes and overlapping faults. After each round all is mended and checked, since a later fault
//! would bring a fresh snapshot and hide a wrong view.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use fastrand::Rng;
use futures_util::future::{join_all, try_join_all};
use nexxus_tests::{DEADLINE, json};

use crate::author::{self, Author, GROUPS, MODEL};
use crate::cluster::{Cluster, Stack, patiently};
use crate::fault::{Dealer, Fault, Kind};
use crate::ledger::Verdict;
use crate::subscriber::Subscriber;
use crate::{hand_over, idle};

const AUTHORS: usize = 8;
/// The others have idempotency keys.
const AUTHORS_WITHOUT_KEYS: usize = 2;
/// Harm that stays the same for this long is no backlog.
const STANDSTILL: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Options {
    /// Decides the faults and the writes, but not how they interleave. The default is random.
    #[arg(long)]
    seed: Option<u64>,
    /// How many faults to inflict.
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..))]
    faults: u32,
    /// At least how many writes to have accepted.
    #[arg(long, default_value_t = 200_000)]
    writes: usize,
    /// The mean time from one fault to the next, in milliseconds.
    #[arg(long, default_value_t = 1_500, value_parser = clap::value_parser!(u32).range(1..))]
    fault_every: u32,
    /// Inflict only these kinds of fault.
    #[arg(long, value_delimiter = ',')]
    only: Vec<Kind>,
    /// Inflict them only on this role.
    #[arg(long, value_parser = ["api", "writer", "transport-manager", "websocket"])]
    on: Option<String>,
    /// How many faults come between two checks. With fewer, a wrong view is less often put right by a later fault.
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
    check_every: u32,
    /// How many times to time each kind of hand-over, before the faults.
    #[arg(long, default_value_t = 2)]
    hand_overs: usize,
}

pub async fn run(cluster: &Cluster, options: Options) -> Result<()> {
    let seed = options.seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
    println!("seed {seed}");
    cluster.define(json!({MODEL: author::model(), hand_over::MODEL: hand_over::model()})).await?;
    if cluster.stack != Stack::Embedded && options.hand_overs > 0 {
        hand_over::measure(cluster, options.hand_overs).await?;
    }

    let mut random = Rng::with_seed(seed);
    let mut dealer = Dealer::new(random.fork(), options.only, options.on);
    let authors = (0..AUTHORS).map(|at| Author::new(at, at >= AUTHORS_WITHOUT_KEYS, random.fork())).collect();
    let mut run = Run { cluster, authors, subscribers: subscribers(cluster), began: Instant::now() };
    let (total, per_round) = (options.faults as usize, options.check_every as usize);
    for done in (0..total).step_by(per_round) {
        let count = per_round.min(total - done);
        let span = Duration::from_millis(options.fault_every.into()) * count as u32;
        let faults = dealer.deal(cluster, count, span);
        run.round(&faults, (options.writes * count).div_ceil(total), span).await?;
        run.check(dealer.dealt.values().sum()).await?;
    }

    let dealt = dealer.dealt.iter().map(|(kind, count)| format!("{count} {kind:?}").to_lowercase());
    println!("faults: {}", dealt.collect::<Vec<_>>().join(", "));
    run.subscribers.clear();
    idle::check(cluster).await?;
    let verdict = patiently(async || run.verdict().await).await?;
    ensure!(verdict.total() == 0, "once idle: {verdict}\n{}", verdict.examples.join("\n"));
    Ok(())
}

fn subscribers(cluster: &Cluster) -> Vec<Subscriber> {
    let groups = (0..GROUPS).map(|group| json!({"filter": {"group": group}}));
    let others = [
        json!({"filter": {"group": 0}}),
        json!({"filter": {"count": {"gte": 3, "lt": 6}}}),
        json!({"filter": {"$or": [{"group": {"in": [1, 2]}, "count": {"gt": 25}}, {"count": 1}]}}),
        json!({"sort": ["-born"], "limit": 20}),
        json!({"filter": {"group": 3}, "sort": ["-born"], "limit": 5}),
        json!({"filter": {"group": {"ne": 4}}, "sort": ["-count"], "limit": 50}),
        json!({"filter": {"group": 5}, "sort": ["count", "-born"], "limit": 10}),
    ];
    let start = |(at, mut query): (usize, nexxus_tests::Value)| {
        query["model"] = MODEL.into();
        Subscriber::start(cluster, query, at % 2 == 1)
    };
    groups.chain(others).enumerate().map(start).collect()
}

struct Run<'a> {
    cluster: &'a Cluster,
    authors: Vec<Author>,
    subscribers: Vec<Subscriber>,
    began: Instant,
}

impl Run<'_> {
    /// Writes at a pace that spreads `quota` over `span`, until that is met and the last fault is mended.
    async fn round(&mut self, faults: &[Fault], quota: usize, span: Duration) -> Result<()> {
        let (cluster, run_began, began) = (self.cluster, self.began, Instant::now());
        let (accepted, is_mended) = (&Cell::new(0), &Cell::new(false));
        let write = self.authors.iter_mut().map(|author| async move {
            while accepted.get() < quota || !is_mended.get() {
                let is_due = accepted.get() as f64 <= quota as f64 * began.elapsed().div_duration_f64(span);
                let count = if is_due { author.write(cluster).await? } else { 0 };
                accepted.set(accepted.get() + count);
                if count == 0 {
                    tokio::time::sleep(if is_due { author::RETRY_PAUSE } else { PAUSE }).await;
                }
            }
            anyhow::Ok(())
        });
        // A service may take any time to start, so only what follows the last fault has a deadline.
        let inflict = async {
            let announce = |fault: String| println!("{:7.1}s   {fault}", run_began.elapsed().as_secs_f64());
            join_all(faults.iter().map(|fault| fault.inflict(cluster, announce))).await;
            is_mended.set(true);
            loop {
                let before = accepted.get();
                tokio::time::sleep(DEADLINE).await;
                if accepted.get() == before {
                    return anyhow!("all is mended, and writes are not accepted");
                }
            }
        };
        tokio::select! {
            written = try_join_all(write) => written?,
            error = inflict => return Err(error),
        };
        cluster.ready().await
    }

    /// Waits for the backlog to clear, prints the counts, and fails unless all is well.
    async fn check(&mut self, faults: usize) -> Result<()> {
        let (mut found, mut since) = (None, Instant::now());
        let (mut verdict, mut wrong_views) = loop {
            let now = patiently(async || Ok((self.verdict().await?, self.wrong_views().await?))).await?;
            if found.as_ref() != Some(&now) {
                since = Instant::now();
            }
            if (now.0.total() == 0 && now.1.is_empty()) || since.elapsed() > STANDSTILL {
                break now;
            }
            found = Some(now);
            tokio::time::sleep(Duration::from_secs(1)).await;
        };
        let unapplied = try_join_all(self.authors.iter_mut().map(|author| author.unapplied(self.cluster)))
            .await?
            .concat();
        verdict.out_of_order += unapplied.len() as u64;
        verdict.examples.extend(unapplied.first().map(|receipt| format!("a sound write ended as {receipt}")));
        wrong_views.extend(self.subscribers.iter().flat_map(|one| one.state.lock().breaches.clone()));

        let authors = |count: fn(&Author) -> usize| self.authors.iter().map(count).sum::<usize>();
        let states = self.subscribers.iter().map(|one| one.state.lock());
        let (frames, connections) =
            states.fold((0, 0), |sum, state| (sum.0 + state.frames, sum.1 + state.connections));
        println!(
            "{:7.1}s {faults} faults, {} writes accepted ({} unanswered), {frames} frames on {connections} connections: \
             {verdict}, {} wrong views",
            self.began.elapsed().as_secs_f64(),
            authors(|author| author.accepted),
            authors(|author| author.unanswered),
            wrong_views.len(),
        );
        wrong_views.truncate(3);
        ensure!(
            verdict.total() == 0 && wrong_views.is_empty(),
            "{}",
            [verdict.examples, wrong_views].concat().join("\n")
        );
        Ok(())
    }

    async fn verdict(&self) -> Result<Verdict> {
        let stored = self.cluster.query(json!({"model": MODEL})).await?;
        Ok(Verdict::of(self.authors.iter().flat_map(|author| &author.ledgers), &stored))
    }

    async fn wrong_views(&self) -> Result<Vec<String>> {
        let differences =
            try_join_all(self.subscribers.iter().map(|one| one.difference(self.cluster))).await?;
        Ok(differences.into_iter().flatten().collect())
    }
}
