use nexxus_core::Filter;
use nexxus_database::{Error, Swapped, connect};
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{Sandbox, closed_port, creating, notes, refusal};

async fn sandbox() -> Sandbox {
    #[tokio::main(flavor = "current_thread")]
    async fn clean(sandbox: &Sandbox) {
        for index in indices(sandbox).await {
            request(sandbox, Method::DELETE, &index, None).await;
        }
    }
    Sandbox::open("NEXXUS_TEST_ELASTICSEARCH_URL", clean).await
}

async fn request(sandbox: &Sandbox, method: Method, path: &str, body: Option<Value>) -> Value {
    let node = sandbox.url.split(',').next().unwrap().trim_end_matches('/');
    let request =
        reqwest::Client::builder().no_proxy().build().unwrap().request(method, format!("{node}/{path}"));
    let request = body.iter().fold(request, |request, body| request.json(body));
    request.send().await.unwrap().error_for_status().unwrap().json().await.unwrap()
}

/// The model's index comes before the server's own.
async fn indices(sandbox: &Sandbox) -> Vec<String> {
    let listing = request(sandbox, Method::GET, &format!("{}-*/_alias", sandbox.namespace), None).await;
    listing.as_object().unwrap().keys().cloned().collect()
}

nexxus_database::conformance!(suite, async { sandbox().await.for_suite() });

#[tokio::test]
async fn a_missing_service_is_named_without_its_password() {
    let (_socket, address) = closed_port();
    let Error::Unavailable(message) = refusal(&format!("http://me:hunter2@{address}"), "t").await else {
        panic!()
    };
    assert!(message.starts_with(&format!("Elasticsearch at http://{address}: ")), "{message}");
    assert!(message.contains("refused") && !message.contains("hunter2"), "{message}");

    for password in ["1/hunter2", "1#hunter2", "1?hunter2", "a/hunter2", "hunter2,x"] {
        let Error::Invalid(message) = refusal(&format!("http://me:{password}@{address}"), "t").await else {
            panic!()
        };
        assert!(message.contains("percent-encoded") && !message.contains("hunter2"), "{message}");
    }
    assert!(refusal(&format!("http://{address}"), "t*").await.to_string().contains("a namespace is"));
}

#[tokio::test]
async fn a_node_that_is_down_is_passed_over() {
    let (sandbox, notes, (_socket, address)) = (sandbox().await, notes(), closed_port());
    let urls = format!("{}, {}", sandbox.url, vec![format!("http://{address}"); 20].join(","));
    let database = connect(&urls, &sandbox.namespace).await.unwrap();
    database.prepare(&notes).await.unwrap();
    database.swap(vec![creating(&notes, "a", "")]).await.unwrap();
    assert_eq!(sandbox.database.count(&notes, &Filter::EVERYTHING).await.unwrap(), 1);
}

#[tokio::test]
async fn a_blocked_index_is_unavailable_and_fails_no_other_call() {
    let (sandbox, notes) = (sandbox().await, notes());
    let own = std::sync::Arc::new(nexxus_core::Collection::new("_".into(), "_own".into(), 0, []));
    let database = &sandbox.database;
    tokio::try_join!(database.prepare(&notes), database.prepare(&own)).unwrap();
    let settings = format!("{}/_settings", indices(&sandbox).await[0]);
    request(&sandbox, Method::PUT, &settings, Some(json!({"index.blocks.write": true}))).await;

    // On one thread, both calls are waiting before the request is put together.
    let (blocked, other) = tokio::join!(
        database.swap(vec![creating(&notes, "a", "")]),
        database.swap(vec![creating(&own, "a", "")])
    );
    assert!(matches!(blocked, Err(Error::Unavailable(_))), "{blocked:?}");
    assert!(matches!(other.unwrap()[..], [Swapped::Done(_)]));
}

#[tokio::test]
async fn a_late_swap_makes_no_index() {
    let (sandbox, notes) = (sandbox().await, notes());
    let outcomes = sandbox.database.swap(vec![creating(&notes, "a", "")]).await.unwrap();
    assert!(matches!(outcomes[..], [Swapped::Refused(_)]), "{outcomes:?}");
    assert_eq!(indices(&sandbox).await, [format!("{}-system_v1", sandbox.namespace)]);
}

#[tokio::test]
async fn a_newer_format_is_refused() {
    let sandbox = sandbox().await;
    let mapping = format!("{}-system/_mapping", sandbox.namespace);
    request(&sandbox, Method::PUT, &mapping, Some(json!({"_meta": {"format": 2}}))).await;
    let error = refusal(&sandbox.url, &sandbox.namespace).await;
    assert!(matches!(&error, Error::Invalid(message) if message.contains("has format 2")), "{error}");
}
