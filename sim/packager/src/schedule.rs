//! Which key each segment gets. Keys are numbered in the order of their first use, as a live-only card needs.

use crate::{
    Clear, Encryption, Options,
    error::{Error, Result},
};
use bcast_dash::{Representation, Segment};
use bcast_media::{
    FourCc, Limits,
    boxes::{Boxes, is_iso_bmff},
    movie::Movie,
};
use std::{collections::HashMap, time::Duration};

/// The smallest stretch of media that has a key of its own: a segment, or a fragment of a whole file.
pub(crate) struct Unit {
    /// Its segment's place in the stream.
    pub segment: usize,
    /// Where it starts in its file.
    pub offset: u64,
    /// The number of the first segment of its cryptoperiod.
    pub first_number: u64,
    /// Its key's index in the ladder.
    pub tek: usize,
}

/// A Representation and its keys.
pub(crate) struct Scheduled<'a> {
    pub period: usize,
    pub representation: &'a Representation,
    pub segments: Vec<Segment>,
    /// Empty if it stays clear.
    pub units: Vec<Unit>,
}

pub(crate) struct Schedule<'a> {
    pub streams: Vec<Scheduled<'a>>,
    /// When each key is first and last in use.
    pub spans: Vec<(Duration, Duration)>,
}

/// Whether Common Encryption applies: subtitles and thumbnails stay clear.
fn has_audio_or_video(clear: &Clear, representation: &Representation) -> Result<bool> {
    let Some(first) = representation.init().or_else(|| Some(representation.segment(0)?.resource)) else {
        return Ok(false);
    };
    let (bytes, path) = (clear.bytes(&first), clear.layout.path(&first.url));
    if !is_iso_bmff(bytes) {
        let is_side_show = matches!(representation.content_type(), Some("text" | "image" | "application"));
        return if is_side_show {
            Ok(false)
        } else {
            Err(Error::unsuitable(path, "it is not MP4, which Common Encryption needs; choose SEA or DCF"))
        };
    }
    let movie = Boxes::new(bytes, 0)
        .first(b"moov")
        .and_then(|moov| moov.map(|moov| Movie::parse(&moov, &Limits::HOST)).transpose());
    let movie = movie.map_err(|fault| Error::from(fault).in_file(&path))?;
    let movie = movie.ok_or(Error::unsuitable(path, "it has no 'moov'; name the init segment in the MPD"))?;
    Ok(movie.tracks.iter().any(|track| [FourCc(*b"vide"), FourCc(*b"soun")].contains(&track.handler)))
}

/// Where each unit of a segment starts in its file.
fn unit_offsets(clear: &Clear, segment: &Segment, by_fragment: bool) -> Vec<u64> {
    let start = segment.resource.range.map_or(0, |range| range.first);
    let boxes = Boxes::new(clear.bytes(&segment.resource), start).take_while(|_| by_fragment);
    let fragments: Vec<_> = boxes.flatten().filter(|found| found.kind == b"moof").map(|moof| moof.offset).collect();
    if fragments.is_empty() { vec![start] } else { fragments }
}

impl<'a> Schedule<'a> {
    pub fn new(clear: &'a Clear, options: &Options) -> Result<Self> {
        let is_cenc = options.encryption.scheme().is_some();
        let mut schedule = Self { streams: Vec::new(), spans: Vec::new() };
        // Periods may share files, which keep the keys that they got first.
        let (mut by_slot, mut by_place, mut sets) = (HashMap::new(), HashMap::new(), HashMap::new());
        let periods = clear.mpd.periods.iter().enumerate();
        for (period, representation) in
            periods.flat_map(|(at, period)| period.representations.iter().map(move |found| (at, found)))
        {
            let mut stream =
                Scheduled { period, representation, segments: representation.segments().collect(), units: Vec::new() };
            let unsuitable =
                |why| Error::unsuitable(format!("the Representation on line {}", representation.line()), why);
            let protected = if is_cenc {
                has_audio_or_video(clear, representation)?
            } else {
                options.encryption != Encryption::None
            };
            if protected
                && !is_cenc
                && representation.is_whole_file()
                && (representation.init().is_some() || representation.index_range().is_some())
            {
                return Err(unsuitable(
                    "SEA and DCF encrypt whole segments, and this is one file read in parts; cut it into segments, or choose Common Encryption",
                ));
            }
            let owner = match representation.init() {
                _ if !is_cenc => schedule.streams.len(),
                Some(init) if options.separate_keys => {
                    let own = sets.len();
                    let of_set = *sets.entry(format!("/{period}/{}", representation.adaptation_set())).or_insert(own);
                    *sets.entry(clear.layout.path(&init.url)).or_insert(of_set)
                }
                None if options.separate_keys => usize::MAX - representation.adaptation_set(),
                _ => 0,
            };
            for (place, segment) in stream.segments.iter().enumerate().filter(|_| protected) {
                let offsets = unit_offsets(clear, segment, is_cenc && representation.is_whole_file());
                let length = segment.duration / u32::try_from(offsets.len()).unwrap_or(u32::MAX);
                for (part, offset) in (0..).zip(offsets) {
                    let count = stream.units.len();
                    let into = options.rotation.map_or(count, |rotation| count % rotation.get() as usize);
                    let slot = (owner, options.rotation.map(|_| (period, count - into)));
                    let place_key = (clear.layout.path(&segment.resource.url), offset);
                    if options.encryption.sea_keys().is_some() && by_place.contains_key(&place_key) {
                        return Err(unsuitable(
                            "it shares a segment with another, which SEA would put under two keys; give each its own files",
                        ));
                    }
                    let start = segment.start.saturating_add(length * part);
                    let tek = *by_place.entry(place_key).or_insert_with(|| {
                        *by_slot.entry(slot).or_insert_with(|| {
                            schedule.spans.push((start, start));
                            schedule.spans.len() - 1
                        })
                    });
                    let span = &mut schedule.spans[tek];
                    *span = (span.0.min(start), span.1.max(start.saturating_add(length)));
                    let first_number =
                        stream.units.get(count - into).map_or(segment.number, |first| first.first_number);
                    stream.units.push(Unit { segment: place, offset, first_number, tek });
                }
            }
            schedule.streams.push(stream);
        }
        schedule.number_by_time();
        Ok(schedule)
    }

    fn number_by_time(&mut self) {
        let mut order: Vec<usize> = (0..self.spans.len()).collect();
        order.sort_by_key(|&tek| self.spans[tek].0);
        let mut renumbered = vec![0; order.len()];
        order.iter().enumerate().for_each(|(new, &old)| renumbered[old] = new);
        self.streams.iter_mut().flat_map(|stream| &mut stream.units).for_each(|unit| unit.tek = renumbered[unit.tek]);
        self.spans.sort_by_key(|span| span.0);
    }

    /// The exponent of a lifetime of three cryptoperiods (BCAST 1.3, 7.3), within 256 s and the field's limit.
    pub fn lifetime_exponent(&self) -> u8 {
        let longest = self.spans.iter().map(|(start, end)| *end - *start).max().unwrap_or_default();
        (8..15).find(|exponent| longest.as_secs_f64() * 3.0 <= f64::from(1 << exponent)).unwrap_or(15)
    }
}
