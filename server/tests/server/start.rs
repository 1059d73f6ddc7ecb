//! What a program says and keeps when it starts, and when it refuses to.

use std::os::unix::fs::PermissionsExt;

use nexxus_tests::{Role, binary};

use crate::support::{Site, TASKS, assert_has, push_a_task, read, run};

#[tokio::test]
async fn the_greeting_says_where_the_server_and_its_key_are_and_what_to_try() {
    let site = Site::new().await;
    let (server, url) = site.serve(&["--app", TASKS], &[]).await;
    server.prints("nexxus watch").await;
    let greeting = format!(
        "nexxus listening on {url}\n  console    {url}/console/\n  data       ./nexxus-data\n  \
         admin key  in ./nexxus-data/admin-key\n\n\
         Try next, in another terminal in this folder:\n  nexxus watch task --app-id tasks\n"
    );
    assert_eq!(server.stdout(), greeting);
    let console = site.stranger(&url).request("GET", "/console/").await;
    assert_has(console.header("content-type").unwrap(), "text/html");
    assert_has(console.header("content-security-policy").unwrap(), "default-src 'none'");
}

#[tokio::test]
async fn the_next_steps_work_with_any_data_folder() {
    let site = Site::new().await;
    let (server, _) = site.serve(&["--data", "it's $here"], &[]).await;
    let script = format!("export {}; \"$0\" app list 2>&1", server.prints("  export ").await);
    let shell = site.command("sh", &["-c", &script, binary("nexxus").to_str().unwrap()]);
    assert_has(&run(shell).await.ok(), "No apps yet");
}

#[tokio::test]
async fn secrets_are_made_once_and_kept_private() {
    let site = Site::new().await;
    let start = async || {
        site.serve(&[], &[]).await;
        ["nexxus-data/admin-key", "nexxus-data/jwt-secret"].map(|name| read(site.path(name)))
    };
    let [key, secret] = start().await;
    assert!(key.len() > 32 && secret.len() > 32 && key != secret);
    assert_eq!(start().await, [key, secret]);
    for (name, mode) in [("", 0o700), ("admin-key", 0o600), ("jwt-secret", 0o600)] {
        let permissions = site.path("nexxus-data").join(name).metadata().unwrap().permissions();
        assert_eq!(permissions.mode() & 0o777, mode, "the mode of `{name}`");
    }
}

#[tokio::test]
async fn a_folder_or_port_in_use_is_refused_and_the_first_server_is_still_found() {
    let site = Site::new().await;
    let (_server, url) = site.serve(&[], &[]).await;
    assert_has(&site.refusal(&[], &[]).await, "./nexxus-data is in use by another nexxus process");
    let port = url.rsplit(':').next().unwrap();
    let error = site.refusal(&["--data", "other", "--port", port], &[]).await;
    assert_has(&error, &format!("could not listen on 127.0.0.1:{port}"));
    assert_eq!(read(site.path("nexxus-data/url")).trim(), url);
}

#[tokio::test]
async fn a_wrong_app_definition_is_refused_by_its_field() {
    let site = Site::new().await;
    site.write("a.json", r#"{"id": "a", "models": {"task": {"fields": {"due": {"type": "moment"}}}}}"#);
    let error = site.refusal(&["--app", "a.json"], &[]).await;
    assert_has(&error, "a.json");
    assert_has(&error, "models.task.fields.due");
}

#[tokio::test]
async fn a_namespace_keeps_its_partition_count() {
    let site = Site::new().await;
    site.serve(&["--partitions", "3"], &[]).await;
    assert_has(&site.refusal(&["--partitions", "2"], &[]).await, "has 3 partitions");
    let (_server, admin) = site.serve_tasks(&[]).await;
    push_a_task(&admin).await;
}

#[tokio::test]
async fn a_single_role_refuses_in_process_adapters() {
    let site = Site::new().await;
    for role in Role::SINGLE {
        let error = run(site.command(binary(role.program()), &["--port", "0"])).await.failed();
        for flag in ["--database-url", "--queue-url", "--redis-url"] {
            assert_has(&error, flag);
        }
    }
}
