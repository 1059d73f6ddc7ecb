//! A worker after the writer, which has a side effect.

use std::io::Write;
use std::path::PathBuf;

use nexxus::core::{Change, Object};
use nexxus::serde_json::json;
use nexxus::worker::ChangeWorker;
use nexxus::{BoxError, async_trait, tokio};

/// Adds a line of JSON to this file whenever a task gets a new `assignee`. A real one might send mail.
pub struct Assignments(pub PathBuf);

#[async_trait]
impl ChangeWorker for Assignments {
    async fn react(&self, change: &Change) -> Result<(), BoxError> {
        let assignee = |task: &Option<Object>| task.as_ref()?.get("assignee").cloned();
        let Some(to) = assignee(&change.after).filter(|to| assignee(&change.before).as_ref() != Some(to))
        else {
            return Ok(());
        };
        // A change can come twice, so the reader is given the means to tell.
        let line = format!("{}\n", json!({"writeId": change.write_id, "task": change.id, "to": to}));
        let path = self.0.clone();
        let append =
            move || std::fs::File::options().create(true).append(true).open(path)?.write_all(line.as_bytes());
        Ok(tokio::task::spawn_blocking(append).await??)
    }
}
