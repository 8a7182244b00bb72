//! Why a presentation was not protected.

use bcast_text::Printable;
use std::{io, path::PathBuf};

/// A failure of the packager.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The options contradict each other or the standard.
    #[error("{0}")]
    Options(&'static str),
    /// A file could not be read or written.
    #[error("{}: {}", Printable(path.display()), bcast_files::explain(cause))]
    File {
        /// The file.
        path: PathBuf,
        /// The system's error.
        cause: io::Error,
    },
    /// The MPD cannot be read.
    #[error(transparent)]
    Mpd(#[from] bcast_dash::Error),
    /// The presentation is of a kind that cannot be protected in this way.
    #[error("{}: {why}", Printable(place))]
    Unsuitable {
        /// The file or Representation.
        place: String,
        /// The cause and the remedy.
        why: &'static str,
    },
    /// A segment is at fault.
    #[error("{}: {fault}", Printable(path))]
    Media {
        /// The file.
        path: String,
        /// What is wrong, and where.
        fault: bcast_media::Fault,
    },
    /// An option does not fit its field in a key message.
    #[error("cannot make a key message: {0}")]
    Message(#[from] bcast_mikey::Error),
    /// The IMSI is not one.
    #[error("cannot make the card profile: {0}")]
    Card(#[from] bcast_uicc::SettingsError),
    /// The system gave no random numbers.
    #[error("the system gave no random numbers ({0}); give a seed")]
    Random(String),
}

impl From<bcast_media::Fault> for Error {
    fn from(fault: bcast_media::Fault) -> Self {
        Self::Media { path: "the segment".into(), fault }
    }
}

impl Error {
    /// Names the file that a fault in the media is in.
    pub(crate) fn in_file(self, path: &str) -> Self {
        match self {
            Self::Media { fault, .. } => Self::Media { path: path.into(), fault },
            other => other,
        }
    }

    pub(crate) fn unsuitable(place: impl Into<String>, why: &'static str) -> Self {
        Self::Unsuitable { place: place.into(), why }
    }
}

pub(crate) type Result<T> = std::result::Result<T, Error>;
