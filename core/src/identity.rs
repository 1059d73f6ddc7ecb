//! Who is asking, as far as access rules care.

use serde::{Deserialize, Serialize};

use crate::{DeviceId, Fields, UserId};

/// A caller. The default is someone with no token.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Identity {
    /// The signed-in user.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_id: Option<UserId>,
    /// The device whose token was shown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device_id: Option<DeviceId>,
    /// What an admin has said of the user.
    #[serde(skip_serializing_if = "Fields::is_empty")]
    pub claims: Fields,
    /// The id of the app key, or `admin`. A key passes every rule.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_id: Option<String>,
}

impl Identity {
    /// The holder of a key.
    pub fn key(key_id: impl Into<String>) -> Self {
        Self { key_id: Some(key_id.into()), ..Self::default() }
    }

    /// A device, with its user and that user's claims unless it is anonymous.
    pub fn device(device_id: DeviceId, user_id: Option<UserId>, claims: Fields) -> Self {
        Self { user_id, device_id: Some(device_id), claims, key_id: None }
    }

    /// Whether this is the admin key or an app key.
    pub fn is_key(&self) -> bool {
        self.key_id.is_some()
    }

    /// Whom receipts and idempotency keys belong to; `None` without a token.
    pub fn author(&self) -> Option<String> {
        let key = self.key_id.as_ref().map(|id| ["key:", id].concat());
        key.or_else(|| self.user_id.as_ref().map(|id| ["user:", id].concat()))
            .or_else(|| self.device_id.as_ref().map(|id| ["device:", id].concat()))
    }
}
