//! Why a stream was not decrypted.

use bcast_files::explain;
use bcast_media::{Fault, FourCc, KeyRequest};
use bcast_text::Printable;
use std::{io, path::PathBuf};

/// A failure of [`decrypt`](crate::decrypt). Offsets count from the start of the named input.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error<E> {
    /// An input could not be opened or read.
    #[error("cannot read {}{}: {}", Printable(input), at(*offset), explain(cause))]
    Read {
        /// The input's name.
        input: String,
        /// How far it had been read.
        offset: u64,
        /// The system's error.
        cause: io::Error,
    },
    /// The output could not be written.
    #[error("cannot write the output: {}", explain(.0))]
    Write(io::Error),
    /// An input that cannot seek had to be set aside, and could not be.
    #[error("cannot set the input aside in {} (TMPDIR): {}", Printable(folder.display()), explain(cause))]
    Spool {
        /// [`Options::spool_folder`](crate::Options::spool_folder).
        folder: PathBuf,
        /// The system's error.
        cause: io::Error,
    },
    /// The media is at fault.
    #[error("{}: {fault}", Printable(input))]
    Media {
        /// The input's name.
        input: String,
        /// What is wrong, and where.
        fault: Fault,
    },
    /// The key source refused a key.
    #[error("{}: '{in_box}' box at byte {offset}: {cause}", Printable(input))]
    Key {
        /// The input's name.
        input: String,
        /// Where the box that needs the key starts.
        offset: u64,
        /// That box.
        in_box: FourCc,
        /// What was asked for.
        request: KeyRequest,
        /// The key source's answer.
        cause: E,
    },
    /// The progress callback asked to stop.
    #[error("stopped before the end")]
    Stopped,
}

fn at(offset: u64) -> String {
    if offset == 0 { String::new() } else { format!(" at byte {offset}") }
}

/// A failure whose place is still a position in the whole stream.
#[derive(Debug)]
pub(crate) enum Failure {
    Read(u64, io::Error),
    Spool(io::Error),
    Media(Fault),
    /// The progress callback, or the writer, whose own error then takes this one's place.
    Stopped,
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Media(fault)
    }
}
