//! Files named on the command line, where `-` means standard input or output.
//!
//! A file that is written appears whole or not at all, and only its owner may read it.

use std::fs::File;
use std::io::{BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

/// Whether this path stands for standard input or output.
pub fn is_standard(path: &Path) -> bool {
    path == Path::new("-")
}

/// The path's extension in lower case, or nothing.
pub fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// Opens a file that can be read more than once. A pipe is first copied to a nameless temporary file.
pub fn open(path: &Path) -> Result<File> {
    let open = || -> Result<File> {
        let mut pipe: Box<dyn std::io::Read> = if is_standard(path) {
            Box::new(std::io::stdin())
        } else {
            let metadata = std::fs::metadata(path)?;
            ensure!(!metadata.is_dir(), "it is a folder");
            let file = File::open(path)?;
            if metadata.is_file() {
                return Ok(file);
            }
            Box::new(file)
        };
        let mut copy = tempfile::tempfile()?;
        std::io::copy(&mut pipe, &mut copy)?;
        copy.rewind()?;
        Ok(copy)
    };
    open().with_context(|| format!("cannot read {}", path.display()))
}

/// Somewhere to write. Dropped before [`Output::finish`], it leaves an earlier file as it was.
pub struct Output {
    writer: BufWriter<Box<dyn Write + Send>>,
    /// The unfinished file, and the name that it takes when it is whole.
    draft: Option<(NamedTempFile, PathBuf)>,
}

impl Output {
    /// Starts writing to `path`.
    pub fn create(path: &Path) -> Result<Self> {
        Self::try_create(path).with_context(|| format!("cannot write {}", path.display()))
    }

    fn try_create(path: &Path) -> Result<Self> {
        let direct = |writer| Ok(Self { writer: BufWriter::new(writer), draft: None });
        if is_standard(path) {
            return direct(Box::new(std::io::stdout()));
        }
        // A device or pipe must be written to, not replaced.
        if path.exists() && !path.is_file() {
            return direct(Box::new(File::options().write(true).open(path)?));
        }
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let folder = path.parent().filter(|folder| folder.is_dir()).context("its folder does not exist")?;
        let draft = tempfile::Builder::new().prefix(".nexxus-").suffix(".partial").tempfile_in(folder)?;
        let writer: Box<dyn Write + Send> = Box::new(draft.as_file().try_clone()?);
        Ok(Self { writer: BufWriter::with_capacity(1 << 16, writer), draft: Some((draft, path)) })
    }

    /// Adds to the output.
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.writer.write_all(bytes.as_ref()).context("cannot write the output")
    }

    /// Puts everything on disk, and only then gives the file its name.
    pub fn finish(mut self) -> Result<()> {
        self.writer.flush().context("cannot write the output")?;
        let Some((draft, path)) = self.draft else { return Ok(()) };
        let kept = draft.as_file().sync_all().and_then(|()| Ok(draft.persist(&path)?));
        kept.map(drop).with_context(|| format!("cannot write {}", path.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unfinished_output_leaves_the_earlier_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("backup");
        std::fs::write(&path, "earlier").unwrap();
        Output::create(&path).unwrap().write("half").unwrap();
        assert_eq!(std::fs::read_to_string(&path).unwrap(), "earlier");
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    }
}
