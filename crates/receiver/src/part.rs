//! A presentation as a list of things to fetch.

use crate::{Error, Role, fetch::range_of};
use bcast_dash::{Mpd, Representation, Resource, Segment};
use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap, HashSet},
    iter,
    ops::Range,
    sync::Arc,
    time::Duration,
};
use url::Url;

/// The most segments in a static presentation: a month of video and audio in 2 s segments.
pub(crate) const MAX_SEGMENTS: u64 = 3_000_000;
/// The most parts whose keys are asked for together.
pub(crate) const MAX_ROUND: usize = 16;

/// One segment, or what lies between two that share a file.
#[derive(Debug, Clone)]
pub(crate) struct Part {
    pub mpd: Arc<Mpd>,
    pub track: Representation,
    pub role: Role,
    pub resource: Resource,
    /// The media segment that it is or indexes.
    pub segment: Option<Segment>,
    /// No MPD names these bytes; they only keep the others in their places.
    pub gap: Option<Range<u64>>,
    /// Its file is complete with it.
    pub ends_file: bool,
}

impl Part {
    pub fn new(
        mpd: &Arc<Mpd>,
        track: &Representation,
        role: Role,
        resource: Resource,
        segment: Option<Segment>,
    ) -> Self {
        let ends_file = resource.range.is_none();
        Self { mpd: mpd.clone(), track: track.clone(), role, resource, segment, gap: None, ends_file }
    }

    pub fn media(mpd: &Arc<Mpd>, track: &Representation, segment: Segment) -> Self {
        Self::new(mpd, track, Role::Media, segment.resource.clone(), Some(segment))
    }

    /// A segment after its own index, if it has one.
    pub fn of_segment(mpd: &Arc<Mpd>, track: &Representation, segment: Segment) -> impl Iterator<Item = Self> + use<> {
        let index =
            segment.index.clone().filter(|index| index.url != segment.resource.url || segment.resource.range.is_some());
        let index = index.map(|index| Self::new(mpd, track, Role::Other, index, Some(segment.clone())));
        index.into_iter().chain([Self::media(mpd, track, segment)])
    }

    /// The segments that a Representation has once, except those inside its one file.
    pub fn fixed(mpd: &Arc<Mpd>, track: &Representation) -> Vec<Self> {
        let fixed = [
            (Role::Init, separate_init(track)),
            (Role::Other, track.index()),
            (Role::Other, track.bitstream_switching()),
        ];
        let fixed =
            fixed.into_iter().filter_map(|(role, resource)| Some((role, resource.filter(|it| !is_inside(track, it))?)));
        fixed.map(|(role, resource)| Self::new(mpd, track, role, resource, None)).collect()
    }

    pub fn range(&self) -> Option<Range<u64>> {
        self.gap.clone().or_else(|| range_of(&self.resource))
    }

    pub fn position(&self) -> u64 {
        self.range().map_or(0, |range| range.start)
    }

    pub fn start(&self) -> Duration {
        self.segment.as_ref().map_or(Duration::ZERO, |segment| segment.start)
    }

    /// Whether it is a Representation's one file, which may be of any size.
    pub fn is_whole_file(&self) -> bool {
        self.role == Role::Media && self.track.is_whole_file()
    }
}

fn is_inside(track: &Representation, resource: &Resource) -> bool {
    track.segment(0).is_some_and(|first| first.resource.range.is_none() && first.resource.url == resource.url)
}

/// The initialization segment, unless the media brings its own.
pub(crate) fn separate_init(track: &Representation) -> Option<Resource> {
    track.init().filter(|init| !is_inside(track, init))
}

/// Puts the parts of one file in order, without repeats, and with the gaps between and after them.
pub(crate) fn as_one_file(mut parts: Vec<Part>) -> Result<Vec<Part>, Error> {
    parts.sort_by_key(|part| (part.position(), Reverse(part.range().map(|range| range.end))));
    let (mut file, mut end) = (Vec::<Part>::new(), 0);
    let gap =
        |beside: &Part, gap: Range<u64>| Part { role: Role::Other, segment: None, gap: Some(gap), ..beside.clone() };
    for part in parts {
        let range = part.range().unwrap_or(0..u64::MAX);
        if range.end <= end {
            continue;
        }
        if range.start < end {
            let cause = format_args!("its byte range from {} overlaps the one before; correct the MPD", range.start);
            return Err(Error::malformed(cause).at(format_args!("Representation at line {}", part.track.line())));
        }
        file.extend((range.start > end).then(|| gap(&part, end..range.start)));
        file.push(part);
        end = range.end;
    }
    file.extend(file.last().filter(|_| end != u64::MAX).map(|last| gap(last, end..u64::MAX)));
    file.iter_mut().rev().take(1).for_each(|last| last.ends_file = true);
    Ok(file)
}

