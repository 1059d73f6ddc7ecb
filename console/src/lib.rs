//! The admin console's files, compiled in, so that a server needs no folder and a build no Node.
//!
//! The page is meant to be served at `/console/`. It holds no secret: it asks for the admin key.

/// One file of the console.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Asset {
    /// The value for the `Content-Type` header.
    pub content_type: &'static str,
    /// The file's content.
    pub bytes: &'static [u8],
}

/// The file at `path` below `/console/`. The empty path is the page itself.
pub fn asset(path: &str) -> Option<Asset> {
    path.is_empty().then_some(Asset {
        content_type: "text/html; charset=utf-8",
        bytes: include_bytes!("../web/index.html"),
    })
}
