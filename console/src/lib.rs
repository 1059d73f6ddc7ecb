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

macro_rules! files {
    ($($path:literal),* $(,)?) => { &[$(($path, include_bytes!(concat!("../web/", $path)))),*] };
}

const FILES: &[(&str, &[u8])] = files![
    "api.js",
    "base.css",
    "changes.js",
    "dialog.js",
    "dom.js",
    "icon.svg",
    "index.html",
    "json.js",
    "main.js",
    "screens.css",
    "screens/apps.js",
    "screens/connections.js",
    "screens/data.js",
    "screens/dead-letters.js",
    "screens/definition.js",
    "screens/keys.js",
    "screens/object.js",
    "screens/pipeline.js",
    "screens/users.js",
    "table.js",
];

/// The file at `path` below `/console/`. The empty path is the page itself.
pub fn asset(path: &str) -> Option<Asset> {
    let wanted = if path.is_empty() { "index.html" } else { path };
    let &(_, bytes) = FILES.iter().find(|(path, _)| *path == wanted)?;
    let content_type = match wanted.rsplit('.').next()? {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "js" => "text/javascript; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => return None,
    };
    Some(Asset { content_type, bytes })
}
