//! Who a caller is: keys, tokens, users and devices.
//!
//! Invariants: a caller is accepted on facts that are at most three seconds old, and on none older than a change
//! that this node made or was told of. A service that is away gives `unavailable`, never `unauthorized`,
//! since clients throw their session away on the latter. No secret is stored as given, logged or quoted in an error.

mod backup;
mod cache;
mod callers;
mod changes;
mod devices;
mod issuers;
mod keys;
mod names;
mod oauth;
mod passwords;
mod records;
mod refresh;
mod sign_in;
mod tokens;
mod users;

use std::sync::Arc;

use nexxus_core::message::AccessChange;
use nexxus_core::{App, AppId, Identity, Limits, Result};
use nexxus_database::Database;
use nexxus_message_queue::MessageQueue;
use nexxus_redis_store::Store;
use tokio::sync::broadcast;
use tokio_util::sync::CancellationToken;

pub use self::backup::Account;
use self::callers::Callers;
use self::changes::Changes;
pub use self::devices::{Device, DeviceName, Session};
use self::issuers::Issuers;
pub use self::keys::AppKey;
pub use self::oauth::{Authorization, Callback, CodeExchange};
use self::passwords::Passwords;
use self::records::Records;
pub use self::sign_in::{Credentials, PasswordChange};
use self::tokens::Signer;
pub use self::users::{NewUser, OutsideIdentity, User, UserChange};
use crate::{Catalog, StartError};

/// The secrets that sign-in rests on.
#[derive(Clone, Default)]
pub struct Secrets {
    /// The key to the admin routes and to every app. Empty on a node that serves no callers.
    pub admin_key: String,
    /// Tokens are signed with the first and accepted under any.
    pub jwt_secrets: Vec<String>,
}

/// Someone whose token or key was accepted.
#[derive(Clone, Debug)]
pub struct Caller {
    /// Their app, as it was at the time.
    pub app: Arc<App>,
    /// Who they are.
    pub identity: Arc<Identity>,
    /// When their token expires, in milliseconds since 1970.
    pub expires_at_millis: Option<i64>,
}

/// Users, devices and keys.
pub struct Auth {
    catalog: Arc<Catalog>,
    queue: Arc<dyn MessageQueue>,
    store: Arc<dyn Store>,
    limits: Limits,
    admin_key: String,
    records: Records,
    signer: Signer,
    passwords: Passwords,
    issuers: Issuers,
    callers: Callers,
    changes: Changes,
}

impl Auth {
    pub(crate) async fn start(
        database: &Arc<dyn Database>,
        queue: &Arc<dyn MessageQueue>,
        store: &Arc<dyn Store>,
        catalog: &Arc<Catalog>,
        limits: &Limits,
        secrets: Secrets,
        stopped: CancellationToken,
    ) -> Result<Arc<Self>, StartError> {
        let serves_callers = !secrets.admin_key.is_empty() || !secrets.jwt_secrets.is_empty();
        let auth = Arc::new(Self {
            catalog: catalog.clone(),
            queue: queue.clone(),
            store: store.clone(),
            limits: limits.clone(),
            records: Records::open(database).await?,
            signer: Signer::new(&secrets.jwt_secrets)?,
            admin_key: secrets.admin_key,
            passwords: Passwords::default(),
            issuers: Issuers::default(),
            callers: Callers::default(),
            changes: Changes::default(),
        });
        if serves_callers {
            tokio::spawn(stopped.clone().run_until_cancelled_owned(auth.clone().poll_changes()));
            let sweeper = auth.clone();
            tokio::spawn(
                stopped.run_until_cancelled_owned(async move { sweeper.records.keep_swept().await }),
            );
        }
        Ok(auth)
    }

    /// Each change to a session, user or key, made on any node. [`Auth::recheck`] sees it by the time it is told.
    ///
    /// One change may be told more than once.
    pub fn changes(&self) -> broadcast::Receiver<AccessChange> {
        self.changes.subscribe()
    }

    /// Removes the users, devices and keys of an incarnation of an app that is no longer in use.
    pub(crate) async fn remove_accounts(&self, app: &AppId, incarnation: u64) -> Result<()> {
        self.records.remove_incarnation(app, incarnation).await
    }
}
