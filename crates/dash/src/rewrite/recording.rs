//! A static MPD for exactly the segments that were stored, over any number of MPD updates.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::Copy;
use super::references::{References, SEGMENT_INFO};
use super::tree::{Child, Tag};
use crate::addressing::Media;
use crate::time::{format_duration, from_ticks, to_ticks};
use crate::timeline::Slot;
use crate::{ByteRange, Error, Mpd, PeriodKey, Representation, RepresentationKey, Resource, Segment};

const LIVE_ATTRIBUTES: [&str; 6] = [
    "availabilityStartTime",
    "availabilityEndTime",
    "publishTime",
    "minimumUpdatePeriod",
    "timeShiftBufferDepth",
    "suggestedPresentationDelay",
];
const LIVE_ELEMENTS: [&str; 4] = ["UTCTiming", "ServiceDescription", "LeapSecondInformation", "ProducerReferenceTime"];
const LIST_PROFILE: &str = "urn:mpeg:dash:profile:isoff-main:2011";

/// Collects stored segments, and writes a static MPD that lists them and no others.
///
/// Each Period is cut to what was stored of it, and the Periods follow one another from zero.
///
/// ```
/// # use bcast_dash::{Layout, Mpd, Recording, Url};
/// let text = r#"<MPD type="dynamic"><Period id="a"><AdaptationSet><Representation id="v">
///   <SegmentTemplate duration="2" media="$Number$.m4s"/></Representation></AdaptationSet></Period></MPD>"#;
/// let live = Mpd::parse(text.as_bytes(), &Url::parse("https://example.com/live.mpd")?)?;
/// let (video, layout) = (&live.periods[0].representations[0], Layout::new(&live)?);
/// let mut recording = Recording::new();
/// for position in 1000..1003 {
///     recording.add(&live, video, &video.segment(position).unwrap());
/// }
/// let stored = Mpd::parse(recording.clear_mpd(&|url| layout.path(url))?.as_bytes(), &live.url)?;
/// let numbers: Vec<_> = stored.periods[0].representations[0].segments().map(|segment| segment.number).collect();
/// assert_eq!((stored.dynamic, numbers), (false, vec![1001, 1002, 1003]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Default)]
pub struct Recording {
    tracks: BTreeMap<RepresentationKey, Track>,
    moved: HashMap<(Url, ByteRange), ByteRange>,
}

#[derive(Debug)]
struct Track {
    /// The latest version, and the MPD that it is in.
    representation: Representation,
    text: Arc<str>,
    /// The first and lowest `@startNumber`, from which cryptoperiods count.
    start_number: u64,
    /// By time. A segment is only kept whole if the template cannot make it again.
    segments: BTreeMap<u64, (Slot, Option<Box<Segment>>)>,
}

impl Recording {
    /// An empty recording.
    pub fn new() -> Self {
        Self::default()
    }

    /// Notes that `segment` was stored, in any order. `representation` is one of `mpd`'s.
    pub fn add(&mut self, mpd: &Mpd, representation: &Representation, segment: &Segment) {
        let start_number = representation.0.addressing.start_number;
        let track = self.tracks.entry(representation.key().clone()).or_insert_with(|| Track {
            representation: representation.clone(),
            text: mpd.text.clone(),
            start_number,
            segments: BTreeMap::new(),
        });
        if !Arc::ptr_eq(&track.representation.0, &representation.0) {
            track.update(mpd, representation);
        }
        let slot = Slot { number: segment.number, time: segment.time, duration: segment.ticks };
        let whole = representation.media_template().is_none().then(|| Box::new(segment.clone()));
        track.segments.insert(slot.time, (slot, whole));
    }

    /// Notes that a resource which is part of a file was stored at another range of it.
    pub fn moved(&mut self, resource: &Resource, range: ByteRange) {
        self.moved.extend(resource.range.map(|from| ((resource.url.clone(), from), range)));
    }

    /// Whether no segment has been added.
    pub fn is_empty(&self) -> bool {
        self.tracks.is_empty()
    }

    /// The MPD for segments that were stored clear. `path_of` is as for [`Mpd::rewrite`].
    pub fn clear_mpd(&self, path_of: &dyn Fn(&Url) -> String) -> Result<String, Error> {
        self.write(path_of, false)
    }

    /// The MPD for segments that were stored as they came. It keeps the descriptors, with their URLs unchanged, and
    /// the segment numbers on which SEA's keys and IVs depend.
    pub fn protected_mpd(&self, path_of: &dyn Fn(&Url) -> String) -> Result<String, Error> {
        self.write(path_of, true)
    }

