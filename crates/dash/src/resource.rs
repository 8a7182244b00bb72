//! What an MPD points at: URLs, byte ranges and media segments.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use url::Url;

/// A byte range as HTTP and the MPD write it: both ends count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ByteRange {
    /// The first byte's offset.
    pub first: u64,
    /// The last byte's offset; `None` runs to the end of the file.
    pub last: Option<u64>,
}

impl ByteRange {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (first, last) = text.split_once('-')?;
        let first = first.trim().parse().ok()?;
        let last = match last.trim() {
            "" => None,
            last => Some(last.parse().ok().filter(|last| (first..u64::MAX).contains(last))?),
        };
        Some(Self { first, last })
    }

    /// How many bytes the range holds, unless it is open.
    pub fn length(&self) -> Option<u64> {
        self.last?.checked_sub(self.first)?.checked_add(1)
    }
}

impl fmt::Display for ByteRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-", self.first)?;
        self.last.map_or(Ok(()), |last| write!(f, "{last}"))
    }
}

/// The base URLs in force at one level of the MPD: the first, then its alternatives.
#[derive(Clone, Debug)]
pub(crate) struct Bases {
    pub first: Arc<Url>,
    pub others: Arc<[Url]>,
}

impl Bases {
    pub fn all(&self) -> impl Iterator<Item = &Url> {
        std::iter::once(&*self.first).chain(&*self.others)
    }

    pub fn resolve(&self, reference: &str, range: Option<ByteRange>) -> Option<Resource> {
        let url = join(&self.first, reference).ok()?;
        let mut alternatives = Vec::new();
        for other in self.others.iter().filter_map(|base| join(base, reference).ok()) {
            if other != url && !alternatives.contains(&other) {
                alternatives.push(other);
            }
        }
        Some(Resource { url, range, alternatives })
    }
}

/// Resolves a reference, dropping any fragment: that is no part of what is fetched.
pub(crate) fn join(base: &Url, reference: &str) -> Result<Url, url::ParseError> {
    let mut url = base.join(reference)?;
    url.set_fragment(None);
    Ok(url)
}

/// A file, or part of one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Resource {
    /// The absolute URL, under the first base URL.
    pub url: Url,
    /// The part of the file; `None` is all of it.
    pub range: Option<ByteRange>,
    /// The same file under the other base URLs, to try when `url` fails.
    pub alternatives: Vec<Url>,
}

/// A media segment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Segment {
    /// Where its bytes are.
    pub resource: Resource,
    /// Its index segment, where that is a file of its own.
    pub index: Option<Resource>,
    /// Its place among the segments that this version of the MPD lists for the Period, from zero.
    pub position: u64,
    /// `$Number$`.
    pub number: u64,
    /// `$Time$`: its start in the Representation's timescale.
    pub time: u64,
    /// Its duration in the Representation's timescale.
    pub ticks: u64,
    /// Its start on the presentation timeline.
    pub start: Duration,
    /// Its duration; zero for a whole file in a Period of unknown length.
    pub duration: Duration,
}

/// What a URL is to a Representation. See [`Representation::locate`](crate::Representation::locate).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Found {
    /// The initialization segment.
    Init(Resource),
    /// An index segment, of the Representation or of one media segment.
    Index(Resource),
    /// The bitstream switching segment.
    BitstreamSwitching(Resource),
    /// A media segment that the MPD lists.
    Media(Segment),
    /// A media segment that fits the template and the Period of a dynamic MPD, but that this version of the MPD does
    /// not list, yet or any more. What its URL does not say (its number or its time, and its duration) is continued
    /// from the nearest listed segment, and may be wrong.
    Unlisted(Segment),
}
