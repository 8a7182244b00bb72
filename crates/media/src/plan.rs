//! Decrypting a stream that is never in memory all at once. `bcast-stream` is built on this.
//!
//! Each `moov` and `moof` adds its samples to a [`Plan`]; the media data then passes by in windows.

use crate::blank::blank;
use crate::boxes::{Mp4Box, span};
use crate::engine::{Engine, Iv};
use crate::error::{Error, Reason, Result};
use crate::fragment::Tfhd;
use crate::keys::{KeyRequest, Keys};
use crate::limits::{Limits, within};
use crate::movie::{Movie, signal_pssh};
use crate::pdcf::Patches;
use crate::ring::{Ring, Supply, with_keys};
use crate::sample::Subsample;
pub use crate::walk::ReadAt;
use crate::walk::{Claims, Coding, Sample, Visitor, WholeSamples, explicit_base, walk};
use alloc::vec::Vec;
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

    /// The number of samples decrypted so far.
    pub fn decrypted(&self) -> u64 {
        self.decrypted
    }

    /// Decrypts the waiting units that lie wholly in `window`, which starts at `position`.
    pub fn apply(&mut self, window: &mut [u8], position: u64) {
        let (first, end) = (self.next, position.saturating_add(window.len() as u64));
        let (mut key, mut gap) = (u32::MAX, 0);
        while let Some(sample) = self.waiting.get(self.next) {
            let Some(range) = span(position, sample.at, sample.size as usize).filter(|_| sample.end() <= end) else {
                break;
            };
            if sample.key != key
                && let Some(next) = self.ring.get(sample.key)
            {
                self.engine.select(next, window);
                key = sample.key;
            }
            match sample.coding {
                Coding::Cenc(cipher) if sample.subsamples == 0 => {
                    cipher.queue_whole(&mut self.engine, window, range.start, range.len(), sample.iv)
                }
                Coding::Cenc(cipher) => {
                    let entries = &self.subsamples[sample.first_subsample as usize..][..sample.subsamples.into()];
                    let subsamples = entries.iter().map(Subsample::from_entry);
                    cipher.queue(&mut self.engine, window, range.start, range.len(), sample.iv, subsamples);
                }
                Coding::Pdcf { follows: false, .. } if self.next_unit().is_some_and(|unit| unit.end > end) => break,
                Coding::Pdcf { format, follows } => {
                    gap *= usize::from(follows);
                    format.decrypt(&mut self.engine, window, range, &mut gap);
                }
            }
            self.next += 1;
        }
        self.engine.flush(window);
        self.decrypted += (self.next - first) as u64;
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
        let samples = samples.iter().filter(|sample| sample.1 > 0);
        waiting.extend(samples.map(|(at, size, iv)| Waiting {
            at,
            size,
            key,
            first_subsample: 0,
            subsamples: 0,
            coding,
            iv,
        }));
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