    fn write(&self, path_of: &dyn Fn(&Url) -> String, protected: bool) -> Result<String, Error> {
        let range_of = |resource: &Resource| self.moved.get(&(resource.url.clone(), resource.range?)).copied();
        let mut writer = Writer { references: References { path_of, range_of: &range_of }, protected, has_list: false };
        let mut periods: BTreeMap<&PeriodKey, Vec<&Track>> = BTreeMap::new();
        for (key, track) in &self.tracks {
            periods.entry(key.period()).or_default().push(track);
        }
        let mut periods: Vec<_> = periods.into_values().collect();
        periods
            .sort_by_key(|tracks| (tracks[0].representation.0.timing.period_start, tracks[0].representation.0.offset));

        let last = periods.last().ok_or(Error::NothingRecorded)?;
        let mut out = Copy::of(&last[0].text, protected)?;
        let is_period = |child: &Child| matches!(child, Child::Tag(tag) if tag.is("Period"));
        out.root.remove(&[&LIVE_ELEMENTS[..], &["BaseURL"]].concat());
        let place = out.root.children.iter().position(is_period).unwrap_or_default();
        out.root.remove(&["Period"]);

        let (mut start, mut written, mut sources) = (Duration::ZERO, Vec::new(), Sources::default());
        for tracks in &periods {
            let (mut period, duration) = writer.period(tracks, &mut sources)?;
            period.set("start", format_duration(start));
            period.set("duration", format_duration(duration));
            start = start.saturating_add(duration);
            if start >= crate::time::TOO_LONG {
                return Err(Error::RecordingTooLong);
            }
            written.extend([Child::Text("\n".into()), Child::Tag(period)]);
        }
        out.root.children.splice(place..place, written);
        out.root.declare_like(&sources.namespaces);
        out.root.unset(&LIVE_ATTRIBUTES);
        out.root.set("type", "static");
        out.root.set("mediaPresentationDuration", format_duration(start));
        out.root.set_some("profiles", writer.has_list.then_some(LIST_PROFILE));
        // Spelling out IDs and bases can take a URL over a limit that the original kept.
        let text = out.write();
        Mpd::parse(text.as_bytes(), &super::trial_url(""))?;
        Ok(text)
    }
}

impl Track {
    fn update(&mut self, mpd: &Mpd, representation: &Representation) {
        let old = &self.representation;
        if old.media_template() != representation.media_template()
            || !old.base_urls().take(1).eq(representation.base_urls().take(1))
        {
            for (slot, whole) in self.segments.values_mut().filter(|(_, whole)| whole.is_none()) {
                *whole = old.build(0, *slot).map(Box::new);
            }
        }
        self.start_number = self.start_number.min(representation.0.addressing.start_number);
        (self.representation, self.text) = (representation.clone(), mpd.text.clone());
    }

    fn slots(&self) -> impl DoubleEndedIterator<Item = Slot> {
        self.segments.values().map(|(slot, _)| *slot)
    }

    /// From the Period's start to the first segment's start and to the last one's end.
    fn extent(&self) -> (Duration, Duration) {
        let zero = self.representation.presentation_time_offset();
        let offset = |time: u64| from_ticks(time.saturating_sub(zero), self.representation.timescale());
        let first = self.slots().next().map_or(0, |slot| slot.time);
        let last = self.slots().next_back().map_or(0, |slot| slot.time.saturating_add(slot.duration));
        let period = self.representation.0.timing.period_duration.filter(|_| self.representation.is_whole_file());
        (offset(first), period.unwrap_or(offset(last)))
    }
}

/// The MPD versions that tracks were last seen in, read one at a time.
#[derive(Default)]
struct Sources {
    current: Option<(Arc<str>, Vec<Tag>)>,
    namespaces: Tag,
}

impl Sources {
    /// The Period around `track`, in the version that it was last seen in.
    fn period(&mut self, track: &Track, protected: bool) -> Result<Tag, Error> {
        if !self.current.as_ref().is_some_and(|(text, _)| Arc::ptr_eq(text, &track.text)) {
            let mut root = Copy::of(&track.text, protected)?.root;
            self.namespaces.declare_like(&root);
            let periods = root.tags().filter(|tag| tag.is("Period")).map(std::mem::take).collect();
            self.current = Some((track.text.clone(), periods));
        }
        let periods = self.current.as_ref().map_or(&[][..], |(_, periods)| periods);
        let before = periods.partition_point(|period| period.offset < Some(track.representation.0.offset));
        periods[..before].last().cloned().ok_or(Error::NothingRecorded)
    }
}

struct Writer<'a> {
    references: References<'a>,
    protected: bool,
    has_list: bool,
}

