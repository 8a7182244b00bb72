//! Decrypting a stream that is never in memory all at once. `bcast-stream` is built on this.
//!
//! Each `moov` and `moof` adds its samples to a [`Plan`]; as the media data passes by, they move to a [`Batch`],
//! which any thread can decrypt.

use crate::blank::blank;
use crate::boxes::{Mp4Box, span};
use crate::engine::{Engine, Iv};
use crate::error::{Error, Reason, Result};
use crate::fragment::Tfhd;
use crate::keys::{KeyRequest, Keys};
use crate::limits::{Limits, within};
use crate::movie::{Movie, signal_pssh};
use crate::pdcf::Patches;
use crate::ring::{Ring, Supply, push_key, with_keys};
use crate::sample::Subsample;
pub use crate::walk::ReadAt;
use crate::walk::{Claims, Coding, Sample, Visitor, WholeSamples, explicit_base, walk};
use alloc::vec::Vec;
use bcast_mikey::Key;
use core::ops::Range;

/// A sample that waits for its bytes.
#[derive(Clone, Copy)]
struct Waiting {
    at: u64,
    size: u32,
    key: u32,
    first_subsample: u32,
    subsamples: u16,
    coding: Coding,
    iv: Iv,
}

impl Waiting {
    fn end(&self) -> u64 {
        self.at + u64::from(self.size)
    }

    fn entries<'a>(&self, all: &'a [[u8; 6]]) -> &'a [[u8; 6]] {
        &all[self.first_subsample as usize..][..self.subsamples.into()]
    }

    fn follows(&self) -> bool {
        matches!(self.coding, Coding::Pdcf { follows: true, .. })
    }
}

/// Where a box stands in a stream. All positions count from the stream's start.
#[derive(Debug, Clone, Copy)]
pub struct Place<'a> {
    /// The position of the box.
    pub position: u64,
    /// The positions that its absolute offsets may count from. The first is the start of its file.
    pub origins: &'a [u64],
    /// The positions that its protected samples may have: from what is not yet written to the end, if that is known.
    pub reach: (u64, u64),
}

/// The protected samples that have been described but not yet decrypted, in order of position.
#[derive(Default)]
pub struct Plan {
    limits: Limits,
    movie: Option<Movie>,
    /// For PDCF, whose clear sizes are needed before its samples come.
    engine: Engine,
    ring: Ring,
    claims: Claims,
    waiting: Vec<Waiting>,
    next: usize,
    subsamples: Vec<[u8; 6]>,
    described_end: u64,
    decrypted: u64,
}

impl Plan {
    /// An empty plan.
    pub fn new(limits: Limits) -> Self {
        Self { limits, ..Self::default() }
    }

    /// Reads a whole `moov`, `moof` or `pssh` box: signals, fetches keys, adds the samples, and rewrites the box into
    /// its clear form. Explicit base offsets are rewritten to count from the stream's start.
    ///
    /// After a failure the plan is of no further use.
    pub fn add<K: Keys>(
        &mut self,
        bytes: &mut [u8],
        place: Place<'_>,
        input: &mut dyn ReadAt,
        keys: &mut K,
    ) -> core::result::Result<(), Error<K::Error>> {
        with_keys(keys, |supply| self.add_with(bytes, place, input, supply))
    }

