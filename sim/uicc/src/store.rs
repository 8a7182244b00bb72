//! The file in which a card's state outlives the process.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io,
    path::{Path, PathBuf},
};

use zeroize::Zeroizing;

use crate::state::State;

pub(crate) const FORMAT: u32 = 1;
/// Several times what a full card needs.
const MAX_BYTES: u64 = 4 << 20;

/// Why a state file cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StateError {
    /// It cannot be read or written.
    #[error("{}", bcast_files::explain(.0))]
    Io(#[from] io::Error),
    /// Another process has it.
    #[error("another process is using this card state; stop that process, or use another file")]
    Locked,
    /// It is a folder, a device or a pipe.
    #[error("a card state must be an ordinary file; name one")]
    NotAFile,
    /// It is not a state file.
    #[error("line {0}: this is not a card state, or it is damaged; delete it to start with a fresh card")]
    Damaged(usize),
    /// A later version wrote it.
    #[error("the card state is in format {0}, and this version reads format {FORMAT}; use a newer version")]
    Format(u32),
    /// It belongs to another profile.
    #[error("this is the state of another card, with another kind, IMSI or key; use a separate file for each card")]
    OtherCard,
}

/// A file of secrets that only this process uses and only its owner reads. Each write replaces it in one step.
///
/// The lock is on `NAME.lock` beside it, and ends with the process, however that ends.
#[derive(Debug)]
pub struct StateFile {
    path: PathBuf,
    _lock: File,
}

impl StateFile {
    /// Takes the file for this process. It need not exist yet.
    pub fn lock(path: &Path) -> Result<Self, StateError> {
        if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
            return Err(StateError::NotAFile);
        }
        // Two names for one file must meet at one lock.
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let mut options = OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let lock = options.create(true).append(true).open(path.with_added_extension("lock"))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path, _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(StateError::Locked),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    /// The contents; `None` if the file is missing or empty.
    pub fn read(&self) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        match bcast_files::read(&self.path, MAX_BYTES) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            result => Ok(Some(Zeroizing::new(result?)).filter(|bytes| !bytes.is_empty())),
        }
    }

    /// Replaces the contents, and returns when they are on the disk.
    pub fn write(&self, bytes: &[u8]) -> io::Result<()> {
        bcast_files::write_private(&self.path, bytes)
    }

    pub(crate) fn load(&self) -> Result<Option<State>, StateError> {
        #[derive(serde::Deserialize)]
        struct Version {
            format: u32,
        }
        let Some(bytes) = self.read()? else { return Ok(None) };
        let text = bcast_text::decode(&bytes).map_err(|_| StateError::Damaged(1))?;
        // serde's own words could quote a key.
        let damaged = |error: serde_json::Error| StateError::Damaged(error.line());
        match serde_json::from_str::<Version>(&text).map_err(damaged)?.format {
            FORMAT => serde_json::from_str(&text).map(Some).map_err(damaged),
            other => Err(StateError::Format(other)),
        }
    }

    pub(crate) fn save(&self, state: &State) -> io::Result<()> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(8192 + 2048 * state.seks.len()));
        serde_json::to_writer_pretty(&mut *bytes, state)?;
        bytes.push(b'\n');
        self.write(&bytes)
    }
}
