//! Reads a backup back in.
//!
//! Invariant: no app is touched until the whole file has been stored and its checksum is right. Each app is filled
//! as a new incarnation that nothing refers to, and takes its id in one swap at the end.

use nexxus_core::app::Definition;
use nexxus_core::{App, Code, Error, ModelName, Object, ObjectId, Result};
use nexxus_database::{Key, Record, Swap, Swapped};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use super::{Contents, FORMAT, Line, Tally};
use crate::Backend;
use crate::auth::Account;
use crate::retry::Backoff;

const BATCH_LINES_MAX: usize = 1_000;
const BATCH_BYTES_MAX: usize = 4 << 20;
const STORE_ATTEMPTS: usize = 10;

struct Lines<R> {
    input: R,
    bytes_max: usize,
    /// The last line, and its number.
    text: Vec<u8>,
    number: u64,
}

struct Restore<'a> {
    backend: &'a Backend,
    replace: bool,
    /// The apps so far. Accounts and objects belong to the last.
    staged: Vec<App>,
    last_object: Option<(ModelName, ObjectId)>,
    batch: Batch,
}

#[derive(Default)]
struct Batch {
    accounts: Vec<Account>,
    objects: Vec<Swap>,
    bytes: usize,
}

impl Backend {
    /// Restores every app of a backup. One that exists gives `already_exists`, unless it is to be replaced.
    ///
    /// Run it to its end: it removes what it has stored if it fails, but not if it is dropped.
    pub async fn restore(&self, input: impl AsyncBufRead + Unpin, replace: bool) -> Result<Contents> {
        let bytes_max = self.limits.max_body_bytes.saturating_add(self.limits.max_object_bytes);
        let lines = Lines { input, bytes_max, text: Vec::new(), number: 0 };
        let mut restore = Restore {
            backend: self,
            replace,
            staged: Vec::new(),
            last_object: None,
            batch: Batch::default(),
        };
        let contents = match restore.stage(lines).await {
            Ok(contents) => contents,
            Err(error) => return Err(self.abandon(&restore.staged, error).await),
        };
        for (at, app) in restore.staged.iter().enumerate() {
            if let Err(error) = self.publish_staged(app, replace).await {
                // After any other error the swap may have happened, and this app's data may be in use.
                let unused = if error.code == Code::AlreadyExists { at } else { at + 1 };
                return Err(self.abandon(&restore.staged[unused..], error).await);
            }
            tracing::info!(app = %app.id(), "restored an app from a backup");
        }
        Ok(contents)
    }

    async fn abandon(&self, staged: &[App], cause: Error) -> Error {
        for app in staged {
            if let Err(error) = self.discard_staged(app).await {
                tracing::warn!(app = %app.id(), %error, "could not remove what a failed restore had stored");
            }
        }
        cause
    }
}

