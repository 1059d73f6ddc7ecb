//! The app definitions that `--app` names.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use nexxus_backend::Backend;
use nexxus_core::Limits;
use nexxus_core::app::Definition;

use crate::settings;

pub(crate) struct AppFile {
    path: PathBuf,
    pub definition: Definition,
}

/// Reads every file before any is applied.
pub(crate) fn read_all(paths: &[PathBuf], limits: &Limits) -> Result<Vec<AppFile>> {
    let mut files: Vec<AppFile> = Vec::new();
    for path in paths {
        let definition = read(path, limits)
            .with_context(|| format!("could not read the app definition {}", path.display()))?;
        for earlier in files.iter().filter(|earlier| earlier.definition.id == definition.id) {
            let (first, second) = (earlier.path.display(), path.display());
            ensure!(
                earlier.definition == definition,
                "{first} and {second} both define the app `{}`",
                definition.id
            );
        }
        files.push(AppFile { path: path.clone(), definition });
    }
    Ok(files)
}

fn read(path: &Path, limits: &Limits) -> Result<Definition> {
    let text = settings::read_text(path)?;
    nexxus_core::json::parse(text.as_bytes(), limits).and_then(Definition::from_value).map_err(with_field)
}

impl AppFile {
    pub async fn apply(&self, backend: &Backend) -> Result<()> {
        let applied = backend.put_app(self.definition.clone()).await.map_err(with_field);
        applied
            .map(drop)
            .with_context(|| format!("could not apply the app definition {}", self.path.display()))
    }
}

fn with_field(error: nexxus_core::Error) -> anyhow::Error {
    match &error.field {
        Some(field) if !error.message.contains(field) => anyhow!("`{field}`: {error}"),
        _ => error.into(),
    }
}
