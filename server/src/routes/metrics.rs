//! `/metrics`, in the Prometheus text format. No label takes its value from a caller, so the series are bounded.
//!
//! Counters and levels are read at each scrape, which costs the path of a write nothing. Histograms, and whatever
//! else goes through the `metrics` crate, come from the process-wide recorder.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::OptionFuture;
use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use nexxus_backend::{Backend, Backlog, Counter, Role};
use nexxus_core::Code;

use super::monitor::Monitor;

const BUCKETS_SECONDS: &[f64] =
    &[0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0];
const UPKEEP_PERIOD: Duration = Duration::from_secs(1);

/// `None` if the program around this library has a recorder of its own.
static RECORDER: LazyLock<Option<PrometheusHandle>> =
    LazyLock::new(|| PrometheusBuilder::new().set_buckets(BUCKETS_SECONDS).ok()?.install_recorder().ok());

/// HTTP answers by the first digit of their status.
static RESPONSES: LazyLock<[Counter; 5]> = LazyLock::new(Default::default);

pub(crate) fn count_response(status: StatusCode) {
    RESPONSES[usize::from(status.as_u16() / 100).min(RESPONSES.len()) - 1].add(1);
}

/// Installs the recorder, and gives the task that folds samples into buckets, without which they would pile up.
pub(crate) fn start_recording() -> impl Future<Output = ()> {
    let recorder = RECORDER.as_ref();
    describe_histogram!(
        "nexxus_write_to_push_seconds",
        "Time from accepting a write to handing it to connections."
    );
    describe_counter!("nexxus_requests_refused_total", "Errors that the REST API answered, by status.");
    describe_counter!("nexxus_failed_sign_ins_total", "Sign-ins with a wrong name or password.");
    describe_counter!("nexxus_worker_calls_total", "Calls to a custom worker or to webhooks, by outcome.");
    describe_counter!(
        "nexxus_worker_given_up_total",
        "Items that a custom worker or a webhook failed on for good."
    );
    describe_histogram!("nexxus_worker_call_seconds", "Time of one call to a custom worker or a webhook.");
    async move {
        while let Some(recorder) = recorder {
            tokio::time::sleep(UPKEEP_PERIOD).await;
            recorder.run_upkeep();
        }
    }
}

pub(super) async fn scrape(State(monitor): State<Arc<Monitor>>, headers: HeaderMap) -> Response {
    if !monitor.trusts(&headers) {
        return super::refuse(
            Code::Unauthorized,
            "metrics need the admin key on this port; see --metrics-port",
        );
    }
    let backend = &monitor.backend;
    // Every node would read the same backlog, so only API nodes do.
    let backlog = OptionFuture::from(backend.roles.contains(&Role::Api).then(|| backend.backlog()));
    let (services, backlog) = tokio::join!(monitor.services(), backlog);
    // A recorder for this scrape alone, so that a level that could not be read is absent rather than stale.
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        record_stats(backend);
        record_cluster(backend);
        backlog.into_iter().for_each(record_backlog);
        record_process();
        describe_gauge!("nexxus_service_up", "Whether the service answers this node.");
        for (service, answer) in services {
            gauge!("nexxus_service_up", "service" => service).set(u8::from(answer.is_ok()));
        }
    });
    let text =
        recorder.handle().render() + &RECORDER.as_ref().map(PrometheusHandle::render).unwrap_or_default();
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response()
}

fn level(name: &'static str, help: &'static str, value: u64) {
    describe_gauge!(name, help);
    gauge!(name).set(value as f64);
}

fn record_stats(backend: &Backend) {
    let stats = &backend.stats;
    let counters = [
        ("nexxus_writes_accepted_total", "Writes that were queued.", &stats.writes_accepted),
        ("nexxus_writes_applied_total", "Writes that the writer stored.", &stats.writes_applied),
        ("nexxus_writes_rejected_total", "Writes that the writer refused.", &stats.writes_rejected),
        ("nexxus_changes_routed_total", "Changes matched against subscriptions.", &stats.changes_routed),
        ("nexxus_frames_sent_total", "Frames handed to connections.", &stats.frames_sent),
        ("nexxus_snapshot_reads_total", "Database reads for snapshots and windows.", &stats.snapshot_reads),
        ("nexxus_slow_clients_total", "Connections closed for falling behind.", &stats.slow_clients),
        ("nexxus_dead_lettered_total", "Messages that this node set aside.", &stats.dead_letters),
    ];
    for (name, help, count) in counters {
        describe_counter!(name, help);
        counter!(name).absolute(count.get());
    }
    level("nexxus_connections", "Open client connections.", stats.connections.get());
    level("nexxus_subscriptions", "Open subscriptions.", stats.subscriptions.get());
    level(
        "nexxus_partitions_held",
        "Writer and transport manager partitions served here.",
        stats.partitions.get(),
    );
    describe_gauge!("nexxus_build_info", "The version of this node.");
    gauge!("nexxus_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
}

fn record_cluster(backend: &Backend) {
    level("nexxus_partitions", "Partitions of each stage in this namespace.", backend.partitions.into());
    describe_gauge!("nexxus_instances", "Live nodes that play the role, as this node sees them.");
    let instances = backend.instances().borrow().clone();
    for role in crate::Program::Serve.roles() {
        let count = instances.iter().filter(|instance| instance.roles.contains(role)).count();
        gauge!("nexxus_instances", "role" => role.name()).set(count as f64);
    }
}

fn record_backlog(backlog: Backlog) {
    describe_gauge!("nexxus_queue_depth", "Messages that wait for the stage; each holds a batch.");
    for (stage, depth) in backlog.depths {
        let Some(depth) = depth else { continue };
        gauge!("nexxus_queue_depth", "stage" => stage.name()).set(depth as f64);
    }
    if let Some(count) = backlog.dead_letters {
        level("nexxus_dead_letters", "Dead letters that wait for a retry or a purge.", count);
    }
}

fn record_process() {
    describe_counter!("nexxus_http_responses_total", "HTTP answers, by the class of their status.");
    for (digit, count) in (1..).zip(&*RESPONSES) {
        counter!("nexxus_http_responses_total", "class" => format!("{digit}xx")).absolute(count.get());
    }
    if let Some(bytes) = crate::process::resident_bytes() {
        level("process_resident_memory_bytes", "Resident memory.", bytes);
    }
    if let Some(limit) = crate::process::open_files_max() {
        level("process_max_fds", "The limit on open files; each connection takes one.", limit);
    }
}
