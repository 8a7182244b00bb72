//! One broadcast service: which segment an object is, and which segments never came.

use super::carousel::Unclaimed;
use crate::{
    Error, ErrorKind, Role,
    part::{Part, Plan, as_one_file},
    pipeline::Pipeline,
    pull::Payload,
};
use bcast_dash::{Found, Mpd, RepresentationKey};
use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
    time::Duration,
};
use url::Url;

/// How many files of a live service are remembered, to know their repeats.
const REMEMBERED: usize = 4096;
/// The most segments reported one by one for a gap in a live service; the rest are counted with the last.
const MAX_GAP: u64 = 64;
/// The most segments at the end of a static service that are reported one by one.
const MAX_LISTED: u64 = 1000;
/// How long a live segment may come after the one that follows it, beyond its own duration.
const REORDERING: Duration = Duration::from_secs(1);

enum Fate {
    /// With its length and CRC.
    Arrived(usize, u32),
    Lost(Error),
    Reported,
}

pub(super) struct Programme {
    pub service: usize,
    /// How many segments a static MPD lists.
    pub expected: Option<u64>,
    arrived: u64,
    fates: HashMap<Url, Fate>,
    order: VecDeque<Url>,
    /// The `$Time$` of each live Representation's first and newest segments.
    reach: HashMap<RepresentationKey, (u64, u64)>,
    /// Live segments that were skipped, how many each stands for, and when they count as lost.
    overdue: VecDeque<(Part, u64, Duration)>,
}

fn never_came() -> Error {
    Error::new(ErrorKind::NotDelivered, "it did not come over the broadcast")
}

impl Programme {
    pub fn new(service: usize, expected: Option<u64>) -> Self {
        let (arrived, fates, order, reach, overdue) = Default::default();
        Self { service, expected, arrived, fates, order, reach, overdue }
    }

    pub fn count(mpd: &Arc<Mpd>) -> Result<Option<u64>, Error> {
        (!mpd.dynamic).then(|| Plan::new(mpd).map(|plan| plan.total)).transpose()
    }

    pub fn is_complete(&self) -> bool {
        self.expected.is_some_and(|expected| self.arrived >= expected)
    }

    /// The segments that an object is or holds; none if it is not this service's.
    pub fn claim(&self, pipeline: &Pipeline, object: &Unclaimed) -> Vec<Part> {
        let mpd = &pipeline.services[self.service].mpd;
        let mut seen = HashSet::new();
        let mut parts = Vec::new();
        for url in [Some(object.url.clone()), mpd.url.join(&object.location).ok().filter(|url| *url != object.url)]
            .into_iter()
            .flatten()
        {
            // The newest Period first, for a name that several would fit.
            for track in mpd.periods.iter().rev().flat_map(|period| &period.representations) {
                parts.extend(track.locate(&url).into_iter().filter_map(|found| match found {
                    Found::Init(resource) => Some(Part::new(mpd, track, Role::Init, resource, None)),
                    Found::Index(resource) | Found::BitstreamSwitching(resource) => {
                        Some(Part::new(mpd, track, Role::Other, resource, None))
                    }
                    Found::Media(segment) | Found::Unlisted(segment) => Some(Part::media(mpd, track, segment)),
                    _ => None,
                }));
            }
        }
        parts.sort_by_key(|part| part.role != Role::Media);
        parts.retain(|part| seen.insert(part.resource.range));
        as_one_file(parts).unwrap_or_default()
    }

    pub fn take(
        &mut self,
        pipeline: &mut Pipeline,
        parts: Vec<Part>,
        content: Result<Vec<u8>, Error>,
        is_draining: bool,
    ) {
        let (first, is_live) = (parts[0].clone(), pipeline.services[self.service].is_live);
        let url = &first.resource.url;
        let mut bytes = match content {
            Ok(bytes) => bytes,
            Err(error) => return self.take_loss(pipeline, first, error, is_draining),
        };
        let fate = (bytes.len(), crc32fast::hash(&bytes));
        match self.fates.get(url) {
            Some(&Fate::Arrived(length, crc)) if (length, crc) == fate && !pipeline.has_failed(self.service, url) => {
                return;
            }
            Some(Fate::Arrived(..)) => {}
            _ => self.arrived += parts.iter().filter(|part| part.gap.is_none()).count() as u64,
        }
        self.remember(url, Fate::Arrived(fate.0, fate.1), is_live);
        if is_live {
            self.note_gap(&first, pipeline.keyring.now());
        }
        for part in parts {
            let payload = match part.range() {
                None => Ok(std::mem::take(&mut bytes)),
                Some(range) => {
                    let end = if range.end == u64::MAX {
                        bytes.len()
                    } else {
                        usize::try_from(range.end).unwrap_or(usize::MAX)
                    };
                    let piece =
                        usize::try_from(range.start).ok().and_then(|start| bytes.get(start..end)).map(Vec::from);
                    piece.ok_or_else(|| {
                        Error::malformed(format_args!(
                            "the MPD names bytes from {}, but the file ends before their last",
                            range.start
                        ))
                    })
                }
            };
            pipeline.submit(self.service, part, payload.map(Payload::Bytes), None);
        }
    }

