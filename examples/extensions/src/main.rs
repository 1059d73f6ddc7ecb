//! `nexxus` with every example of this crate. Try `extended-nexxus serve --app examples/extensions/app.json`.

use std::sync::Arc;
use std::time::Duration;

use nexxus::worker::WorkerOptions;
use nexxus::{Builder, Program};
use nexxus_extensions::{Assignments, Lines, MemoryDatabase, SettingsFolder, Throttle, Titles};

fn main() -> std::process::ExitCode {
    let builder = Builder::new()
        .database(Arc::new(MemoryDatabase::default()))
        .settings_provider(SettingsFolder("settings.d".into()))
        .before_writer(WorkerOptions::new("titles").models(["task"]), Titles)
        .after_writer(
            WorkerOptions::new("assignments").models(["task"]),
            Assignments("assignments.log".into()),
        )
        .before_transport_manager("throttle", Throttle::new(Duration::from_secs(1)))
        .transport(Lines(std::env::var("LINES_ADDRESS").unwrap_or_else(|_| "127.0.0.1:7000".to_owned())));
    nexxus::block_on(builder.run(Program::Serve))
}
