//! Why an MPD was refused.

use std::fmt;

/// A place in an MPD.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Place {
    /// Counted from 1.
    pub line: usize,
    /// The element's local name.
    pub element: String,
    /// The attribute, if one is at fault.
    pub attribute: Option<&'static str>,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.element)?;
        self.attribute.map_or(Ok(()), |attribute| write!(f, "@{attribute}"))
    }
}

/// Why an MPD could not be read or rewritten. Every one is input that is malformed, unsupported or over a limit.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file is not XML, or is over the XML reader's limits.
    #[error(transparent)]
    Xml(#[from] bcast_text::xml::Error),
    /// The file is XML of another kind, such as a server's error page.
    #[error("the root element is <{root}>, not <MPD>; check that this is the manifest's address")]
    NotMpd {
        /// The root element's name.
        root: String,
    },
    /// A value cannot be read.
    #[error("{place} is {value:?}, but must be {expected}")]
    Invalid {
        /// Where it is.
        place: Place,
        /// Its first characters.
        value: String,
        /// What belongs there.
        expected: String,
    },
    /// Something required is absent.
    #[error("{place} lacks {what}; add it")]
    Missing {
        /// The element that needs it.
        place: Place,
        /// What is needed.
        what: &'static str,
    },
    /// The MPD uses something that is not implemented.
    #[error("{place}: {what} is not supported; package the service without it")]
    Unsupported {
        /// Where it is.
        place: Place,
        /// What it is.
        what: &'static str,
    },
    /// The MPD is over one of the [`limits`](crate::limits).
    #[error("{place}: more than {limit} {what}, which is the limit; split or simplify the MPD")]
    Limit {
        /// Where the limit was passed.
        place: Place,
        /// What was counted.
        what: &'static str,
        /// How many are allowed.
        limit: usize,
    },
    /// A PlayReady Object in the MPD cannot be read. This is only ever among [`Mpd::warnings`](crate::Mpd::warnings).
    #[error("{place}: {cause}")]
    PlayReady {
        /// The element that holds it.
        place: Place,
        /// What is wrong with it.
        cause: crate::playready::Error,
    },
    /// A segment from before the first that the MPD lists has no known cryptoperiod.
    #[error("segment {number} is before the first that the MPD lists, so its cryptoperiod is unknown")]
    BeforeFirstSegment {
        /// The segment's number.
        number: u64,
    },
    /// Two resources would be written to one file.
    #[error("{first} and {second} would both be stored as {path:?}; give them different file names")]
    SamePath {
        /// One URL. A `*` stands for a template's number or time.
        first: String,
        /// The other; the same, for the segments of one template.
        second: String,
        /// The path of both.
        path: String,
    },
    /// No template can name the paths that a template's segments are given.
    #[error("{place}: no template can name {path:?}, where {url} is stored; put the segments under the MPD's folder")]
    NoLocalTemplate {
        /// The Representation.
        place: Place,
        /// A segment that the rewritten MPD would not find.
        url: String,
        /// Its path.
        path: String,
    },
    /// A [`Recording`](crate::Recording) without segments has no MPD.
    #[error("no segment was stored, so there is no MPD to write")]
    NothingRecorded,
    /// A [`Recording`](crate::Recording) spans more time than an MPD may state.
    #[error("the stored segments span over 34,000 years; check the MPD's times and timescales")]
    RecordingTooLong,
}
