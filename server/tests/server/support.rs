//! A folder in which programs start as they would for a new user: with no settings but a free port.

use std::path::{Path, PathBuf};
use std::process::Command;

use nexxus_tests::{Client, Deployment, Kind, Output, Process, Role, Subscription, json};

pub const TASKS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/tasks.json");

pub fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.as_ref().display()))
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "`{part}` is not in:\n{text}");
}

pub async fn run(command: Command) -> Output {
    Process::start("the command", command).output().await
}

pub struct Site(Deployment);

impl Site {
    pub async fn new() -> Self {
        let empty = Deployment::builder(Kind::Embedded).roles(&[]);
        Self(empty.set("admin-key", "").set("jwt-secret", "").start().await)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.folder().join(name)
    }

    pub fn write(&self, name: &str, content: &str) {
        std::fs::write(self.path(name), content).unwrap();
    }

    /// Any program, run here.
    pub fn command(&self, program: impl AsRef<Path>, arguments: &[&str]) -> Command {
        let mut command = Process::command(program.as_ref());
        command.args(arguments).current_dir(self.0.folder());
        command
    }

    fn serve_command(&self, flags: &[&str], variables: &[(&str, &str)]) -> Command {
        let mut command = self.0.command(Role::Serve);
        command.args(flags).envs(variables.iter().copied());
        command
    }

    /// Starts `nexxus serve`, and gives it with its address.
    pub async fn serve(&self, flags: &[&str], variables: &[(&str, &str)]) -> (Process, String) {
        let server = Process::start("nexxus", self.serve_command(flags, variables));
        let url = server.prints("listening on ").await;
        (server, url)
    }

    /// What `nexxus serve` says when it refuses to start.
    pub async fn refusal(&self, flags: &[&str], variables: &[(&str, &str)]) -> String {
        run(self.serve_command(flags, variables)).await.failed()
    }

    /// A caller with no token, in the example app.
    pub fn stranger(&self, url: &str) -> Client {
        Client::new(self.0.clone()).at(url).in_app("tasks")
    }

    /// Starts `nexxus serve` with the example app, and gives it with a caller who has the key that it made.
    pub async fn serve_tasks(&self, flags: &[&str]) -> (Process, Client) {
        let (server, url) = self.serve(&[&["--app", TASKS], flags].concat(), &[]).await;
        (server, self.stranger(&url).with_token(read(self.path("nexxus-data/admin-key")).trim()))
    }
}

/// Creates a task and sees it pushed, then gives the subscription, which is still open.
pub async fn push_a_task(client: &Client) -> Subscription {
    let tasks = client.connect().await.subscribe(json!({"model": "task"})).await;
    let task = client.create("task", json!({"title": "Buy milk"})).await;
    assert_eq!(tasks.skip_to("model_created").await["data"], task);
    tasks
}
