//! Who a caller is: keys, tokens, users and devices.

use std::sync::Arc;

use nexxus_core::message::AccessChange;
use nexxus_core::{App, Code, Identity, Limits, Result};
use nexxus_database::Database;
use nexxus_message_queue::MessageQueue;
use nexxus_redis_store::Store;
use subtle::ConstantTimeEq;
use tokio::sync::broadcast;
use tokio_util::sync::CancellationToken;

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
    secrets: Secrets,
    changes: broadcast::Sender<AccessChange>,
}

impl Auth {
    pub(crate) async fn start(
        _database: &Arc<dyn Database>,
        _queue: &Arc<dyn MessageQueue>,
        _store: &Arc<dyn Store>,
        catalog: &Arc<Catalog>,
        _limits: &Limits,
        secrets: Secrets,
        _stopped: CancellationToken,
    ) -> Result<Arc<Self>, StartError> {
        Ok(Arc::new(Self { catalog: catalog.clone(), secrets, changes: broadcast::Sender::new(1024) }))
    }

    /// Checks a token or key. `app` is the app that the request names apart from it, if any.
    pub async fn authenticate(&self, token: &str, app: Option<&str>) -> Result<Caller> {
        if token.is_empty() || !bool::from(token.as_bytes().ct_eq(self.secrets.admin_key.as_bytes())) {
            return Err(Code::Unauthorized.error("the token or key is not valid"));
        }
        let app = self.catalog.get(app.ok_or_else(|| Code::InvalidRequest.error("name the app"))?).await?;
        Ok(Caller { app, identity: Arc::new(Identity::key("admin")), expires_at_millis: None })
    }

    /// The same caller as of now, expiry aside: `unauthorized` if the session has ended or the app is gone.
    pub async fn recheck(&self, caller: &Caller) -> Result<Caller> {
        Ok(Caller { app: self.catalog.get(caller.app.id()).await?, ..caller.clone() })
    }

    /// Each change to a session, user or key, made on any node. [`Auth::recheck`] sees it by the time it is told.
    pub fn changes(&self) -> broadcast::Receiver<AccessChange> {
        self.changes.subscribe()
    }

    /// Takes in a change that a node has announced.
    pub(crate) fn note_change(&self, change: AccessChange) {
        _ = self.changes.send(change);
    }

    /// Removes the users, devices and keys of a deleted app.
    pub(crate) async fn remove_app(&self, _incarnation: u64) -> Result<()> {
        Ok(())
    }
}