    fn take_loss(&mut self, pipeline: &mut Pipeline, part: Part, error: Error, is_draining: bool) {
        let is_live = pipeline.services[self.service].is_live;
        if matches!(self.fates.get(&part.resource.url), Some(Fate::Arrived(..) | Fate::Reported)) {
            return;
        }
        // What was on air as we joined or left is no loss.
        let reach = self.reach.get(part.track.key()).zip(part.segment.as_ref());
        let is_inside = reach
            .is_some_and(|(&(first, newest), segment)| first < segment.time && (segment.time < newest || !is_draining));
        if error.kind() != ErrorKind::NotDelivered || is_inside || (!is_live && !is_draining) {
            pipeline.report_lost(self.service, &part, &error, 1);
            self.remember(&part.resource.url, Fate::Reported, is_live);
        } else {
            self.remember(&part.resource.url, Fate::Lost(error), is_live);
        }
    }

    fn remember(&mut self, url: &Url, fate: Fate, is_live: bool) {
        if self.fates.insert(url.clone(), fate).is_none() {
            self.order.push_back(url.clone());
        }
        while self.order.len() > self.expected.filter(|_| !is_live).map_or(0, |expected| expected as usize) + REMEMBERED
        {
            self.order.pop_front().map(|oldest| self.fates.remove(&oldest));
        }
    }

    fn note_gap(&mut self, part: &Part, now: Duration) {
        let (track, Some(segment)) = (&part.track, part.segment.as_ref().filter(|_| part.role == Role::Media)) else {
            return;
        };
        if !self.reach.contains_key(track.key()) {
            self.reach.retain(|key, _| part.mpd.representations().any(|track| track.key() == key));
        }
        let (_, newest) = self.reach.entry(track.key().clone()).or_insert((segment.time, segment.time));
        let skipped = track.position_from(newest.saturating_add(1))..track.position_from(segment.time);
        *newest = segment.time.max(*newest);
        let deadline = now.saturating_add(segment.duration).saturating_add(REORDERING);
        for (position, listed) in skipped.clone().zip(1..=MAX_GAP).take(REMEMBERED.saturating_sub(self.overdue.len())) {
            let count = if listed == MAX_GAP { skipped.end - position } else { 1 };
            self.overdue.extend(
                track.segment(position).map(|segment| (Part::media(&part.mpd, track, segment), count, deadline)),
            );
        }
    }

    pub fn report_overdue(&mut self, pipeline: &mut Pipeline, now: Duration) {
        while let Some((part, count, _)) = self.overdue.pop_front_if(|(_, _, deadline)| *deadline <= now) {
            self.report(pipeline, &part, count);
        }
    }

    fn report(&mut self, pipeline: &mut Pipeline, part: &Part, count: u64) {
        let error = match self.fates.get(&part.resource.url) {
            Some(Fate::Arrived(..) | Fate::Reported) => return,
            Some(Fate::Lost(error)) => error.clone(),
            None => never_came(),
        };
        pipeline.report_lost(self.service, part, &error, count);
        if pipeline.services[self.service].is_live {
            self.remember(&part.resource.url, Fate::Reported, true);
        }
    }

    pub fn report_missing(&mut self, pipeline: &mut Pipeline) {
        self.report_overdue(pipeline, Duration::MAX);
        let service = &pipeline.services[self.service];
        if !service.is_live {
            let parts = Plan::new(&service.mpd.clone()).into_iter().flatten().flatten();
            let (mut parts, mut left) = (parts.filter(|part| part.gap.is_none()), self.expected.unwrap_or(0));
            // An MPD may list millions, so once all that came have been passed the rest is counted as one.
            let mut unpassed = self.fates.len();
            while let Some(part) = parts.next().filter(|_| left > 0) {
                let count = if unpassed == 0 && left > MAX_LISTED { left } else { 1 };
                unpassed -= usize::from(unpassed > 0 && part.ends_file && self.fates.contains_key(&part.resource.url));
                self.report(pipeline, &part, count);
                left -= count;
            }
        } else if self.reach.is_empty() {
            let item = service.manifest_item();
            pipeline.fail_manifest(
                &item,
                &Error::new(ErrorKind::NotDelivered, "none of its segments came; listen for longer").at(&item.path),
            );
        }
    }
}
