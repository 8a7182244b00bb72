//! The presentation and its Periods.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use url::Url;

use crate::{Error, Representation};

/// A Media Presentation Description.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Mpd {
    /// Where the MPD came from.
    pub url: Url,
    /// Whether `@type` is `dynamic`: a live service.
    pub dynamic: bool,
    /// The wall time at which the presentation timeline is zero.
    pub availability_start_time: Option<SystemTime>,
    /// The wall time after which no segment is available.
    pub availability_end_time: Option<SystemTime>,
    /// When this version of the MPD was made.
    pub publish_time: Option<SystemTime>,
    /// `@mediaPresentationDuration`.
    pub duration: Option<Duration>,
    /// How long this version stays good. A dynamic MPD without it never changes.
    pub minimum_update_period: Option<Duration>,
    /// How long a segment stays available; without it, for ever.
    pub time_shift_buffer_depth: Option<Duration>,
    /// How far behind the live edge a player should play.
    pub suggested_presentation_delay: Option<Duration>,
    /// Where updates are to be fetched, if not from [`Mpd::url`].
    pub locations: Vec<Url>,
    /// The Periods, in order.
    pub periods: Vec<Period>,
    /// Elements that are only a link to their content, which is therefore missing from [`Mpd::periods`].
    pub remote_elements: Vec<RemoteElement>,
    /// Faults that do not stand in the way of reception, such as another system's damaged descriptor.
    pub warnings: Vec<Error>,
    pub(crate) text: Arc<str>,
}

impl Mpd {
    /// Reads an MPD that was found at `url`; for a folder, that is a `file:` URL.
    ///
    /// Nothing is fetched, and URLs of any scheme are passed on: it is for the caller to refuse a `file:` URL in an
    /// MPD that did not come from a file.
    pub fn parse(bytes: &[u8], url: &Url) -> Result<Self, Error> {
        crate::parse::mpd(bytes, url)
    }

    /// The Representations of every Period, in order.
    pub fn representations(&self) -> impl Iterator<Item = &Representation> {
        self.periods.iter().flat_map(|period| &period.representations)
    }

    /// The MPD's text, decoded.
    pub fn text(&self) -> &str {
        &self.text
    }
}

/// A stretch of the presentation with one set of Representations.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Period {
    /// What identifies the Period from one version of the MPD to the next.
    pub key: PeriodKey,
    /// `@id`.
    pub id: Option<String>,
    /// The start on the presentation timeline; `None` for a Period announced before its start is known.
    pub start: Option<Duration>,
    /// The time to the next Period or the presentation's end, where that is known.
    pub duration: Option<Duration>,
    /// The Representations of all its AdaptationSets.
    pub representations: Vec<Representation>,
    /// The element's line in the MPD.
    pub line: usize,
}

/// A Period's identity across updates: its `@id`, or else its start.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PeriodKey(pub(crate) Arc<str>);

impl fmt::Display for PeriodKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// An element with an `xlink:href`. Such links are not followed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RemoteElement {
    /// The element's name.
    pub element: String,
    /// Its line in the MPD.
    pub line: usize,
    /// The link, as written.
    pub href: String,
}

impl fmt::Display for RemoteElement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { element, line, href } = self;
        write!(f, "line {line}: {element} is at xlink:href {href:?}, which is not followed; put its content in the MPD")
    }
}
