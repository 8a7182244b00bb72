//! A Representation, flattened, and its segments.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use url::Url;

use crate::addressing::{Addressing, Media, Reference};
use crate::locate::Finder;
use crate::resource::Bases;
use crate::template::Values;
use crate::time::{from_ticks, to_ticks};
use crate::timeline::Slot;
use crate::{ByteRange, Found, PeriodKey, Protection, Resource, Segment};

/// Period lengths are written rounded, so an endless run of segments gets no further one for less than this.
const SLIVER: Duration = Duration::from_millis(1);

/// A Representation's identity across updates of the MPD.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RepresentationKey {
    pub(crate) period: PeriodKey,
    pub(crate) id: Arc<str>,
    /// Tells apart Representations that, against the standard, share an ID or have none.
    pub(crate) repeat: usize,
}

impl RepresentationKey {
    /// The Period that it is in.
    pub fn period(&self) -> &PeriodKey {
        &self.period
    }
}

/// The times of the Period and the MPD around a Representation.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub dynamic: bool,
    pub period_start: Option<Duration>,
    pub period_duration: Option<Duration>,
    pub availability_start: Option<SystemTime>,
    pub availability_end: Option<SystemTime>,
}

/// The attributes that a Representation takes from its AdaptationSet.
#[derive(Clone, Debug, Default)]
pub(crate) struct Common {
    pub mime_type: Option<Arc<str>>,
    pub codecs: Option<Arc<str>>,
    pub content_type: Option<Arc<str>>,
    pub language: Option<Arc<str>>,
    pub width: Option<u64>,
    pub height: Option<u64>,
}

pub(crate) struct Inner {
    pub key: RepresentationKey,
    pub line: usize,
    /// Where the element starts in the MPD's text.
    pub offset: usize,
    pub adaptation_set: usize,
    pub bandwidth: u64,
    pub common: Common,
    pub bases: Bases,
    pub addressing: Addressing,
    pub timing: Timing,
    pub protection: Protection,
    pub finder: OnceLock<Finder>,
}

/// One encoding of the media in one Period, with everything that it inherits. A clone shares the original.
#[derive(Clone)]
pub struct Representation(pub(crate) Arc<Inner>);

impl fmt::Debug for Representation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Representation").field("key", self.key()).field("line", &self.line()).finish_non_exhaustive()
    }
}

/// What it is.
impl Representation {
    /// What identifies it from one version of the MPD to the next.
    pub fn key(&self) -> &RepresentationKey {
        &self.0.key
    }

    /// `@id`; empty if there is none.
    pub fn id(&self) -> &str {
        &self.0.key.id
    }

    /// The element's line in the MPD.
    pub fn line(&self) -> usize {
        self.0.line
    }

    /// Its AdaptationSet's place in the Period, from zero.
    pub fn adaptation_set(&self) -> usize {
        self.0.adaptation_set
    }

    /// Bits per second.
    pub fn bandwidth(&self) -> u64 {
        self.0.bandwidth
    }

    /// `@mimeType`.
    pub fn mime_type(&self) -> Option<&str> {
        self.0.common.mime_type.as_deref()
    }

    /// `@codecs`.
    pub fn codecs(&self) -> Option<&str> {
        self.0.common.codecs.as_deref()
    }

    /// `video`, `audio`, `text` and so on: `@contentType`, or else the first half of the MIME type.
    pub fn content_type(&self) -> Option<&str> {
        self.0.common.content_type.as_deref().or_else(|| self.mime_type()?.split('/').next())
    }

    /// `@lang`.
    pub fn language(&self) -> Option<&str> {
        self.0.common.language.as_deref()
    }

    /// Width and height in pixels.
    pub fn resolution(&self) -> Option<(u64, u64)> {
        self.0.common.width.zip(self.0.common.height)
    }

    /// The base URL, then its alternatives.
    pub fn base_urls(&self) -> impl Iterator<Item = &Url> {
        self.0.bases.all()
    }

    /// Its protection and authentication descriptors.
    pub fn protection(&self) -> &Protection {
        &self.0.protection
    }
}

/// Where its segments are.
impl Representation {
    /// Ticks per second of [`Segment::time`].
    pub fn timescale(&self) -> u64 {
        self.0.addressing.timescale
    }

    /// The [`Segment::time`] at which the Period starts.
    pub fn presentation_time_offset(&self) -> u64 {
        self.0.addressing.presentation_time_offset
    }

