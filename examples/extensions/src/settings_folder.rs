//! A settings provider.

use std::path::PathBuf;

use nexxus::serde_json::{Map, Value};
use nexxus::{BoxError, SettingsProvider, async_trait, tokio};

/// Settings from this folder, if it exists: each file is named for a key and holds its value, as in a mounted secret.
pub struct SettingsFolder(pub PathBuf);

#[async_trait]
impl SettingsProvider for SettingsFolder {
    fn name(&self) -> &str {
        "folder"
    }

    async fn settings(&self) -> Result<Map<String, Value>, BoxError> {
        let mut settings = Map::new();
        if !tokio::fs::try_exists(&self.0).await? {
            return Ok(settings);
        }
        let mut files = tokio::fs::read_dir(&self.0).await?;
        while let Some(file) = files.next_entry().await? {
            let key = file.file_name().to_string_lossy().into_owned();
            if !key.starts_with('.') {
                let value = tokio::fs::read_to_string(file.path()).await;
                let value = value.map_err(|error| format!("{}: {error}", file.path().display()))?;
                settings.insert(key, value.trim().into());
            }
        }
        Ok(settings)
    }
}
