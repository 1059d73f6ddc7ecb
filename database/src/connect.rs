//! Chooses an adapter by its URL.

use std::sync::Arc;

use crate::{Database, Error, Result};

/// Connects to a database, and fails with its name and address if it does not answer.
///
/// `url` is `postgres://…`, or a comma-separated list of `http(s)://` nodes of Elasticsearch or OpenSearch.
/// TLS trusts the system's certificates, or those in `SSL_CERT_FILE`.
///
/// `namespace` starts the name of every table and index: 1 to 32 of `a-z`, `0-9`, `-` and `_`, a letter first.
pub async fn connect(url: &str, namespace: &str) -> Result<Arc<dyn Database>> {
    let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_');
    if namespace.len() > 32
        || !namespace.starts_with(|first: char| first.is_ascii_lowercase())
        || !namespace.bytes().all(is_allowed)
    {
        return Err(Error::Invalid(format!(
            "a namespace is 1 to 32 of a-z, 0-9, - and _, starting with a letter; got {namespace:?}"
        )));
    }
    let left_out = |feature| Err(Error::Invalid(format!("this build lacks the cargo feature `{feature}`")));
    match url.split_once("://").map(|(scheme, _)| scheme) {
        #[cfg(feature = "elasticsearch")]
        Some("http" | "https") => Ok(Arc::new(crate::elasticsearch::connect(url, namespace).await?)),
        #[cfg(feature = "postgres")]
        Some("postgres" | "postgresql") => Ok(Arc::new(crate::postgres::connect(url, namespace).await?)),
        Some(scheme) if scheme == "http" || scheme == "https" => left_out("elasticsearch"),
        Some(scheme) if scheme == "postgres" || scheme == "postgresql" => left_out("postgres"),
        _ => Err(Error::Invalid("a database URL starts with http://, https:// or postgres://".to_owned())),
    }
}

/// An error with its causes, which drivers leave out of their own text.
#[cfg(any(feature = "elasticsearch", feature = "postgres"))]
pub(crate) fn explain(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(error.source(), |cause| cause.source());
    let text = causes.map(ToString::to_string).fold(error.to_string(), |text, cause| {
        if text.contains(&cause) { text } else { format!("{text}: {cause}") }
    });
    if text.contains("UnknownIssuer") { text + " (set SSL_CERT_FILE to trust a private CA)" } else { text }
}
