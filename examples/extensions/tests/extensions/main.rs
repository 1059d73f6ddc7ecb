//! Tests of the examples, and of what the public API promises every worker.

mod binary;
mod frames;
mod site;
mod workers;

use std::sync::Arc;

use nexxus::database::Database;
use nexxus::tokio;
use nexxus_extensions::MemoryDatabase;

nexxus::database::conformance!(memory_database, async {
    (Arc::new(MemoryDatabase::default()) as Arc<dyn Database>, ())
});

#[tokio::test]
async fn wrong_names_stop_the_start() {
    use nexxus::worker::WorkerOptions;
    use nexxus::{Builder, Program};
    use nexxus_extensions::Titles;

    let formatted =
        |transport, options: WorkerOptions| Builder::new().before_transport(transport, options, frames::Wrap);
    let cases = [
        (Builder::new().before_writer("Titles", Titles), "not `Titles`"),
        (Builder::new().before_writer("a", Titles).before_writer("a", Titles), "two workers are called `a`"),
        (formatted("smoke", "a".into()), "is for `smoke`"),
        (formatted("sse", "a".into()).before_transport("sse", "b", frames::Wrap), "`b` is for `sse`"),
        (formatted("sse", WorkerOptions::new("a").models(["task"])), "cannot name models"),
    ];
    for (builder, message) in cases {
        let error = builder.start(Program::Serve, ["--port", "0"]).await.err().unwrap().to_string();
        assert!(error.contains(message), "{error}");
    }
}
