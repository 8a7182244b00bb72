//! Why a broadcast did not start, or stopped.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

/// A failure of the broadcaster.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The options contradict each other, or are out of range.
    #[error("{0}")]
    Options(&'static str),
    /// A file of the service could not be read.
    #[error("{}: {}", path.display(), bcast_files::explain(cause))]
    File {
        /// The file.
        path: PathBuf,
        /// The system's error.
        cause: io::Error,
    },
    /// The service's MPD cannot be read.
    #[error(transparent)]
    Mpd(#[from] bcast_dash::Error),
    /// The presentation is of a kind that cannot be broadcast.
    #[error("{place}: {why}")]
    Unsuitable {
        /// The file or the Representation.
        place: String,
        /// The cause and the remedy.
        why: String,
    },
    /// A looped clip could not be protected.
    #[error(transparent)]
    Packager(#[from] bcast_packager::Error),
    /// A datagram could not be sent.
    #[error("cannot send to {destination}: {cause}; check the address, and that an interface has a route to it")]
    Send {
        /// Where to.
        destination: SocketAddr,
        /// The system's error.
        cause: io::Error,
    },
    /// The capture could not be written.
    #[error("{}", bcast_files::explain(.0))]
    Capture(io::Error),
}

impl Error {
    pub(crate) fn unsuitable(place: impl ToString, why: impl ToString) -> Self {
        Self::Unsuitable { place: place.to_string(), why: why.to_string() }
    }
}