    /// `SegmentTemplate@media`, as written.
    pub fn media_template(&self) -> Option<&str> {
        match &self.0.addressing.media {
            Media::Template(template) => Some(&template.source),
            _ => None,
        }
    }

    /// Whether it is one file (`SegmentBase`, or a bare `BaseURL`). Its one segment is then that whole file, and
    /// [`Representation::init`] is usually a range of the same file.
    pub fn is_whole_file(&self) -> bool {
        matches!(self.0.addressing.media, Media::WholeFile)
    }

    /// `@indexRange`: where the `sidx` is within a media segment.
    pub fn index_range(&self) -> Option<ByteRange> {
        self.0.addressing.index_range
    }

    /// The initialization segment.
    pub fn init(&self) -> Option<Resource> {
        self.resolve(self.0.addressing.init.as_ref()?, &self.values(0, 0))
    }

    /// The index segment for the whole Representation. One for each media segment is in [`Segment::index`].
    pub fn index(&self) -> Option<Resource> {
        match self.0.addressing.index.as_ref()? {
            Reference::Template(template) if template.varies() => None,
            reference => self.resolve(reference, &self.values(0, 0)),
        }
    }

    /// The bitstream switching segment.
    pub fn bitstream_switching(&self) -> Option<Resource> {
        self.resolve(self.0.addressing.bitstream_switching.as_ref()?, &self.values(0, 0))
    }

    /// How many media segments the MPD lists before the Period's end; `None` if they go on without end.
    ///
    /// A static MPD that gives no duration can have `None` too, and cannot be received to its end.
    pub fn segment_count(&self) -> Option<u64> {
        let Addressing { timeline, media, end_number, start_number, .. } = &self.0.addressing;
        let listed = match media {
            Media::WholeFile => return Some(1),
            Media::List(list) => Some(timeline.len().min(list.len() as u64)),
            Media::Template(_) => (!timeline.is_open()).then(|| timeline.len()),
        };
        let by_time = self.0.timing.period_duration.map(|length| {
            let length = if listed.is_none() && length > SLIVER { length - SLIVER } else { length };
            timeline.count_before_time(self.first_time_from(length))
        });
        let by_number = end_number.map(|last| timeline.count_before_number(last.saturating_add(1), *start_number));
        [listed, by_time, by_number].into_iter().flatten().min()
    }

    /// The media segment at `position`, counted from zero.
    pub fn segment(&self, position: u64) -> Option<Segment> {
        if self.segment_count().is_some_and(|count| position >= count) {
            return None;
        }
        self.build(position, self.0.addressing.timeline.slot(position, self.0.addressing.start_number)?)
    }

    /// The media segments in order, made one at a time. See [`Representation::segment_count`] for when they end.
    pub fn segments(&self) -> impl Iterator<Item = Segment> + Send + use<> {
        let this = self.clone();
        (0..u64::MAX).map_while(move |position| this.segment(position))
    }

    /// The position of the first segment whose [`Segment::time`] is `time` or later: where to carry on after an update.
    pub fn position_from(&self, time: u64) -> u64 {
        self.0.addressing.timeline.count_before_time(time)
    }

    /// What `url` is to this Representation, under any of its base URLs: nothing, one segment, or several when they
    /// are byte ranges of one file. The cost does not grow with the number of segments, but for their logarithm.
    pub fn locate(&self, url: &Url) -> Vec<Found> {
        self.0.finder.get_or_init(|| Finder::new(self)).find(self, url)
    }

