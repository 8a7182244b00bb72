//! Why the laboratory could not do its work. A case that fails is no error.

use std::{
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
};

/// Why cases could not be read, run or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file or folder could not be read or written.
    #[error("{}: {}", path.display(), bcast_files::explain(cause))]
    File {
        /// Which.
        path: PathBuf,
        /// Why not.
        cause: io::Error,
    },
    /// A file of cases is wrong.
    #[error("{file}: {}{problem}", line.map(|line| format!("line {line}: ")).unwrap_or_default())]
    Catalogue {
        /// Its name.
        file: String,
        /// The line, from 1.
        line: Option<usize>,
        /// The cause and its remedy.
        problem: String,
    },
    /// A selection names no case.
    #[error("no case matches {0}; list the cases to see their IDs and clauses")]
    NoMatch(String),
    /// The terminal's command cannot be used.
    #[error("the terminal's command {0}")]
    Command(String),
    /// The virtual reader does not take the card.
    #[error("no virtual reader at {address} ({cause}); install vsmartcard-vpcd and start pcscd")]
    Reader {
        /// Where it should listen.
        address: SocketAddr,
        /// What happened.
        cause: io::Error,
    },
    /// The card under test cannot be opened.
    #[error(transparent)]
    Card(#[from] bcast_card::Error),
    /// The card under test wants a PIN that may not be presented.
    #[error("the card wants its PIN; put it into the profile, and accept with --may-block-pin if one try is left")]
    NoPin,
    /// The card under test is not the profile's.
    #[error("the card's IMSI is {card} and the profile's is {profile}; give this card's test profile")]
    OtherCard {
        /// The card's IMSI.
        card: String,
        /// The profile's IMSI.
        profile: String,
    },
    /// The system refused a socket, a thread or a temporary folder.
    #[error("cannot set up a case: {0}")]
    System(#[from] io::Error),
    /// An export's folder holds something already.
    #[error("{}: the folder is not empty; name a new one, or remove what is in it", .0.display())]
    NotEmpty(PathBuf),
    /// The run was stopped on request.
    #[error("stopped before the last case; no report is written")]
    Stopped,
}

impl Error {
    pub(crate) fn file(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::File { path: path.into(), cause }
    }
}

/// Why a case cannot be set up as it is written.
pub(crate) type Mistake = Box<dyn std::error::Error>;
