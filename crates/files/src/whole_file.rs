//! A file that gets its name only once it is complete.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Write},
    path::{Path, PathBuf},
};
use tempfile::TempPath;

/// A file under construction. Dropping it without [`WholeFile::commit`] leaves the destination as it was.
///
/// On Linux it has no name until then, so not even a killed process leaves a partial file. Elsewhere, and on file
/// systems without `O_TMPFILE`, it is a hidden `.bcast-*.part` file beside the destination.
/// A destination that is a device or a pipe is written directly.
#[derive(Debug)]
pub struct WholeFile {
    file: File,
    path: PathBuf,
    staging: Staging,
}

#[derive(Debug)]
enum Staging {
    Direct,
    #[cfg(target_os = "linux")]
    Nameless,
    Named(TempPath),
}

impl WholeFile {
    /// Starts a file that will appear at `path`, whose folder must exist.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::with_mode(path.as_ref(), 0o666)
    }

    /// As [`WholeFile::create`], readable by its owner only.
    pub fn create_private(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::with_mode(path.as_ref(), 0o600)
    }

    #[cfg_attr(not(unix), allow(unused_variables, unused_mut))]
    fn with_mode(path: &Path, mut mode: u32) -> io::Result<Self> {
        let path = match fs::metadata(path) {
            Ok(existing) if !existing.is_file() => {
                let file = OpenOptions::new().write(true).open(path)?;
                return Ok(Self { file, path: path.to_owned(), staging: Staging::Direct });
            }
            Ok(existing) => {
                // Replacing a file must not open it to more readers.
                #[cfg(unix)]
                {
                    mode &= std::os::unix::fs::MetadataExt::mode(&existing) | 0o600;
                }
                fs::canonicalize(path)?
            }
            Err(_) => path.to_owned(),
        };
        #[cfg(target_os = "linux")]
        if let Some(file) = nameless::create(folder_of(&path), mode) {
            return Ok(Self { file, path, staging: Staging::Nameless });
        }
        let mut builder = hidden_name();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(mode));
        let (file, name) = builder.tempfile_in(folder_of(&path))?.into_parts();
        Ok(Self { file, path, staging: Staging::Named(name) })
    }

    /// The open file, for seeking and positional writes.
    pub fn as_file(&self) -> &File {
        &self.file
    }

    /// Gives the file its name, replacing any older one in a single step.
    pub fn commit(self) -> io::Result<()> {
        match self.staging {
            Staging::Direct => Ok(()),
            #[cfg(target_os = "linux")]
            Staging::Nameless => nameless::name(&self.file, &self.path),
            Staging::Named(name) => Ok(name.persist(&self.path)?),
        }
    }

    /// As [`WholeFile::commit`], and waits until the file would survive a power cut.
    pub fn commit_durably(self) -> io::Result<()> {
        if matches!(self.staging, Staging::Direct) {
            return Ok(());
        }
        self.file.sync_all()?;
        let folder = folder_of(&self.path).to_owned();
        self.commit()?;
        if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
    }
}

impl Write for WholeFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn hidden_name() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".bcast-").suffix(".part");
    builder
}

#[cfg(target_os = "linux")]
mod nameless {
    use rustix::fs::{AtFlags, CWD, Mode, OFlags, linkat, open};
    use std::{fs::File, io, os::fd::AsRawFd, path::Path};

    const DESCRIPTORS: &str = "/proc/self/fd";

    pub fn create(folder: &Path, mode: u32) -> Option<File> {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        Path::new(DESCRIPTORS).exists().then(|| open(folder, flags, Mode::from_raw_mode(mode)).ok())?.map(File::from)
    }

    pub fn name(file: &File, path: &Path) -> io::Result<()> {
        let source = format!("{DESCRIPTORS}/{}", file.as_raw_fd());
        let link = |to: &Path| linkat(CWD, &source, CWD, to, AtFlags::SYMLINK_FOLLOW).map_err(io::Error::from);
        match link(path) {
            // A link cannot replace a file, but a rename can.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                Ok(super::hidden_name().make_in(super::folder_of(path), link)?.into_temp_path().persist(path)?)
            }
            other => other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_abandoned_file_leaves_the_old_one_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a");
        crate::write(&path, b"old").unwrap();
        WholeFile::create(&path).unwrap().write_all(b"new").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"old");
        crate::write(&path, b"newer").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"newer");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    }

    #[cfg(unix)]
    #[test]
    fn a_private_file_stays_private_when_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state");
        let mode = || std::os::unix::fs::MetadataExt::mode(&fs::metadata(&path).unwrap()) & 0o777;
        crate::write_private(&path, b"keys").unwrap();
        assert_eq!(mode(), 0o600);
        crate::write(&path, b"more").unwrap();
        assert_eq!(mode(), 0o600);
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_full_disk_is_called_a_full_disk() {
        let error = crate::write("/dev/full", b"media").unwrap_err();
        assert!(crate::explain(&error).starts_with("the disk is full"));
    }
}