    pub(crate) fn values(&self, number: u64, time: u64) -> Values<'_> {
        Values { representation_id: self.id(), bandwidth: self.0.bandwidth, number, time, ..Values::default() }
    }

    fn resolve(&self, reference: &Reference, values: &Values) -> Option<Resource> {
        match reference {
            Reference::Plain(text, range) => self.0.bases.resolve(text, *range),
            Reference::Template(template) => self.0.bases.resolve(&template.expand(values), None),
        }
    }

    /// The first media time that is `offset` or more into the Period.
    pub(crate) fn first_time_from(&self, offset: Duration) -> u64 {
        let ticks = to_ticks(offset, self.timescale());
        let inexact = from_ticks(ticks, self.timescale()) < offset;
        self.presentation_time_offset().saturating_add(ticks).saturating_add(inexact.into())
    }

    /// Where a media time is on the presentation timeline.
    pub(crate) fn presentation_time(&self, time: u64) -> Duration {
        let (start, zero) = (self.0.timing.period_start.unwrap_or_default(), self.presentation_time_offset());
        let distance = from_ticks(time.abs_diff(zero), self.timescale());
        if time >= zero { start.saturating_add(distance) } else { start.saturating_sub(distance) }
    }

    pub(crate) fn build(&self, position: u64, Slot { number, time, duration }: Slot) -> Option<Segment> {
        let Inner { bases, addressing, .. } = &*self.0;
        let values = self.values(number, time);
        let (resource, index) = match (&addressing.media, &addressing.index) {
            (Media::WholeFile, _) => (bases.resolve("", None)?, None),
            (Media::Template(media), Some(Reference::Template(index))) if index.varies() => {
                (bases.resolve(&media.expand(&values), None)?, bases.resolve(&index.expand(&values), None))
            }
            (Media::Template(media), _) => (bases.resolve(&media.expand(&values), None)?, None),
            (Media::List(list), _) => {
                let listed = list.get(usize::try_from(position).ok()?)?;
                let index = listed.index.as_ref().and_then(|index| bases.resolve(index, listed.index_range));
                (bases.resolve(&listed.media, listed.range)?, index)
            }
        };
        let (start, length) = (self.presentation_time(time), from_ticks(duration, self.timescale()));
        Some(Segment { resource, index, position, number, time, ticks: duration, start, duration: length })
    }
}

/// When its segments can be fetched (ISO/IEC 23009-1, 5.3.9.5.3).
impl Representation {
    /// How long a segment of a dynamic MPD stays available; `None` is for ever.
    pub fn time_shift_buffer_depth(&self) -> Option<Duration> {
        self.0.addressing.time_shift_buffer_depth
    }

    /// The wall time from which `segment` is available; `None` in a static MPD, or while the Period has no start.
    pub fn available_from(&self, segment: &Segment) -> Option<SystemTime> {
        self.0.timing.period_start.filter(|_| self.0.timing.dynamic)?;
        let end = self.presentation_time(segment.time.saturating_add(segment.ticks));
        self.wall_time(end.saturating_sub(self.earliness(segment.ticks)))
    }

    /// The wall time at which `segment` stops being available, if it ever does.
    pub fn available_until(&self, segment: &Segment) -> Option<SystemTime> {
        let depth = self.time_shift_buffer_depth().filter(|_| self.0.timing.dynamic);
        let end = self.presentation_time(segment.time.saturating_add(segment.ticks.saturating_mul(2)));
        let leaves = depth.and_then(|depth| self.wall_time(end.saturating_add(depth)));
        [leaves, self.0.timing.availability_end].into_iter().flatten().min()
    }

    /// The positions of the segments that are available at `now`. In a static MPD, that is all of them.
    pub fn available(&self, now: SystemTime) -> Range<u64> {
        let Addressing { timeline, start_number, .. } = &self.0.addressing;
        let count = self.segment_count().unwrap_or(timeline.len());
        if !self.0.timing.dynamic {
            return 0..count;
        }
        let zero = self.0.timing.availability_start.unwrap_or(SystemTime::UNIX_EPOCH);
        let (Some(_), Ok(elapsed)) = (self.0.timing.period_start, now.duration_since(zero)) else { return 0..0 };
        let leading = |passed: &dyn Fn(Slot) -> bool| {
            let (mut low, mut high) = (0, count);
            while low < high {
                let middle = low + (high - low) / 2;
                if timeline.slot(middle, *start_number).is_some_and(passed) { low = middle + 1 } else { high = middle }
            }
            low
        };
        let after = |slot: Slot, lengths| {
            self.presentation_time(slot.time.saturating_add(slot.duration.saturating_mul(lengths)))
        };
        let end = leading(&|slot| after(slot, 1).saturating_sub(self.earliness(slot.duration)) <= elapsed);
        let start = match self.time_shift_buffer_depth() {
            _ if self.0.timing.availability_end.is_some_and(|last| now >= last) => end,
            Some(depth) => leading(&|slot| after(slot, 2).saturating_add(depth) <= elapsed),
            None => 0,
        };
        start.min(end)..end
    }

    /// `@availabilityTimeOffset`. `INF` would make an endless timeline available at once, so it counts as one segment.
    fn earliness(&self, ticks: u64) -> Duration {
        match self.0.addressing.availability_time_offset {
            Duration::MAX => from_ticks(ticks, self.timescale()),
            offset => offset,
        }
    }

    fn wall_time(&self, presentation_time: Duration) -> Option<SystemTime> {
        self.0.timing.availability_start.unwrap_or(SystemTime::UNIX_EPOCH).checked_add(presentation_time)
    }
}
