//! Fetches one service's MPD and segments, on a thread of its own.

use crate::{
    Error, ErrorKind, Monitor,
    engine::Event,
    fetch::{Fetcher, MAX_SEGMENT},
    opening,
    part::{Part, Plan},
    source::shown,
    status::lock,
};
use bcast_dash::{Mpd, Representation, RepresentationKey, Resource};
use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, mpsc},
    thread,
    time::{Duration, Instant, SystemTime},
};
use url::Url;

/// A Representation's one file is decrypted as it is read, unless it is smaller than this.
const STREAMED_FROM: u64 = 8 << 20;
/// A round is handed over early once it holds this much.
const ROUND_BYTES: usize = 32 << 20;
/// How many rounds of a static presentation are fetched ahead.
const ROUNDS_AHEAD: usize = 3;
/// A static presentation is given up after this many segments in a row that cannot be fetched.
const MAX_FAILURES: u32 = 1000;
/// The most that is copied from after the last segment of a file.
const MAX_TRAILER: u64 = 1 << 20;
/// How far behind the live edge reception starts.
const BACKLOG: Duration = Duration::from_secs(30);
const BACKLOG_SEGMENTS: u64 = 64;
/// How long after its time a live segment is still asked for, beyond its own duration.
const LATENESS: Duration = Duration::from_secs(2);
/// The shortest time between two requests for a live MPD, and the longest that it may stay unreadable.
const MIN_UPDATE: Duration = Duration::from_millis(500);
const MAX_STALE: Duration = Duration::from_secs(20);

pub(crate) enum Payload {
    Bytes(Vec<u8>),
    /// Too large to hold: the engine reads it itself.
    Streamed,
}

/// Lets the next round be fetched when it is dropped.
pub(crate) struct Credit(mpsc::Sender<()>);

impl Drop for Credit {
    fn drop(&mut self) {
        let _ = self.0.send(());
    }
}

/// Segment buffers on their way back from the engine.
#[derive(Clone, Default)]
pub(crate) struct Buffers(Arc<Mutex<Vec<Vec<u8>>>>);

impl Buffers {
    pub fn give_back(&self, buffer: Vec<u8>) {
        let mut spare = lock(&self.0);
        if spare.len() < 2 * ROUNDS_AHEAD && buffer.capacity() <= ROUND_BYTES {
            spare.push(buffer);
        }
    }
}

pub(crate) struct Puller {
    pub input: usize,
    pub fetcher: Fetcher,
    pub events: mpsc::SyncSender<Event>,
    pub monitor: Monitor,
    pub buffers: Buffers,
    /// Every segment must be held whole, as recording needs.
    pub holds_whole: bool,
}

/// Where a live Representation has got to.
#[derive(Default)]
struct Cursor {
    /// The earliest `$Time$` still to be fetched.
    time: u64,
    has_begun: bool,
    /// Segments that were already gone when we joined.
    passed_over: u64,
    /// When the next segment was first asked for in vain, and when last.
    missed: Option<(Instant, Instant)>,
    prefetched: Option<u64>,
}

impl Puller {
    pub fn run(self, url: Url) {
        let outcome =
            self.manifest(&url).and_then(|mpd| if mpd.dynamic { self.follow(mpd, &url) } else { self.fetch_all(&mpd) });
        self.send(Event::Ended { input: self.input, outcome });
    }

    fn send(&self, event: Event) -> bool {
        self.events.send(event).is_ok() && !self.monitor.is_stopped()
    }

    fn manifest(&self, url: &Url) -> Result<Arc<Mpd>, Error> {
        let (bytes, location) = self.fetcher.manifest(url)?;
        Ok(Arc::new(Mpd::parse(&bytes, &location).map_err(|error| Error::from(error).at(shown(url)))?))
    }

    fn announce(&self, mpd: &Arc<Mpd>, total: Option<u64>) -> bool {
        let (accepted, answer) = mpsc::channel();
        self.send(Event::Manifest { input: self.input, mpd: mpd.clone(), total, accepted }) && answer.recv().is_ok()
    }

