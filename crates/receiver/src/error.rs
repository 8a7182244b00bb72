use bcast_card::ErrorClass;
use bcast_media::{Class, Fault};
use bcast_terminal::Refusal;
use std::{fmt, io};

/// The kinds of failure that a program treats differently. Each one's value is the `bcast` command's exit status.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A file, a server or the broadcast did not deliver, or the output could not be written.
    NotDelivered = 1,
    /// The caller asked for something that cannot be done.
    Usage = 2,
    /// Input is malformed, unsupported or over a limit.
    Malformed = 3,
    /// Not subscribed, expired, out of credit, a parental block, no usable STKM, no TBK.
    NoKey = 4,
    /// Reader or card trouble, or a wrong PIN.
    Card = 5,
    /// A MAC, tag, digest or padding is wrong.
    Integrity = 6,
    /// The usage rules forbid this output.
    Forbidden = 7,
}

/// Why something was not delivered. Its text gives the place, the cause and the remedy.
///
/// The text may quote an MPD or a server, so escape it for where it is shown.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    place: String,
    cause: String,
    refusal: Option<Box<Refusal>>,
    may_pass: bool,
}

impl Error {
    /// An error of a [`Source`](crate::Source), [`Sink`](crate::Sink) or [`KeySystem`](crate::KeySystem) of your own.
    pub fn new(kind: ErrorKind, cause: impl fmt::Display) -> Self {
        Self { kind, place: String::new(), cause: cause.to_string(), refusal: None, may_pass: false }
    }

    /// The broad kind.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The terminal's or the card's exact reason, if a key was refused.
    pub fn refusal(&self) -> Option<&Refusal> {
        self.refusal.as_deref()
    }

    /// The text without its place.
    pub fn cause(&self) -> &str {
        &self.cause
    }

    /// Puts a place in front of the text, unless it is already there.
    pub fn at(mut self, place: impl fmt::Display) -> Self {
        let place = format!("{place}: ");
        if !self.place.ends_with(&place) {
            self.place.insert_str(0, &place);
        }
        self
    }

    /// Whether its place already names this file.
    pub(crate) fn names(&self, path: &str) -> bool {
        self.place.contains(&format!("/{path}: ")) || self.place.starts_with(&format!("{path}: "))
    }

    pub(crate) fn malformed(cause: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Malformed, cause)
    }

    pub(crate) fn io(place: impl fmt::Display, error: &io::Error) -> Self {
        let kind = if bcast_files::is_over_limit(error) { ErrorKind::Malformed } else { ErrorKind::NotDelivered };
        Self::new(kind, bcast_files::explain(error)).at(place)
    }

    pub(crate) fn with_remark(mut self, remark: impl fmt::Display) -> Self {
        self.cause = format!("{}; {remark}", self.cause);
        self
    }

    /// Marks it as one that something still to arrive could lift.
    pub(crate) fn passing(self) -> Self {
        Self { may_pass: true, ..self }
    }

    pub(crate) fn may_pass(&self) -> bool {
        self.may_pass
    }

    /// Whether the key is with a card that is busy or away.
    pub(crate) fn awaits_card(&self) -> bool {
        matches!(self.refusal(), Some(Refusal::Pending(_)))
            || self.card_error().is_some_and(bcast_card::Error::is_transient)
    }

    pub(crate) fn card_error(&self) -> Option<&bcast_card::Error> {
        match self.refusal()? {
            Refusal::Card { error, .. } => Some(error),
            _ => None,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.place, self.cause)
    }
}

impl std::error::Error for Error {}

impl From<ErrorClass> for ErrorKind {
    fn from(class: ErrorClass) -> Self {
        match class {
            ErrorClass::NoKey => Self::NoKey,
            ErrorClass::Card => Self::Card,
            ErrorClass::Integrity => Self::Integrity,
            ErrorClass::Malformed => Self::Malformed,
        }
    }
}

impl From<bcast_card::Error> for Error {
    fn from(error: bcast_card::Error) -> Self {
        Self::new(error.class().into(), error)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        use Refusal::*;
        let kind = match &refusal {
            Card { error, .. } => error.class().into(),
            Message(bcast_mikey::Error::Version(_)) => ErrorKind::NoKey,
            MappingCounts { .. } | Signalling(_) | Message(_) | MessageTooLong { .. } | TooManyLtkms => {
                ErrorKind::Malformed
            }
            Forbidden(_) => ErrorKind::Forbidden,
            _ => ErrorKind::NoKey,
        };
        let error = Self::new(kind, &refusal);
        Self { may_pass: refusal.may_pass(), refusal: Some(Box::new(refusal)), ..error }
    }
}

impl From<bcast_media::Reason> for Error {
    fn from(reason: bcast_media::Reason) -> Self {
        Self::new(if reason.class() == Class::Integrity { ErrorKind::Integrity } else { ErrorKind::Malformed }, reason)
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        let place = fault.in_box.map(|name| format!("'{name}' box at ")).unwrap_or_default();
        Self::from(fault.reason).at(format_args!("{place}byte {}", fault.offset))
    }
}

impl From<bcast_media::Error<Error>> for Error {
    fn from(error: bcast_media::Error<Error>) -> Self {
        match error {
            bcast_media::Error::Media(fault) => fault.into(),
            bcast_media::Error::Key { cause, .. } => cause,
        }
    }
}

impl From<bcast_dash::Error> for Error {
    fn from(error: bcast_dash::Error) -> Self {
        Self::malformed(error)
    }
}
