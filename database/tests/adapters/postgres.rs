use nexxus_core::Filter;
use nexxus_database::{Error, Swapped};
use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, Config, NoTls};

use crate::support::{Sandbox, closed_port, creating, notes, refusal};

async fn sandbox() -> Sandbox {
    #[tokio::main(flavor = "current_thread")]
    async fn clean(sandbox: &Sandbox) {
        let client = client(sandbox).await;
        let tables = tables(&client, sandbox).await.join(", ");
        client.batch_execute(&format!("DROP TABLE {tables}")).await.unwrap();
    }
    Sandbox::open("NEXXUS_TEST_POSTGRES_URL", clean).await
}

async fn client(sandbox: &Sandbox) -> Client {
    let mut config: Config = sandbox.url.split('?').next().unwrap().parse().unwrap();
    let (client, connection) = config.ssl_mode(SslMode::Disable).connect(NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

/// The quoted names, with the model's table before that of the format.
async fn tables(client: &Client, sandbox: &Sandbox) -> Vec<String> {
    let listing = "SELECT quote_ident(tablename) FROM pg_tables WHERE starts_with(tablename, $1) ORDER BY 1";
    client.query(listing, &[&sandbox.namespace]).await.unwrap().iter().map(|row| row.get(0)).collect()
}

nexxus_database::conformance!(suite, async { sandbox().await.for_suite() });

#[tokio::test]
async fn a_missing_service_is_named_without_its_password() {
    let (_socket, address) = closed_port();
    let url = |password| format!("postgres://me:{password}@{address}/db?sslmode=verify-full");
    let Error::Unavailable(message) = refusal(&url("hunter2"), "t").await else { panic!() };
    assert!(message.starts_with(&format!("PostgreSQL at {address}: ")), "{message}");
    assert!(message.contains("refused") && !message.contains("hunter2"), "{message}");

    let Error::Invalid(message) = refusal(&url("a@hunter2"), "t").await else { panic!() };
    assert!(message.contains("percent-encoded") && !message.contains("hunter2"), "{message}");
    assert!(refusal("mysql://me:hunter2@host", "t").await.to_string().contains("starts with http://"));
}

#[tokio::test]
async fn a_refused_record_spoils_no_other() {
    let (sandbox, notes) = (sandbox().await, notes());
    sandbox.database.prepare(&notes).await.unwrap();
    let client = client(&sandbox).await;
    let table = &tables(&client, &sandbox).await[0];
    client
        .batch_execute(&format!("ALTER TABLE {table} ADD CONSTRAINT no_c CHECK (id <> 'c')"))
        .await
        .unwrap();

    let outcomes =
        sandbox.database.swap(["a", "b", "c", "d"].map(|id| creating(&notes, id, "")).into()).await.unwrap();
    let [Swapped::Done(_), Swapped::Done(_), Swapped::Refused(cause), Swapped::Done(_)] = &outcomes[..]
    else {
        panic!("{outcomes:?}")
    };
    assert!(cause.contains("no_c"), "{cause}");
    assert_eq!(sandbox.database.count(&notes, &Filter::EVERYTHING).await.unwrap(), 3);
}

#[tokio::test]
async fn a_newer_format_is_refused() {
    let sandbox = sandbox().await;
    let update = format!("UPDATE \"{}_format\" SET version = 2", sandbox.namespace);
    client(&sandbox).await.batch_execute(&update).await.unwrap();
    let error = refusal(&sandbox.url, &sandbox.namespace).await;
    assert!(matches!(&error, Error::Invalid(message) if message.contains("has format 2")), "{error}");
}