    fn fetch(&self, part: &Part) -> Result<Payload, Error> {
        let mut bytes = lock(&self.buffers.0).pop().unwrap_or_default();
        let protection = part.track.protection();
        if part.is_whole_file()
            && !self.holds_whole
            && protection.sea().is_none()
            && protection.authenticity().next().is_none()
        {
            let body = self.fetcher.open(&part.resource)?;
            if body.length.is_some_and(|length| length >= STREAMED_FROM) {
                return Ok(Payload::Streamed);
            }
            if body.read_into(&part.resource.url, MAX_SEGMENT, &mut bytes).is_ok() {
                return Ok(Payload::Bytes(bytes));
            }
        }
        let is_trailer = part.gap.as_ref().is_some_and(|gap| gap.end == u64::MAX);
        match self.fetcher.read(
            &part.resource,
            part.range(),
            if is_trailer { MAX_TRAILER } else { MAX_SEGMENT },
            &mut bytes,
        ) {
            Err(_) if is_trailer => Ok(Payload::Bytes(Vec::new())),
            read => read.map(|()| Payload::Bytes(bytes)),
        }
    }

    fn fetch_all(&self, mpd: &Arc<Mpd>) -> Result<(), Error> {
        let plan = Plan::new(mpd).map_err(|error| error.at(shown(&mpd.url)))?;
        if !self.announce(mpd, Some(plan.total)) {
            return Ok(());
        }
        let (give, credits) = mpsc::channel();
        (0..ROUNDS_AHEAD).for_each(|_| drop(Credit(give.clone())));
        let mut failures = 0;
        for round in plan {
            if failures >= MAX_FAILURES {
                let cause = format_args!(
                    "{failures} segments in a row could not be fetched, so the rest was left; check the MPD's URLs and durations"
                );
                return Err(Error::new(ErrorKind::NotDelivered, cause).at(shown(&mpd.url)));
            }
            let mut round = round.into_iter().peekable();
            while round.peek().is_some() && credits.recv().is_ok() {
                let (mut parts, mut bytes) = (Vec::new(), 0);
                while let Some(part) = round.next_if(|_| bytes < ROUND_BYTES) {
                    let payload = self.fetch(&part);
                    failures = if payload.is_ok() { 0 } else { failures + 1 };
                    bytes += if let Ok(Payload::Bytes(data)) = &payload { data.len() } else { 0 };
                    parts.push((part, payload));
                }
                if !self.send(Event::Round { input: self.input, parts, credit: Some(Arc::new(Credit(give.clone()))) }) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn follow(&self, mut mpd: Arc<Mpd>, url: &Url) -> Result<(), Error> {
        if mpd.availability_start_time.is_none() {
            return Err(Error::malformed(
                "a dynamic MPD needs an availabilityStartTime; add it, or make the MPD static",
            )
            .at(shown(url)));
        }
        let mut cursors = joining(&mpd, SystemTime::now());
        let (mut fixed, mut asked, mut read) = (HashSet::new(), Instant::now(), Instant::now());
        let mut running = self.announce(&mpd, None);
        while running && !self.monitor.is_stopped() {
            let now = SystemTime::now();
            let parts: Vec<_> =
                mpd.representations().flat_map(|track| self.step(&mpd, track, now, &mut cursors, &mut fixed)).collect();
            let update = mpd.minimum_update_period.filter(|_| mpd.dynamic);
            let is_spent = |track: &Representation| {
                let next = track.position_from(cursors.get(track.key()).map_or(0, |cursor| cursor.time));
                track.segment_count().is_some_and(|count| next >= count)
            };
            if !parts.is_empty() {
                running = self.send(Event::Round { input: self.input, parts, credit: None });
            } else if (update.is_none() && mpd.representations().all(is_spent))
                || mpd.availability_end_time.is_some_and(|end| end < now)
            {
                break;
            } else {
                thread::sleep(Duration::from_millis(20));
            }
            if update.is_some_and(|period| asked.elapsed() >= period.max(MIN_UPDATE)) {
                asked = Instant::now();
                match self.manifest(mpd.locations.first().unwrap_or(url)) {
                    Ok(new)
                        if new.text() == mpd.text()
                            || new.publish_time.zip(mpd.publish_time).is_some_and(|(new, old)| new < old) =>
                    {
                        read = asked
                    }
                    Ok(new) => {
                        (mpd, read) = (new, asked);
                        let keys: HashSet<_> = mpd.representations().map(Representation::key).collect();
                        cursors.retain(|key, _| keys.contains(key));
                        let named: HashSet<_> = mpd
                            .representations()
                            .flat_map(|track| Part::fixed(&mpd, track))
                            .map(|part| part.resource)
                            .collect();
                        fixed.retain(|resource| named.contains(resource));
                        running &= self.announce(&mpd, None);
                    }
                    Err(error) if read.elapsed() > MAX_STALE.saturating_add(update.unwrap_or_default()) => {
                        return Err(error);
                    }
                    Err(error) => running &= self.send(Event::Warning(format!("the MPD was not updated: {error}"))),
                }
            }
        }
        Ok(())
    }

    /// A live Representation's next segment if it is due, after any initialization segment that it still needs.
    fn step(
        &self,
        mpd: &Arc<Mpd>,
        track: &Representation,
        now: SystemTime,
        cursors: &mut HashMap<RepresentationKey, Cursor>,
        fixed: &mut HashSet<Resource>,
    ) -> Vec<(Part, Result<Payload, Error>)> {
        let (cursor, available) = (cursors.entry(track.key().clone()).or_default(), track.available(now));
        let mut position = track.position_from(cursor.time);
        if position < available.start {
            let missed =
                track.segment(position).filter(|_| cursor.has_begun).map(|first| Part::media(mpd, track, first));
            missed.map(|first| {
                self.send(Event::Missed {
                    input: self.input,
                    first: Box::new(first),
                    count: available.start - position,
                })
            });
            position = available.start;
            cursor.time = position
                .checked_sub(1)
                .and_then(|last| track.segment(last))
                .map_or(cursor.time, |last| last.time.saturating_add(1));
        }
        let Some(segment) = track.segment(position) else { return Vec::new() };
        if !available.contains(&position) {
            let early = track
                .protection()
                .sea()
                .and_then(|sea| track.available_from(&segment)?.checked_sub(sea.early_availability));
            if early.is_some_and(|early| early <= now) && cursor.prefetched.replace(segment.time) != Some(segment.time)
            {
                opening::prefetch(&self.fetcher, track, &segment);
            }
            return Vec::new();
        }
        if cursor.missed.is_some_and(|(_, last)| last.elapsed() < Duration::from_millis(250)) {
            return Vec::new();
        }
        let is_newest = position + 1 == available.end && mpd.dynamic;
        let is_late =
            cursor.missed.is_some_and(|(first, _)| first.elapsed() > segment.duration.saturating_add(LATENESS));
        let is_fresh = track
            .available_from(&segment)
            .and_then(|from| now.duration_since(from).ok())
            .is_some_and(|age| age < LATENESS);
        let time = segment.time;
        let needed = Part::fixed(mpd, track).into_iter().filter(|part| !fixed.contains(&part.resource));
        let parts: Vec<_> =
            needed.chain(Part::of_segment(mpd, track, segment)).map(|part| (self.fetch(&part), part)).collect();
        let is_whole = parts.iter().all(|(payload, _)| payload.is_ok());
        if !is_whole && (is_newest || is_fresh) && !is_late {
            cursor.missed = Some((cursor.missed.map_or_else(Instant::now, |(first, _)| first), Instant::now()));
            return Vec::new();
        }
        (cursor.time, cursor.missed) = (time.saturating_add(1), None);
        // What a server has already dropped from before we joined is no loss.
        if !is_whole && !cursor.has_begun && !is_newest && !is_late && cursor.passed_over < BACKLOG_SEGMENTS {
            cursor.passed_over += 1;
            return Vec::new();
        }
        cursor.has_begun = true;
        fixed.extend(
            parts
                .iter()
                .filter(|(payload, part)| payload.is_ok() && part.segment.is_none())
                .map(|(_, part)| part.resource.clone()),
        );
        parts.into_iter().map(|(payload, part)| (part, payload)).collect()
    }
}

/// Where each Representation starts: a little behind the newest segment that any of them has.
fn joining(mpd: &Mpd, now: SystemTime) -> HashMap<RepresentationKey, Cursor> {
    let newest = |track: &Representation, at| track.segment(track.available(at).end.checked_sub(1)?);
    let edge =
        mpd.representations().filter_map(|track| track.available_from(&newest(track, now)?)).max().unwrap_or(now);
    let cursor = |track: &Representation| {
        // Keys that are sent on air cannot be had for the past.
        let is_on_air =
            track.protection().smartcard().any(|it| it.http.is_none() && (it.udp.is_some() || it.flute.is_some()));
        let by_time =
            edge.checked_sub(if is_on_air { Duration::ZERO } else { BACKLOG }).and_then(|since| newest(track, since));
        let by_count =
            track.available(now).end.checked_sub(BACKLOG_SEGMENTS + 1).and_then(|position| track.segment(position));
        let skipped = by_time.into_iter().chain(by_count).max_by_key(|segment| segment.time);
        (
            track.key().clone(),
            Cursor { time: skipped.map_or(0, |last| last.time.saturating_add(1)), ..Cursor::default() },
        )
    };
    mpd.representations().map(cursor).collect()
}
