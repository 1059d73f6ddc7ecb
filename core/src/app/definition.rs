//! An app definition as its owner writes it, and the checks on it that need no filter.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::sign_in::{JwtIssuer, OAuth};
use super::webhook::Webhook;
use crate::id::is_name;
use crate::json::{self, join};
use crate::object::SYSTEM_FIELDS;
use crate::schema::{Defaults, normalize_scalar};
use crate::{AppId, Code, Error, Field, FieldType, ModelName, Result, Schema};

const MODELS_MAX: usize = 256;
const FIELD_DEPTH_MAX: usize = 16;

/// An app definition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Definition {
    /// The app's id.
    pub id: AppId,
    /// A name for people.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Whether the app has users. Without them, a missing access rule is `public`.
    #[serde(default = "yes")]
    pub auth_enabled: bool,
    /// The models, by name.
    #[serde(default)]
    pub models: BTreeMap<ModelName, ModelDefinition>,
    /// Whether anyone may register; by default they may.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub registration: Option<Registration>,
    /// How long a token lasts; see [`Definition::token_ttl_seconds`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    token_ttl_seconds: Option<u32>,
    /// The schema of a user's `details`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user_fields: Option<Schema>,
    /// Sign-in through OpenID Connect providers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub oauth: Option<OAuth>,
    /// An outside issuer whose tokens are accepted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jwt: Option<JwtIssuer>,
    /// The origins from which browsers may call; by default any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allowed_origins: Option<Vec<String>>,
    /// Where changes are posted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub webhooks: Vec<Webhook>,
}

fn yes() -> bool {
    true
}

/// Who may make an account.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Registration {
    /// Anyone.
    Open,
    /// Only an admin.
    Closed,
}

/// The definition of one model.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ModelDefinition {
    /// Its fields.
    #[serde(default)]
    pub fields: Schema,
    /// Whether its objects are only passed on, never stored.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub transient: bool,
    /// Its rules under `read`, `create`, `update` and `delete`, each a word or a filter.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub access: BTreeMap<String, Value>,
}

impl Definition {
    /// Reads a definition and checks its names and schemas. [`crate::App::new`] checks its rules.
    pub fn from_value(value: Value) -> Result<Self> {
        if !value.is_object() {
            return Err(Code::InvalidApp
                .error(format!("an app definition must be an object; got {}", json::describe(&value))));
        }
        let definition: Self = json::convert(value, Code::InvalidApp)?;
        definition.check()?;
        Ok(definition)
    }

    /// How long a token lasts.
    pub fn token_ttl_seconds(&self) -> u32 {
        self.token_ttl_seconds.unwrap_or(3600)
    }

    /// Whether a browser on `origin` may call.
    pub fn allows_origin(&self, origin: &str) -> bool {
        let listed = |allowed: &String| allowed == "*" || allowed.eq_ignore_ascii_case(origin);
        self.allowed_origins.as_ref().is_none_or(|origins| origins.iter().any(listed))
    }

    fn check(&self) -> Result<()> {
        AppId::parse(&self.id).map_err(|error| Error { code: Code::InvalidApp, ..error })?;
        if self.token_ttl_seconds == Some(0) {
            return Err(invalid("tokenTtlSeconds", "must be at least 1"));
        }
        let is_origin = |origin: &String| {
            origin == "*"
                || origin.split_once("://").is_some_and(|(_, host)| !host.is_empty() && !host.contains('/'))
        };
        if !self.allowed_origins.iter().flatten().all(is_origin) {
            return Err(invalid(
                "allowedOrigins",
                "must list origins such as https://example.com, with no path or final slash",
            ));
        }
        if self.models.len() > MODELS_MAX {
            return Err(invalid("models", &format!("may hold at most {MODELS_MAX} models")));
        }
        for (name, model) in &self.models {
            let path = join("models", name);
            check_name(name, &path)?;
            let path = join(&path, "fields");
            let reserved =
                |name: &&String| SYSTEM_FIELDS.iter().chain(&["and", "or", "not"]).any(|taken| taken == name);
            if let Some(name) = model.fields.0.keys().find(reserved) {
                return Err(invalid(&join(&path, name), "is a reserved name"));
            }
            check_schema(&model.fields, &path, 1, false)?;
        }
        self.user_fields.iter().try_for_each(|fields| check_schema(fields, "userFields", 1, false))?;
        self.oauth.iter().try_for_each(OAuth::check)?;
        self.jwt.iter().try_for_each(JwtIssuer::check)
    }
}

fn check_name(name: &str, path: &str) -> Result<()> {
    let cause = "must be named with 1 to 64 of A-Z, a-z, 0-9 and _, starting with a letter";
    if is_name(name) { Ok(()) } else { Err(invalid(path, cause)) }
}

fn check_schema(schema: &Schema, path: &str, depth: usize, in_array: bool) -> Result<()> {
    schema.0.iter().try_for_each(|(name, field)| {
        let path = join(path, name);
        check_name(name, &path)?;
        check_field(field, &path, depth, in_array)
    })
}

fn check_field(field: &Field, path: &str, depth: usize, in_array: bool) -> Result<()> {
    let refuse = |key: &str, cause: &str| Err(invalid(&join(path, key), cause));
    if depth > FIELD_DEPTH_MAX {
        return Err(invalid(path, &format!("is nested more than {FIELD_DEPTH_MAX} levels deep")));
    }
    if field.items.is_some() && field.field_type != FieldType::Array {
        return refuse("items", "belongs to fields of type `array`");
    }
    if !field.fields.is_empty() && field.field_type != FieldType::Object {
        return refuse("fields", "belongs to fields of type `object`");
    }
    if field.filterable && in_array {
        return refuse("filterable", "cannot be set inside an array; set it on an array of scalars itself");
    }
    if field.filterable && field.items.as_deref().unwrap_or(field).field_type.kind().is_none() {
        return refuse(
            "filterable",
            "needs a string, number, integer, boolean or date, or an array of one of these",
        );
    }
    if let Some(allowed) = &field.allowed {
        let Some(kind) = field.field_type.kind().filter(|_| !allowed.is_empty()) else {
            return refuse("enum", "needs a scalar field and at least one value");
        };
        for mut value in allowed.iter().cloned() {
            normalize_scalar(&mut value, kind, field.filterable)
                .map_err(|fault| fault.error(Code::InvalidApp, &join(path, "enum")))?;
        }
    }
    if let Some(items) = &field.items {
        check_field(items, &join(path, "items"), depth + 1, true)?;
    }
    check_schema(&field.fields, &join(path, "fields"), depth + 1, in_array)?;
    field.default.clone().map_or(Ok(()), |mut default| {
        field
            .normalize(&mut default, Defaults::Apply)
            .map_err(|fault| fault.error(Code::InvalidApp, &join(path, "default")))
    })
}

pub(super) fn invalid(path: &str, cause: &str) -> Error {
    Code::InvalidApp.error(format!("`{path}` {cause}")).at(path)
}

/// Checks that `url`, found at `path`, is an address that the server can call.
pub(super) fn check_url(url: &str, path: &str) -> Result<()> {
    let rest = url.strip_prefix("https://").or_else(|| url.strip_prefix("http://"));
    if rest
        .is_some_and(|rest| !rest.is_empty() && !rest.starts_with('/') && !rest.contains(char::is_whitespace))
    {
        return Ok(());
    }
    Err(invalid(path, "must be an http:// or https:// address"))
}