impl Writer<'_> {
    fn period(&mut self, tracks: &[&Track], sources: &mut Sources) -> Result<(Tag, Duration), Error> {
        let skipped = tracks.iter().map(|track| track.extent().0).min().unwrap_or_default();
        let end = tracks.iter().map(|track| track.extent().1).max().unwrap_or_default();
        // A segment may overhang its Period, but one that starts after the Period's end would not be listed.
        let end = tracks[0].representation.0.timing.period_duration.map_or(end, |stated| {
            let all_inside = tracks.iter().all(|track| {
                track.slots().next_back().is_none_or(|last| last.time < track.representation.first_time_from(stated))
            });
            if all_inside { end.min(stated) } else { end }
        });

        // Tracks may last have been seen in different versions; each brings its element from its own.
        let mut versions: HashMap<*const u8, HashMap<usize, &Track>> = HashMap::new();
        let mut order = Vec::new();
        for track in tracks {
            let version = versions.entry(track.text.as_ptr()).or_default();
            if version.is_empty() {
                order.push(track);
            }
            version.insert(track.representation.0.offset, track);
        }
        let mut sets: BTreeMap<usize, Tag> = BTreeMap::new();
        let mut period = Tag::default();
        for first in order {
            let version = &versions[&first.text.as_ptr()];
            period = sources.period(first, self.protected)?;
            for set in period.tags().filter(|tag| tag.is("AdaptationSet")) {
                let mut stored = Vec::new();
                strip(set);
                set.retain(|tag| {
                    if let Some(track) = tag.offset.and_then(|offset| version.get(&offset)) {
                        self.representation(tag, track, skipped);
                        stored.push((track.representation.adaptation_set(), tag.clone()));
                    }
                    !tag.is("Representation")
                });
                for (place, tag) in stored {
                    sets.entry(place).or_insert_with(|| set.clone()).insert(tag, &[]);
                }
            }
        }
        strip(&mut period);
        // Events are timed from the Period's start, which has moved.
        period.remove(if skipped.is_zero() { &["AdaptationSet"] } else { &["AdaptationSet", "EventStream"] });
        for set in sets.into_values() {
            period.insert(set, &["Subset", "SupplementalProperty"]);
        }
        Ok((period, end.saturating_sub(skipped)))
    }

    fn representation(&mut self, tag: &mut Tag, track: &Track, skipped: Duration) {
        let representation = &track.representation;
        let keep_numbers = self.protected && representation.protection().sea().is_some();
        let template = self.common_template(track, keep_numbers);
        strip(tag);
        self.references.add_base_url(tag, representation);
        let mut info = tag.relative(match template {
            _ if representation.is_whole_file() => "SegmentBase",
            Some(_) => "SegmentTemplate",
            None => "SegmentList",
        });
        let zero =
            representation.presentation_time_offset().saturating_add(to_ticks(skipped, representation.timescale()));
        info.set("timescale", representation.timescale());
        info.set_some("presentationTimeOffset", (zero > 0).then_some(zero));
        info.set_some("indexRange", representation.index_range());
        if !representation.is_whole_file() {
            let first = track.slots().next().map_or(1, |slot| slot.number);
            let start_number = if keep_numbers { track.start_number.min(first) } else { first };
            info.set("startNumber", start_number);
            info.insert(timeline(tag, track, keep_numbers.then_some(start_number)), &[]);
        }
        self.references.add_fixed(&mut info, representation);
        if template.is_some() {
            self.references.add_templates(&mut info, representation);
        } else if !representation.is_whole_file() {
            self.has_list = true;
            for (slot, whole) in track.segments.values() {
                if let Some(segment) = whole.as_deref().cloned().or_else(|| representation.build(0, *slot)) {
                    self.references.add_listed(&mut info, representation, &Segment { position: u64::MAX, ..segment });
                }
            }
        }
        tag.insert(info, &[]);
    }

    /// The template that names every stored segment, if there is one. Few players follow `S@n` over a gap in numbers.
    fn common_template(&self, track: &Track, keep_numbers: bool) -> Option<String> {
        let representation = &track.representation;
        let Media::Template(media) = &representation.0.addressing.media else { return None };
        let path = |segment: &Segment| (self.references.path_of)(&segment.resource.url);
        let first = track.slots().next()?.number;
        let names_all = track.segments.values().zip(0..).all(|((slot, whole), place)| {
            let number = if keep_numbers { slot.number } else { first.saturating_add(place) };
            let stored = whole.as_deref().cloned().or_else(|| representation.build(0, *slot));
            (whole.is_none() && number == slot.number)
                || stored.map(|segment| path(&segment))
                    == representation.build(0, Slot { number, ..*slot }).map(|segment| path(&segment))
        });
        self.references.template(media, representation).filter(|_| names_all)
    }
}

fn strip(tag: &mut Tag) {
    tag.remove(&[&SEGMENT_INFO[..], &LIVE_ELEMENTS, &["BaseURL"]].concat());
    tag.unset(&["href", "actuate"]);
}

/// With `next_number`, a segment that does not have the number after the one before it gets an `S@n`.
fn timeline(namespace: &Tag, track: &Track, mut next_number: Option<u64>) -> Tag {
    let mut timeline = namespace.relative("SegmentTimeline");
    let slots: Vec<_> = track.slots().collect();
    let numbered = next_number.is_some();
    let continues = |a: &Slot, b: &Slot| {
        a.duration == b.duration
            && a.time.checked_add(a.duration) == Some(b.time)
            && (!numbered || a.number.checked_add(1) == Some(b.number))
    };
    for run in slots.chunk_by(continues) {
        let mut s = namespace.relative("S");
        s.set("t", run[0].time);
        s.set_some("n", next_number.is_some_and(|next| run[0].number > next).then_some(run[0].number));
        s.set("d", run[0].duration.max(1));
        s.set_some("r", (run.len() > 1).then_some(run.len() - 1));
        next_number = next_number.map(|next| next.max(run[0].number).saturating_add(run.len() as u64));
        timeline.insert(s, &[]);
    }
    timeline
}
