//! Writes a backup while the server goes on serving.
//!
//! Invariant: an object that exists throughout is in the backup once, whole, at a version no older than it had when
//! the backup began. Objects are read a page at a time, so two of them may be from different moments.

use std::sync::Arc;

use nexxus_core::{App, Code, Filter, Result};
use tokio::sync::mpsc;

use super::{FORMAT, Line, Tally};
use crate::Backend;
use crate::clock::now_date;

const APPS_PAGE_SIZE: usize = 100;
const CHUNK_BYTES: usize = 256 << 10;

struct Output {
    chunks: mpsc::Sender<Result<Vec<u8>>>,
    pending: Vec<u8>,
    tally: Tally,
}

impl Backend {
    /// Starts a backup, which is read as fast as its chunks are taken. After an error nothing more comes.
    pub fn back_up(self: Arc<Self>) -> mpsc::Receiver<Result<Vec<u8>>> {
        let (chunks, receiver) = mpsc::channel(2);
        let mut output = Output { chunks, pending: Vec::new(), tally: Tally::default() };
        self.clone().spawn(async move {
            if let Err(error) = self.write_backup(&mut output).await {
                tracing::warn!(%error, "a backup was cut short");
                _ = output.chunks.send(Err(error)).await;
            }
        });
        receiver
    }

    async fn write_backup(&self, output: &mut Output) -> Result<()> {
        output.write(&Line::NexxusBackup { format: FORMAT, begun_at: now_date().to_string() }).await?;
        let mut apps = self.catalog.list(None, APPS_PAGE_SIZE).await?;
        while let Some(last) = apps.last() {
            for app in &apps {
                self.write_app(&*self.catalog.fresh(app.id()).await?, output).await?;
            }
            apps = self.catalog.list(Some(last.id()), APPS_PAGE_SIZE).await?;
        }
        output.write(&Line::End { contents: output.tally.contents, sha256: output.tally.checksum() }).await?;
        output.flush().await
    }

    async fn write_app(&self, app: &App, output: &mut Output) -> Result<()> {
        let definition = serde_json::to_value(app.definition()).expect("a definition always serialises");
        output.write(&Line::App(definition)).await?;
        self.write_accounts(app, output).await?;
        for model in app.models() {
            let mut scan = self.scan(model.clone(), Filter::EVERYTHING);
            while !scan.is_done() {
                for object in scan.next_page().await? {
                    output.write(&Line::Object(object)).await?;
                }
            }
        }
        // Under another definition, the objects that were read may not fit the one that was written.
        if !is_same(app, &*self.catalog.fresh(app.id()).await?) {
            let message = format!("the app `{}` was changed during the backup; take it again", app.id());
            return Err(Code::Conflict.error(message));
        }
        Ok(())
    }

    async fn write_accounts(&self, app: &App, output: &mut Output) -> Result<()> {
        let mut page = self.auth.export(app, None).await?;
        while let Some(last) = page.last() {
            let next = self.auth.export(app, Some(last)).await?;
            for account in std::mem::replace(&mut page, next) {
                output.write(&Line::Account(account)).await?;
            }
        }
        Ok(())
    }
}

impl Output {
    async fn write(&mut self, line: &Line) -> Result<()> {
        let start = self.pending.len();
        serde_json::to_writer(&mut self.pending, line).expect("a line always serialises");
        self.tally.add(line, &self.pending[start..]);
        self.pending.push(b'\n');
        if self.pending.len() >= CHUNK_BYTES { self.flush().await } else { Ok(()) }
    }

    async fn flush(&mut self) -> Result<()> {
        let sent = self.chunks.send(Ok(std::mem::take(&mut self.pending))).await;
        sent.map_err(|_| Code::Unavailable.error("its reader hung up"))
    }
}

fn is_same(before: &App, after: &App) -> bool {
    before.incarnation() == after.incarnation()
        && before.definition() == after.definition()
        && before.models().zip(after.models()).all(|(old, new)| old.generation() == new.generation())
}
