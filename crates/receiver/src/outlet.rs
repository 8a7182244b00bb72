//! Between reception and one sink: files of several segments, and the MPD that goes with what was written.

use crate::{Error, Item, Role, Sink, part::Part, recording, service::Service};
use bcast_dash::{ByteRange, Recording, Resource};
use bcast_terminal::Output;
use std::{
    collections::{HashMap, hash_map::Entry},
    time::Duration,
};

/// How many segments, of how many bytes.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tally {
    pub segments: u64,
    pub bytes: u64,
}

pub(crate) struct Outlet {
    sink: Box<dyn Sink>,
    /// It takes the segments as they came.
    pub is_recording: bool,
    open: HashMap<String, Result<(Item, Tally), Error>>,
    /// By service.
    stored: HashMap<usize, Stored>,
}

#[derive(Default)]
struct Stored {
    /// Ranges that changed, as SEA and DCF make them.
    moved: HashMap<Resource, ByteRange>,
    /// What an archive holds of a live service.
    live: Recording,
    segments: u32,
    listed_at: Option<Duration>,
    /// Something was written that the MPD last published does not say.
    is_stale: bool,
}

impl Outlet {
    pub fn new(sink: Box<dyn Sink>, is_recording: bool) -> Self {
        Self { sink, is_recording, open: HashMap::new(), stored: HashMap::new() }
    }

    pub fn output(&self) -> Output {
        if self.is_recording { Output::Renderer } else { self.sink.output() }
    }

    /// Writes the next bytes of a file that has not failed.
    pub fn write(&mut self, item: &Item, bytes: &[u8]) -> Result<(), Error> {
        if item.role != Role::Manifest
            && (item.path == item.manifest || item.path.rsplit('/').next() == Some(recording::HEADER))
        {
            return Err(Error::malformed("the output needs this name for a file of its own; rename the segment"));
        }
        let file = self.open.entry(item.path.clone()).or_insert_with(|| Ok((item.clone(), Tally::default())));
        file.as_mut().map_err(|error| error.clone())?.1.bytes += bytes.len() as u64;
        self.sink.write(item, bytes)
    }

    /// Ends a part whose last `length` bytes were just written, and gives what that completes.
    pub fn end_part(&mut self, service: usize, part: &Part, item: &Item, length: u64) -> Result<Tally, Error> {
        let Some(file) = self.open.get_mut(&item.path) else { return Ok(Tally::default()) };
        let (_, tally) = file.as_mut().map_err(|error| error.clone())?;
        let stored = self.stored.entry(service).or_default();
        let range = ByteRange { first: tally.bytes - length, last: tally.bytes.checked_sub(1) };
        if part.gap.is_none() && part.resource.range.is_some_and(|old| old != range) {
            stored.moved.insert(part.resource.clone(), range);
            stored.live.moved(&part.resource, range);
        }
        let before = *tally;
        let after = Tally { segments: before.segments + u64::from(part.gap.is_none()), ..before };
        if part.ends_file {
            self.sink.commit(item)?;
            self.open.remove(&item.path);
        } else {
            *tally = after;
        }
        stored.is_stale |=
            (part.ends_file || item.time_shift.is_some()) && (self.sink.is_archive() || !stored.moved.is_empty());
        if self.sink.is_archive() {
            // An MPD that has turned static may no longer list what was stored before.
            if let Some(segment) =
                part.segment.as_ref().filter(|_| part.role == Role::Media && item.time_shift.is_some())
            {
                stored.live.add(&part.mpd, &part.track, segment);
                stored.segments = stored.segments.saturating_add(1);
            }
        }
        Ok(if part.ends_file { after } else { Tally::default() })
    }

    /// Gives up a part's file, and says how many segments already written are lost with it.
    pub fn withhold(&mut self, ends_file: bool, item: &Item, why: &Error) -> u64 {
        let lost = match self.open.entry(item.path.clone()) {
            Entry::Occupied(file) if file.get().is_err() => 0,
            file => {
                self.sink.withhold(item, why);
                let file = file.or_insert(Err(why.clone()));
                std::mem::replace(file, Err(why.clone())).map_or(0, |(_, tally)| tally.segments)
            }
        };
        if ends_file {
            self.open.remove(&item.path);
        }
        lost
    }

    pub fn delay(&mut self, item: &Item, why: &Error) {
        self.sink.delay(item, why);
    }

    /// Publishes a new or updated MPD, unless this is an archive.
    pub fn announce(&mut self, index: usize, service: &Service) -> Result<(), Error> {
        if self.sink.is_archive() { Ok(()) } else { self.publish(index, service) }
    }

    /// Brings an archive's list of a live service up to date now and then, so that a crash leaves it playable.
    pub fn checkpoint(&mut self, index: usize, service: &Service, now: Duration) -> Result<(), Error> {
        let Some(stored) = self.stored.get_mut(&index).filter(|stored| !stored.live.is_empty()) else { return Ok(()) };
        // Less often as the list grows, so that the work stays in proportion to it.
        let interval = Duration::from_secs(10).max(Duration::from_millis(20) * stored.segments);
        if stored.listed_at.is_some_and(|at| now.saturating_sub(at) < interval) {
            return Ok(());
        }
        stored.listed_at = Some(now);
        self.conclude(index, service)
    }

    /// Publishes the MPD if what was written since the last one changes it.
    pub fn conclude(&mut self, index: usize, service: &Service) -> Result<(), Error> {
        if self.stored.get(&index).is_some_and(|stored| stored.is_stale) {
            self.publish(index, service)
        } else {
            Ok(())
        }
    }

    fn publish(&mut self, index: usize, service: &Service) -> Result<(), Error> {
        let stored = self.stored.entry(index).or_default();
        stored.is_stale = false;
        let (mpd, mut item) = (&service.mpd, service.manifest_item());
        let (path_of, range_of) =
            (|url: &_| service.layout.path(url), |resource: &_| stored.moved.get(resource).copied());
        let text = match (stored.live.is_empty(), self.is_recording) {
            (false, false) => stored.live.clear_mpd(&path_of),
            (false, true) => stored.live.protected_mpd(&path_of),
            (true, false) => mpd.rewrite(&path_of).ranges(&range_of).finish(),
            (true, true) => mpd.rewrite(&path_of).keep_protection().finish(),
        };
        let text = text.map_err(|error| Error::from(error).at(&item.path))?;
        item.time_shift =
            (mpd.dynamic && stored.live.is_empty()).then(|| mpd.time_shift_buffer_depth.unwrap_or(Duration::MAX));
        self.sink.write(&item, text.as_bytes()).and_then(|()| self.sink.commit(&item))
    }

    /// Commits the files that a live service was still adding to, and gives up any others.
    pub fn close_files(&mut self, why: &Error) -> Vec<(Item, Tally, Result<(), Error>)> {
        let open = self.open.drain().filter_map(|(_, file)| file.ok());
        let close = |(item, tally): (Item, Tally)| {
            let outcome =
                if item.time_shift.is_some() { self.sink.commit(&item) } else { Err(why.clone().at(&item.path)) };
            if let Err(why) = &outcome {
                self.sink.withhold(&item, why);
            }
            (item, tally, outcome)
        };
        open.map(close).collect()
    }

    pub fn finish(&mut self) {
        self.sink.finish();
    }
}
