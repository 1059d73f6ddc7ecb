//! The folder of the embedded state. One process holds it at a time.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use nexxus_backend::random;

pub(crate) struct DataFolder {
    path: PathBuf,
    /// The system releases the lock when the process ends, however it ends.
    _lock: File,
}

impl DataFolder {
    pub fn open(path: &Path) -> Result<Self> {
        let unusable = || format!("could not use the data folder {}", path.display());
        if !path.exists() {
            create(path).with_context(unusable)?;
        }
        let lock = private_file().truncate(false).open(path.join("lock")).with_context(unusable)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.to_owned(), _lock: lock }),
            Err(TryLockError::WouldBlock) => bail!(
                "the data folder {} is in use by another nexxus process; stop that one, or choose another with --data",
                path.display()
            ),
            Err(TryLockError::Error(error)) => Err(error).with_context(unusable),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The secret in the file `name`, made now if there is none.
    pub fn secret(&self, name: &str) -> Result<String> {
        let path = self.path.join(name);
        match fs::read_to_string(&path) {
            Ok(text) if !text.trim().is_empty() => return Ok(text.trim().to_owned()),
            Err(error) if error.kind() != ErrorKind::NotFound => {
                return Err(error).with_context(|| format!("could not read {}", path.display()));
            }
            _ => {}
        }
        let secret = random::secret();
        self.write_line(name, &secret)?;
        Ok(secret)
    }

    /// Replaces the file `name` in one step, so that a crash never leaves half of it.
    pub fn write_line(&self, name: &str, line: &str) -> Result<()> {
        let (path, draft) = (self.path.join(name), self.path.join(format!("{name}.new")));
        let content = format!("{line}\n");
        // With nothing to write, a server on a full disk can still start and serve reads.
        if fs::read_to_string(&path).is_ok_and(|old| old == content) {
            return Ok(());
        }
        let write = || -> io::Result<()> {
            let mut file = private_file().truncate(true).open(&draft)?;
            file.write_all(content.as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            #[cfg(unix)]
            File::open(&self.path)?.sync_all()?;
            Ok(())
        };
        write().with_context(|| format!("could not write {}", path.display()))
    }
}

fn create(path: &Path) -> io::Result<()> {
    let mut folder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
    folder.recursive(true).create(path)?;
    // The folder often lands inside a project, and it holds secrets.
    fs::write(path.join(".gitignore"), "*\n")
}

fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create(true);
    options
}
