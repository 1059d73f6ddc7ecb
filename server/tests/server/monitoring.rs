//! Health, metrics and logs.

use std::collections::BTreeSet;

use nexxus_tests::{
    Client, Deployment, Kind, Proxy, Role, Service, Value, binary, eventually, json, repository, scenarios,
    until,
};

use crate::support::{Site, assert_has, push_a_task, read, run};

scenarios!(on [elasticsearch]: one_write_id_runs_through_the_log_of_every_role);

const AFTER_A_PUSH: &[&str] = &[
    "nexxus_writes_accepted_total 1",
    "nexxus_writes_applied_total 1",
    "nexxus_changes_routed_total 1",
    "nexxus_write_to_push_seconds_count 1",
    "nexxus_connections 1",
    "nexxus_subscriptions 1",
    "nexxus_partitions 1",
    "nexxus_partitions_held 2",
    "nexxus_dead_letters 0",
    r#"nexxus_queue_depth{stage="writer"} 0"#,
    r#"nexxus_instances{role="transport"} 1"#,
    r#"nexxus_service_up{service="database"} 1"#,
    r#"nexxus_http_responses_total{class="4xx"} 1"#,
];

/// The metrics of a server that has pushed one write to one subscriber, and refused one request.
async fn metrics_after_a_push(site: &Site) -> String {
    let (_server, admin) = site.serve_tasks(&[]).await;
    let _tasks = push_a_task(&admin).await;
    admin.request("GET", "/no/such/task").await.expect(404);
    // A stage may count a change just after it has passed it on.
    for sample in AFTER_A_PUSH {
        until(sample, async || {
            admin.request("GET", "/metrics").await.text.lines().any(|line| line == *sample)
        })
        .await;
    }
    admin.request("GET", "/metrics").await.text
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("nexxus_") || word.starts_with("process_"))
        .map(|word| ["_bucket", "_sum", "_count"].iter().fold(word, |word, end| word.trim_end_matches(end)))
        .collect()
}

#[tokio::test]
async fn metrics_follow_a_write_pass_promtool_and_hold_no_callers_text() {
    let site = Site::new().await;
    let metrics = metrics_after_a_push(&site).await;
    assert!(!metrics.contains("task"), "{metrics}");
    site.write("metrics", &metrics);
    let mut check = site.command(repository().join("scripts/promtool"), &["check", "metrics"]);
    check.stdin(std::fs::File::open(site.path("metrics")).unwrap());
    run(check).await.ok();
}

#[tokio::test]
async fn the_manual_the_alerts_and_the_dashboard_name_real_metrics() {
    let metrics = metrics_after_a_push(&Site::new().await).await;
    let exported = metric_names(&metrics);
    let [alerts, dashboard, manual] =
        ["deploy/monitoring/alerts.yaml", "deploy/monitoring/dashboard.json", "docs/operations.md"]
            .map(|path| read(repository().join(path)));
    for named in [metric_names(&alerts), metric_names(&dashboard)] {
        assert!(named.len() > 5 && named.is_subset(&exported), "{named:?} are not all in {exported:?}");
    }
    let alert_names = alerts.lines().filter_map(|line| Some(line.split_once("alert: ")?.1));
    exported.into_iter().chain(alert_names).for_each(|name| assert_has(&manual, &format!("`{name}`")));
}

#[tokio::test]
async fn metrics_need_the_key_except_on_their_own_port() {
    let site = Site::new().await;
    let (server, url) = site.serve(&["--metrics-port", "0"], &[]).await;
    for caller in [site.stranger(&url), site.stranger(&url).with_token("wrong")] {
        caller.request("GET", "/metrics").await.refused(401, "unauthorized");
        caller.request("GET", "/healthz").await.ok();
        let ready = json!({"ready": true, "services": {"database": "ok", "queue": "ok", "redis": "ok"}});
        assert_eq!(caller.request("GET", "/readyz").await.ok(), ready);
    }
    let private = site.stranger(server.prints("  metrics ").await.trim().trim_end_matches("/metrics"));
    assert_has(&private.request("GET", "/metrics").await.text, "nexxus_build_info");
    private.request("GET", "/admin/app").await.expect(404);
}

#[tokio::test]
async fn a_lost_service_fails_the_health_check_and_only_an_operator_learns_why() {
    let proxy = Proxy::to(&Service::Redis.url()).await;
    let deployment = Deployment::builder(Kind::Embedded).set("redis-url", &proxy.url).start().await;
    let (site, url) = (Site::new().await, deployment.url(Role::Api));
    let check =
        || run(site.command(binary("nexxus"), &["healthcheck", "--port", url.rsplit(':').next().unwrap()]));
    assert_has(&check().await.ok(), r#""ready":true"#);

    proxy.cut();
    let redis_according_to = async |caller: Client| {
        let ask = async || Some(caller.request("GET", "/readyz").await).filter(|reply| reply.status == 503);
        eventually("the node to be unready", ask).await.body["services"]["redis"].take()
    };
    assert_eq!(redis_according_to(site.stranger(&url)).await, "unavailable");
    let cause = redis_according_to(deployment.admin()).await;
    assert!(cause != "unavailable" && cause != "ok", "{cause}");
    assert_has(&check().await.failed(), r#""redis":"unavailable""#);
    site.stranger(&url).request("GET", "/healthz").await.ok();
    assert_has(
        &deployment.admin().request("GET", "/metrics").await.text,
        r#"nexxus_service_up{service="redis"} 0"#,
    );
}

async fn one_write_id_runs_through_the_log_of_every_role(kind: Kind) {
    let deployment =
        Deployment::builder(kind).set("log-level", "debug").set("log-format", "json").start().await;
    let app = deployment.app_with_models(json!({"task": {}})).await;
    let tasks = app.connect().await.subscribe(json!({"model": "task"})).await;
    let receipt = app.request("POST", "/model/task").json(json!({})).await.expect(202);
    tasks.skip_to("model_created").await;
    for role in Role::SINGLE {
        let tells_of_it = |line: &str| {
            serde_json::from_str::<Value>(line).is_ok_and(|event| event["writeId"] == receipt["writeId"])
        };
        let what = format!("{} to log the write", role.program());
        until(&what, async || deployment.node(role).log().lines().any(tells_of_it)).await;
    }
}
