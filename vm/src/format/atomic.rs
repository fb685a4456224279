//! Files that are written whole or not at all.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use tempfile::TempPath;

/// A file that replaces its path only on [`commit`](Self::commit). If it is dropped, the disk fills
/// or the process is killed before then, whatever was at the path stays as it was.
///
/// On Linux the data has no name until it is complete, so a killed process leaves nothing behind.
/// A path that is a device or a pipe is written to directly.
///
/// ```
/// use std::io::Write;
/// let directory = tempfile::tempdir()?;
/// let path = directory.path().join("results.csv");
/// let mut file = advm_vm::internal::AtomicFile::create(&path)?;
/// writeln!(file, "price")?;
/// assert!(!path.exists());
/// file.commit()?;
/// assert_eq!(std::fs::read_to_string(&path)?, "price\n");
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct AtomicFile {
    file: BufWriter<File>,
    path: PathBuf,
    staging: Staging,
}

#[derive(Debug)]
enum Staging {
    Direct,
    Named(TempPath),
    #[cfg(target_os = "linux")]
    Nameless,
}

impl AtomicFile {
    /// Starts a file for `path`. A symbolic link is followed, and an existing file's permissions are kept.
    pub fn create(path: impl AsRef<Path>) -> io::Result<AtomicFile> {
        let given = path.as_ref();
        let existing = fs::metadata(given).ok();
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            return Ok(AtomicFile {
                file: BufWriter::new(File::create(given)?),
                path: given.into(),
                staging: Staging::Direct,
            });
        }
        let path = fs::canonicalize(given).or_else(|_| std::path::absolute(given))?;
        let (file, staging) = stage(directory(&path))?;
        if let Some(existing) = existing {
            file.set_permissions(existing.permissions())?;
        }
        Ok(AtomicFile { file: BufWriter::with_capacity(1 << 16, file), path, staging })
    }

    /// Puts the file in its place.
    pub fn commit(self) -> io::Result<()> {
        let file = self.file.into_inner().map_err(io::IntoInnerError::into_error)?;
        if !matches!(self.staging, Staging::Direct) {
            file.sync_all()?;
        }
        let staged = match self.staging {
            Staging::Direct => return Ok(()),
            Staging::Named(staged) => staged,
            #[cfg(target_os = "linux")]
            Staging::Nameless => {
                use rustix::fs::{AtFlags, CWD, linkat};
                let link = |name: &Path| Ok(linkat(CWD, descriptor_path(&file), CWD, name, AtFlags::SYMLINK_FOLLOW)?);
                // A link cannot replace a file, so that takes a moment under another name.
                if link(&self.path).is_ok() {
                    return Ok(());
                }
                names().make_in(directory(&self.path), link)?.into_temp_path()
            }
        };
        drop(file);
        Ok(staged.persist(&self.path)?)
    }
}

fn directory(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

fn names() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".advm-");
    builder
}

#[cfg(target_os = "linux")]
fn descriptor_path(file: &File) -> String {
    format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file))
}

fn stage(directory: &Path) -> io::Result<(File, Staging)> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{Mode, OFlags, open};
        let file =
            open(directory, OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC, Mode::from(0o666)).map(File::from);
        match file {
            Ok(file) if fs::exists(descriptor_path(&file)).unwrap_or(false) => return Ok((file, Staging::Nameless)),
            Err(rustix::io::Errno::NOENT) => return Err(rustix::io::Errno::NOENT.into()),
            _ => {}
        }
    }
    let (file, path) = names().make_in(directory, |name| File::create_new(name))?.into_parts();
    Ok((file, Staging::Named(path)))
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