    fn add_with(
        &mut self,
        bytes: &mut [u8],
        place: Place<'_>,
        input: &mut dyn ReadAt,
        supply: &mut dyn for<'a> Supply<'a>,
    ) -> Result<()> {
        let header = Mp4Box::parse(bytes, place.position)?;
        let signal = &mut |signal| supply.signal(signal);
        match &header.kind.0 {
            b"moov" => self.movie = Some(Movie::parse_signalling(&header, &self.limits, signal)?),
            b"moof" => header.children().try_for_each(|child| signal_pssh(&child?, signal))?,
            _ => {
                signal_pssh(&header, signal)?;
                blank(bytes, None);
                return Ok(());
            }
        }
        if self.next == self.waiting.len() {
            self.waiting.clear();
            self.subsamples.clear();
            self.ring.clear();
            self.next = 0;
        }
        self.ring.ask_again();
        let movie = self.movie.take().ok_or(header.fault(Reason::NoInitSegment))?;
        let (limits, first) = (self.limits, self.waiting.len());
        let mut planner =
            Planner { plan: self, supply, input, header: &header, place, slot: u32::MAX, patches: Patches::default() };
        walk(&header, &movie, place.origins, &limits, &mut planner)?;
        let mut patches = planner.patches;
        if !self.claims.are_in_order() {
            self.waiting[first..].sort_unstable_by_key(|sample| sample.at);
        }
        self.claims.settle(&header)?;
        for traf in header.children().flatten().filter(|child| child.kind == b"traf" && header.kind == b"moof") {
            let tfhd = Tfhd::parse(&traf.require(b"tfhd")?)?;
            if let Some(offset) = tfhd.base_offset {
                patches.set_wide(tfhd.base_field, explicit_base(&header, &traf, offset, place.origins)?);
            }
        }
        blank(bytes, Some(&movie));
        patches.apply(bytes, place.position);
        self.movie = Some(movie);
        Ok(())
    }

    /// The bytes that must next be in one window: a sample, or a chunk of PDCF samples. `None` if nothing waits.
    pub fn next_unit(&self) -> Option<Range<u64>> {
        let (first, rest) = self.waiting.get(self.next..)?.split_first()?;
        Some(first.at..rest.iter().take_while(|sample| sample.follows()).last().unwrap_or(first).end())
    }

    /// The position just past the last sample described, of any track. A stream that ends before it is cut short.
    pub fn described_end(&self) -> u64 {
        self.described_end
    }

    /// The number of samples moved to batches so far.
    pub fn decrypted(&self) -> u64 {
        self.decrypted
    }

    /// Moves the waiting units that lie wholly in `window` to `batch`. The window starts no later than the next unit,
    /// and will start at `index` of the batch's buffer.
    pub fn take(&mut self, window: Range<u64>, index: usize, batch: &mut Batch) {
        let waiting = &self.waiting[self.next..];
        let mut count = waiting.partition_point(|sample| sample.end() <= window.end);
        while count > 0 && waiting.get(count).is_some_and(Waiting::follows) {
            count -= 1;
        }
        let (mut slot, mut key) = (u32::MAX, 0);
        batch.samples.extend(waiting[..count].iter().map(|sample| {
            if sample.key != slot
                && let Some(next) = self.ring.get(sample.key)
            {
                (slot, key) = (sample.key, push_key(&mut batch.keys, next.clone()));
            }
            let first_subsample = batch.subsamples.len() as u32;
            if sample.subsamples > 0 {
                batch.subsamples.extend_from_slice(sample.entries(&self.subsamples));
            }
            Waiting { at: sample.at.saturating_sub(window.start) + index as u64, key, first_subsample, ..*sample }
        }));
        self.next += count;
        self.decrypted += count as u64;
    }
}

/// The protected samples in one buffer, with their keys.
#[derive(Default)]
pub struct Batch {
    /// Their positions are indexes into the buffer.
    samples: Vec<Waiting>,
    subsamples: Vec<[u8; 6]>,
    keys: Vec<Key>,
}

impl Batch {
    /// Decrypts the samples in `buffer`, and empties the batch. Each thread has its own `cipher`.
    pub fn decrypt(&mut self, buffer: &mut [u8], cipher: &mut crate::SampleCipher) {
        let (engine, mut key, mut gap) = (&mut cipher.engine, u32::MAX, 0);
        for sample in &self.samples {
            let (at, size) = (sample.at as usize, sample.size as usize);
            if sample.key != key
                && let Some(next) = self.keys.get(sample.key as usize)
            {
                engine.select(next, buffer);
                key = sample.key;
            }
            match sample.coding {
                Coding::Cenc(cipher) if sample.subsamples == 0 => {
                    cipher.queue_whole(engine, buffer, at, size, sample.iv)
                }
                Coding::Cenc(cipher) => {
                    let subsamples = sample.entries(&self.subsamples).iter().map(Subsample::from_entry);
                    cipher.queue(engine, buffer, at, size, sample.iv, subsamples);
                }
                Coding::Pdcf { format, follows } => {
                    gap *= usize::from(follows);
                    format.decrypt(engine, buffer, at..at + size, &mut gap);
                }
            }
        }
        engine.flush(buffer);
        self.samples.clear();
        self.subsamples.clear();
        self.keys.clear();
    }
}

