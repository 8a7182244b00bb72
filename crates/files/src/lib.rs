//! Files that are written whole or not at all, and read only up to a limit.
//!
//! ```
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("clear.mp4");
//! use std::io::Write;
//!
//! let mut file = bcast_files::WholeFile::create(&path)?;
//! file.write_all(b"media")?;
//! assert!(!path.exists());
//! file.commit()?;
//! assert_eq!(bcast_files::read(&path, 1024)?, b"media");
//! # Ok::<(), std::io::Error>(())
//! ```

mod whole_file;

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Write},
    path::{Component, Path, PathBuf},
};
pub use whole_file::WholeFile;

/// Writes `bytes` to `path` through a [`WholeFile`].
pub fn write(path: impl AsRef<Path>, bytes: &[u8]) -> io::Result<()> {
    let mut file = WholeFile::create(path)?;
    file.write_all(bytes)?;
    file.commit()
}

/// Writes a file that only its owner can read, and that is on the disk when the call returns.
pub fn write_private(path: impl AsRef<Path>, bytes: &[u8]) -> io::Result<()> {
    let mut file = WholeFile::create_private(path)?;
    file.write_all(bytes)?;
    file.commit_durably()
}

/// Reads a whole file, failing with [`ErrorKind::FileTooLarge`] as soon as it proves longer than `limit` bytes.
pub fn read(path: impl AsRef<Path>, limit: u64) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let length = file.metadata()?.len();
    read_from(file, Some(length), limit)
}

/// As [`read`], from any reader. `length` is what the reader claims to hold.
pub fn read_from(reader: impl Read, length: Option<u64>, limit: u64) -> io::Result<Vec<u8>> {
    let too_large = || io::Error::new(ErrorKind::FileTooLarge, format!("it is longer than the limit of {limit} bytes"));
    if length.is_some_and(|length| length > limit) {
        return Err(too_large());
    }
    let mut bytes = Vec::with_capacity(length.unwrap_or(0) as usize);
    reader.take(limit.saturating_add(1)).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit { Err(too_large()) } else { Ok(bytes) }
}

/// Whether this is the refusal of [`read`] or [`read_from`], and not the system's refusal to grow a file.
pub fn is_over_limit(error: &io::Error) -> bool {
    error.kind() == ErrorKind::FileTooLarge && error.raw_os_error().is_none()
}

/// The place of `relative` inside `folder`, with the folders on the way made.
///
/// Fails for a path that is absolute, holds `..` or passes through a symbolic link, so a name from outside cannot
/// lead out of `folder`.
pub fn place_inside(folder: impl AsRef<Path>, relative: impl AsRef<Path>) -> io::Result<PathBuf> {
    let escapes = || io::Error::new(ErrorKind::InvalidInput, "the path would lead out of the output folder");
    let relative = relative.as_ref();
    if relative.file_name().is_none() || !relative.components().all(|part| matches!(part, Component::Normal(_))) {
        return Err(escapes());
    }
    let mut path = folder.as_ref().to_owned();
    for part in relative.components() {
        if !path.is_dir() {
            fs::create_dir_all(&path)?;
        }
        path.push(part);
        if path.is_symlink() {
            return Err(escapes());
        }
    }
    Ok(path)
}

/// The cause of a failed read or write in plain words, with its remedy where there is one.
pub fn explain(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::StorageFull => "the disk is full; free some space and run again".into(),
        ErrorKind::QuotaExceeded => "the disk is full (your quota is used up); free some space and run again".into(),
        ErrorKind::FileTooLarge if !is_over_limit(error) => {
            "the file is too large for this disk or your limits; choose another place".into()
        }
        ErrorKind::NotFound => "no such file or folder; check the path".into(),
        ErrorKind::PermissionDenied => "permission denied; check its owner and mode".into(),
        ErrorKind::IsADirectory => "it is a folder; name a file".into(),
        ErrorKind::ReadOnlyFilesystem => "the disk is read-only; choose another place".into(),
        _ => error.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reading_stops_one_byte_above_the_limit() {
        assert_eq!(read_from(&b"abc"[..], None, 3).unwrap(), b"abc");
        assert!(is_over_limit(&read_from(io::repeat(0), None, 3).unwrap_err()));
        assert_eq!(read_from(io::empty(), Some(u64::MAX), 3).unwrap_err().kind(), ErrorKind::FileTooLarge);
    }

    #[test]
    fn no_name_leads_out_of_the_folder() {
        let folder = tempfile::tempdir().unwrap();
        assert_eq!(place_inside(&folder, "a b/é%.m4s").unwrap(), folder.path().join("a b/é%.m4s"));
        for name in ["../x", "a/../../x", "/x", "", "."] {
            assert!(place_inside(&folder, name).is_err(), "{name}");
        }
        #[cfg(unix)]
        {
            std::os::unix::fs::symlink("..", folder.path().join("link")).unwrap();
            assert!(place_inside(&folder, "link/x").is_err());
        }
    }
}
