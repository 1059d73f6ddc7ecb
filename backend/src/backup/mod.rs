//! Backups: every app with its users, devices, keys and objects, in a form that any adapter can take back.
//!
//! A backup is JSON Lines. It opens with its format, gives each app followed by that app's accounts and objects,
//! and closes with counts and a checksum of all that came before, so a cut or a changed byte is found.

mod restore;
mod take;

use nexxus_core::Object;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use crate::auth::Account;

const FORMAT: u32 = 1;

/// What a backup holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Contents {
    apps: u64,
    users: u64,
    objects: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
enum Line {
    NexxusBackup {
        format: u32,
        #[serde(default)]
        begun_at: String,
    },
    /// A definition.
    App(Value),
    Account(Account),
    /// Objects come in order of model and id.
    Object(Object),
    End {
        #[serde(flatten)]
        contents: Contents,
        sha256: String,
    },
}

/// What the closing line must say of the lines so far.
#[derive(Default)]
struct Tally {
    contents: Contents,
    hash: Sha256,
}

impl Tally {
    /// Takes in a line and its text. The line ending is left out, since tools change it in passing.
    fn add(&mut self, line: &Line, text: &[u8]) {
        self.hash.update(text);
        match line {
            Line::App(_) => self.contents.apps += 1,
            Line::Account(account) if account.is_user() => self.contents.users += 1,
            Line::Object(_) => self.contents.objects += 1,
            _ => {}
        }
    }

    fn checksum(&self) -> String {
        self.hash.clone().finalize().iter().map(|byte| format!("{byte:02x}")).collect()
    }
}