impl core::fmt::Debug for Plan {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Plan").field("next_unit", &self.next_unit()).finish_non_exhaustive()
    }
}

struct Planner<'p> {
    plan: &'p mut Plan,
    supply: &'p mut dyn for<'a> Supply<'a>,
    input: &'p mut dyn ReadAt,
    header: &'p Mp4Box<'p>,
    place: Place<'p>,
    slot: u32,
    patches: Patches,
}

impl ReadAt for Planner<'_> {
    fn read_at(&mut self, position: u64, out: &mut [u8]) -> bool {
        match span(self.header.offset, position, out.len()).and_then(|range| self.header.bytes.get(range)) {
            Some(bytes) => {
                out.copy_from_slice(bytes);
                true
            }
            None => self.input.read_at(position, out),
        }
    }
}

impl Visitor for Planner<'_> {
    fn extent(&mut self, bytes: Range<u64>, protected: bool) -> core::result::Result<(), Reason> {
        if bytes.end > self.place.reach.1 || (protected && bytes.start < self.place.reach.0) {
            return Err(Reason::SamplesOutsideMedia);
        }
        self.plan.described_end = self.plan.described_end.max(bytes.end);
        if protected { self.plan.claims.add(&bytes, &self.plan.limits) } else { Ok(()) }
    }

    fn key(&mut self, request: KeyRequest) -> core::result::Result<(), Reason> {
        self.slot = self.plan.ring.fetch(request, self.supply, self.plan.limits.keys)?;
        Ok(())
    }

    fn whole_samples(&mut self, samples: &WholeSamples<'_>) -> core::result::Result<(), Reason> {
        let (waiting, key, coding) = (&mut self.plan.waiting, self.slot, Coding::Cenc(samples.cipher));
        within(waiting.len() + samples.iter().len(), self.plan.limits.samples, "samples")?;
        let (first, mut has_empty) = (waiting.len(), false);
        waiting.extend(samples.iter().map(|(at, size, iv)| {
            has_empty |= size == 0;
            Waiting { at, size, key, first_subsample: 0, subsamples: 0, coding, iv }
        }));
        if has_empty {
            waiting.extract_if(first.., |sample| sample.size == 0).for_each(drop);
        }
        Ok(())
    }

    fn sample(&mut self, sample: &Sample<'_>) -> Result<()> {
        let plan = &mut *self.plan;
        if let Coding::Pdcf { format, .. } = sample.coding {
            if let Some(key) = plan.ring.get(self.slot) {
                plan.engine.select(key, &mut []);
            }
            self.patches.push(sample, format.measure(sample, &mut plan.engine, self.input)?)?;
        }
        // Boxes that describe data ever further ahead would otherwise pile up without bound.
        within(plan.waiting.len() + 1, plan.limits.samples, "samples")
            .and(within(plan.subsamples.len(), u32::MAX as usize, "subsamples"))
            .map_err(|reason| self.header.fault(reason))?;
        plan.waiting.push(Waiting {
            at: sample.at,
            size: sample.size,
            key: self.slot,
            first_subsample: plan.subsamples.len() as u32,
            subsamples: sample.subsamples.len() as u16,
            coding: sample.coding,
            iv: sample.iv,
        });
        if !sample.subsamples.is_empty() {
            plan.subsamples.extend_from_slice(sample.subsamples);
        }
        Ok(())
    }
}