type Lane = iter::Peekable<Box<dyn Iterator<Item = Part> + Send>>;

/// A static presentation's parts in rounds: by time, and at most one media segment of each Representation in a round.
///
/// So the keys of one moment are wanted together, and their STKMs reach a live-only card in order.
pub(crate) struct Plan {
    lanes: Vec<Lane>,
    queue: BinaryHeap<Reverse<(Duration, bool, usize)>>,
    /// How many segments there are.
    pub total: u64,
}

impl Plan {
    pub fn new(mpd: &Arc<Mpd>) -> Result<Self, Error> {
        let mut plan = Self { lanes: Vec::new(), queue: BinaryHeap::new(), total: 0 };
        let (mut shared, mut seen) = (BTreeMap::<Url, Vec<Part>>::new(), HashSet::new());
        for track in mpd.representations() {
            plan.total = plan.total.saturating_add(count(track)?);
            if plan.total > MAX_SEGMENTS {
                let cause = format_args!(
                    "the MPD lists more than {MAX_SEGMENTS} segments, which is the limit; check its durations and repeat counts"
                );
                return Err(Error::malformed(cause).at(format_args!("line {}", track.line())));
            }
        }
        for track in mpd.representations() {
            let fixed = Part::fixed(mpd, track).into_iter().filter(|part| seen.insert(part.resource.clone()));
            let (mut ranged, fixed): (Vec<Part>, Vec<Part>) = fixed.partition(|part| part.resource.range.is_some());
            let media = {
                let (mpd, track) = (mpd.clone(), track.clone());
                move || {
                    let (mpd, track) = (mpd.clone(), track.clone());
                    track.segments().flat_map(move |segment| Part::of_segment(&mpd, &track, segment))
                }
            };
            // A template has no byte ranges, and its segments are too many to walk.
            if track.media_template().is_none() {
                ranged.extend(media().filter(|part| part.resource.range.is_some()));
            }
            let indexes = if track.segment(0).is_some_and(|first| first.index.is_some()) { count(track)? } else { 0 };
            plan.total = (plan.total + fixed.len() as u64 + indexes)
                .saturating_sub(ranged.iter().filter(|part| part.segment.is_some()).count() as u64);
            ranged.into_iter().for_each(|part| shared.entry(part.resource.url.clone()).or_default().push(part));
            plan.add(fixed.into_iter().chain(media().filter(|part| part.resource.range.is_none())));
        }
        for parts in shared.into_values() {
            let file = as_one_file(parts)?;
            plan.total += file.iter().filter(|part| part.gap.is_none()).count() as u64;
            plan.add(file.into_iter());
        }
        Ok(plan)
    }

    fn add(&mut self, parts: impl Iterator<Item = Part> + Send + 'static) {
        self.lanes.push((Box::new(parts) as Box<dyn Iterator<Item = Part> + Send>).peekable());
        self.enqueue(self.lanes.len() - 1);
    }

    fn enqueue(&mut self, lane: usize) {
        self.queue.extend(self.lanes[lane].peek().map(|next| Reverse((next.start(), next.role == Role::Media, lane))));
    }
}

fn count(track: &Representation) -> Result<u64, Error> {
    track.segment_count().ok_or_else(|| {
        Error::malformed(
            "its segments have no end; give the static MPD a mediaPresentationDuration or the Period a duration",
        )
        .at(format_args!("Representation at line {}", track.line()))
    })
}

impl Iterator for Plan {
    type Item = Vec<Part>;

    fn next(&mut self) -> Option<Vec<Part>> {
        let (mut round, mut lanes) = (Vec::new(), Vec::new());
        while round.len() < MAX_ROUND
            && let Some(&Reverse((_, is_media, lane))) = self.queue.peek()
            && !(is_media && lanes.contains(&lane))
        {
            self.queue.pop();
            lanes.extend(is_media.then_some(lane));
            round.extend(self.lanes[lane].next());
            self.enqueue(lane);
        }
        (!round.is_empty()).then_some(round)
    }
}
