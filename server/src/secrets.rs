//! The admin key and the token secrets: as set, or else kept in the data folder.

use anyhow::{Result, bail};
use nexxus_backend::auth::Secrets;

use crate::data_folder::DataFolder;
use crate::settings::Settings;

/// The file of the data folder that the client subcommands read too.
pub(crate) const ADMIN_KEY_FILE: &str = "admin-key";
const SECRET_BYTES_ADVISED: usize = 32;

pub(crate) fn gather(settings: &Settings, folder: Option<&DataFolder>) -> Result<Secrets> {
    let find = |set: &Option<String>, variable: &str, file: &str| match (set, folder) {
        (Some(secret), _) => {
            if secret.len() < SECRET_BYTES_ADVISED {
                tracing::warn!(
                    "{variable} is short enough to guess; use {SECRET_BYTES_ADVISED} or more random characters"
                );
            }
            Ok(secret.clone())
        }
        (None, Some(folder)) => folder.secret(file),
        (None, None) => bail!(
            "set {variable} or {variable}_FILE, to the same value on every node; `openssl rand -hex 32` makes one"
        ),
    };
    let admin_key = find(&settings.admin_key, "NEXXUS_ADMIN_KEY", ADMIN_KEY_FILE)?;
    let mut jwt_secrets = vec![find(&settings.jwt_secret, "NEXXUS_JWT_SECRET", "jwt-secret")?];
    jwt_secrets.extend_from_slice(&settings.jwt_previous_secrets);
    Ok(Secrets { admin_key, jwt_secrets })
}