impl Restore<'_> {
    async fn stage(&mut self, mut lines: Lines<impl AsyncBufRead + Unpin>) -> Result<Contents> {
        let mut tally = Tally::default();
        let opening = lines.opening().await?;
        tally.add(&opening, &lines.text);
        loop {
            let line = lines.next().await?.ok_or_else(|| invalid("it is cut short, with no closing line"))?;
            if let Line::End { contents, sha256 } = line {
                if contents != tally.contents || sha256 != tally.checksum() {
                    return Err(invalid("it was changed or damaged, and does not match its checksum"));
                }
                if lines.next().await?.is_some() {
                    return Err(lines.damaged("comes after the closing line"));
                }
                return self.store_batch().await.map(|()| contents);
            }
            tally.add(&line, &lines.text);
            self.batch.bytes += lines.text.len();
            let fits = match line {
                Line::App(definition) => self.begin_app(Definition::from_value(definition)?).await?,
                Line::Account(account) => self.add_account(account),
                Line::Object(object) => self.add_object(object).is_some(),
                Line::NexxusBackup { .. } | Line::End { .. } => false,
            };
            if !fits {
                return Err(lines.damaged("does not belong where it is"));
            }
            let Batch { accounts, objects, bytes } = &self.batch;
            if accounts.len() + objects.len() >= BATCH_LINES_MAX || *bytes >= BATCH_BYTES_MAX {
                self.store_batch().await?;
            }
        }
    }

    async fn begin_app(&mut self, definition: Definition) -> Result<bool> {
        if self.staged.iter().any(|app| *app.id() == definition.id) {
            return Ok(false);
        }
        self.store_batch().await?;
        self.staged.push(self.backend.stage_app(definition, self.replace).await?);
        self.last_object = None;
        Ok(true)
    }

    fn add_account(&mut self, account: Account) -> bool {
        let fits = !self.staged.is_empty() && account.is_sound();
        self.batch.accounts.push(account);
        fits
    }

    /// An object is not checked against its schema, which may have narrowed since it was stored.
    fn add_object(&mut self, object: Object) -> Option<()> {
        let head = object.head();
        let app = self.staged.last().filter(|app| *app.id() == head.app_id)?;
        let model = app.model(&head.model).ok().filter(|model| !model.is_transient())?;
        let id = ObjectId::parse(&head.id).ok()?;
        let place = Some((head.model.clone(), id.clone()));
        // The order proves that no id comes twice.
        if place <= self.last_object {
            return None;
        }
        self.last_object = place;
        let record = Record { version: object.version(), object: Some(object), journal: None };
        let key = Key { collection: model.collection().clone(), id };
        self.batch.objects.push(Swap { key, expected: None, record: Some(record) });
        Some(())
    }

    /// Nobody else writes to a staged app, so storing a batch again is safe and a conflict means that it is there.
    async fn store_batch(&mut self) -> Result<()> {
        let batch = std::mem::take(&mut self.batch);
        let Some(app) = self.staged.last() else { return Ok(()) };
        let mut backoff = Backoff::default();
        for _ in 1..STORE_ATTEMPTS {
            match batch.store(self.backend, app).await {
                Err(error) if error.code == Code::Unavailable => {
                    backoff.failed("restore a batch", error).await
                }
                result => return result,
            }
        }
        batch.store(self.backend, app).await
    }
}

impl Batch {
    async fn store(&self, backend: &Backend, app: &App) -> Result<()> {
        backend.auth.import(app, &self.accounts).await?;
        if self.objects.is_empty() {
            return Ok(());
        }
        let outcomes = backend.database.swap(self.objects.clone()).await?;
        self.objects.iter().zip(outcomes).try_for_each(|(Swap { key, .. }, outcome)| match outcome {
            Swapped::Refused(cause) => Err(invalid(&format!(
                "the database refuses `{}` of `{}`: {cause}",
                key.id, key.collection.model
            ))),
            _ => Ok(()),
        })
    }
}

impl<R: AsyncBufRead + Unpin> Lines<R> {
    async fn opening(&mut self) -> Result<Line> {
        match self.next().await {
            Ok(Some(line @ Line::NexxusBackup { format: FORMAT, .. })) => Ok(line),
            Ok(Some(Line::NexxusBackup { format, .. })) => {
                Err(invalid(&format!("it has format {format}, and this release reads only format {FORMAT}")))
            }
            _ => Err(invalid("it does not start as a Nexxus backup does")),
        }
    }

    /// The next line that is not blank.
    async fn next(&mut self) -> Result<Option<Line>> {
        loop {
            self.text.clear();
            self.number += 1;
            let mut input = (&mut self.input).take((self.bytes_max as u64).saturating_add(1));
            let read = input.read_until(b'\n', &mut self.text).await;
            if read.map_err(|error| invalid(&format!("its upload broke off: {error}")))? == 0 {
                return Ok(None);
            }
            if self.text.len() > self.bytes_max {
                let message = format!("line {} of the backup is over {} bytes", self.number, self.bytes_max);
                return Err(Code::TooLarge.error(message).past("max-body-bytes"));
            }
            let is_whole = self.text.ends_with(b"\n");
            self.text.truncate(self.text.trim_ascii_end().len());
            if !self.text.is_empty() {
                // The parser's own message could quote a secret.
                let cause = if is_whole { "is damaged" } else { "is cut short" };
                return serde_json::from_slice(&self.text).map(Some).map_err(|_| self.damaged(cause));
            }
        }
    }

    fn damaged(&self, cause: &str) -> Error {
        invalid(&format!("line {} {cause}", self.number))
    }
}

fn invalid(cause: &str) -> Error {
    Code::InvalidRequest.error(format!("nothing was restored from this file: {cause}"))
}
