//! How a command ends badly: one message and an exit status.

use std::{fmt::Display, io, path::Path, process::ExitCode};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    NotDelivered = 1,
    Usage = 2,
    Malformed = 3,
    NoKey = 4,
    Card = 5,
    Integrity = 6,
    Forbidden = 7,
}

#[derive(Debug)]
pub struct Failure {
    pub exit: Exit,
    pub message: String,
}

impl Failure {
    pub fn new(exit: Exit, message: impl Display) -> Self {
        Self { exit, message: message.to_string() }
    }

    /// A file could not be read or written.
    pub fn file(path: &Path, error: &io::Error) -> Self {
        let exit = if bcast_files::is_over_limit(error) { Exit::Malformed } else { Exit::NotDelivered };
        Self::new(exit, bcast_files::explain(error)).at(path.display())
    }

    /// Puts the place in front of the message.
    pub fn at(self, place: impl Display) -> Self {
        Self::new(self.exit, format_args!("{place}: {}", self.message))
    }

    pub fn report(self) -> ExitCode {
        note!("bcast: {}", self.message);
        ExitCode::from(self.exit as u8)
    }
}
