//! From a `moov` or a `moof` to its protected samples, one by one, with all that is needed to decrypt each.

use crate::auxiliary::{Auxiliary, ClearEntry, ProtectionBoxes};
use crate::boxes::{Mp4Box, number};
use crate::dcf::Method;
use crate::engine::{FIRMWARE, Iv};
use crate::error::{Fault, Reason, Result};
use crate::fragment::{Tfhd, Trun};
use crate::keys::{KeyId, KeyRequest, Scheme};
use crate::limits::{Limits, WITH_DCF, WITH_UNFRAGMENTED, within};
use crate::movie::{Movie, Protection, Track, sample_table};
use crate::pdcf::PdcfFormat;
use crate::protection::{Encryption, Groups};
use crate::runs::{Run, Runs, Sizes};
use crate::sample::{Cipher, Subsample, check_cover};
use core::ops::Range;

/// Random access to the input, for what lies outside a `moov` or `moof`: auxiliary information and PDCF padding.
pub trait ReadAt {
    /// Fills `out` from `position`. Returns `false` if those bytes are not there or cannot be read.
    fn read_at(&mut self, position: u64, out: &mut [u8]) -> bool;
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Coding {
    Cenc(Cipher),
    /// `follows` is set if the sample must stay next to the one before it.
    Pdcf {
        format: PdcfFormat,
        follows: bool,
    },
}

/// A protected sample. Its subsamples are known to cover it.
pub(crate) struct Sample<'a> {
    pub at: u64,
    pub size: u32,
    pub coding: Coding,
    pub iv: Iv,
    pub subsamples: &'a [[u8; 6]],
    /// For PDCF, where its size is stored.
    pub size_field: Option<u64>,
}

/// Neighbouring samples under one key, without subsamples. Audio has so many that a call for each would cost more
/// than decrypting it.
pub(crate) struct WholeSamples<'a> {
    pub start: u64,
    sizes: Sizes<'a>,
    indexes: Range<u32>,
    pub cipher: Cipher,
    ivs: &'a [u8],
    iv_size: usize,
    constant: Iv,
}

impl WholeSamples<'_> {
    /// The position, size and IV of each. A size may be 0.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (u64, u32, Iv)> {
        let (mut at, mut ivs) = (self.start, self.ivs);
        self.indexes.clone().map(move |index| {
            let size = self.sizes.get(index);
            let iv = ivs.split_off(..self.iv_size).filter(|iv| !iv.is_empty()).map_or(self.constant, Iv::new);
            at += u64::from(size);
            (at - u64::from(size), size, iv)
        })
    }
}

pub(crate) trait Visitor: ReadAt {
    /// Announces the bytes of a run, before its samples.
    fn extent(&mut self, _bytes: Range<u64>, _protected: bool) -> core::result::Result<(), Reason> {
        Ok(())
    }

    /// Announces the key of the samples that follow.
    fn key(&mut self, _request: KeyRequest) -> core::result::Result<(), Reason> {
        Ok(())
    }

    fn sample(&mut self, _sample: &Sample<'_>) -> Result<()> {
        Ok(())
    }

    /// Comes in place of [`Visitor::sample`] for each of them.
    fn whole_samples(&mut self, _samples: &WholeSamples<'_>) -> core::result::Result<(), Reason> {
        Ok(())
    }
}

/// Visits nothing, to try a reading of `senc`.
struct Trial;

impl ReadAt for Trial {
    fn read_at(&mut self, _: u64, _: &mut [u8]) -> bool {
        false
    }
}

impl Visitor for Trial {}

/// Visits the protected samples of a `moov` or a `moof`.
///
/// `origins` are the positions that absolute offsets may count from; the first is the start of the file.
pub(crate) fn walk(
    header: &Mp4Box<'_>,
    movie: &Movie,
    origins: &[u64],
    limits: &Limits,
    visitor: &mut dyn Visitor,
) -> Result<()> {
    let mut walk = Walk { header, limits, samples: 0 };
    let mut tracks = movie.tracks.iter();
    // Where the previous track fragment's data ends, unless decryption will move that.
    let mut previous_end = Some(header.offset);
    for child in header.children() {
        let child = child?;
        if child.kind == b"trak" && header.kind == b"moov" {
            let Some(track) = tracks.next() else { break };
            let origin = origins.first().copied().unwrap_or(0);
            walk.track(track, &Runs::Table { trak: child, stbl: sample_table(&child)?, origin }, &|_| origin, visitor)?;
        } else if child.kind == b"traf" && header.kind == b"moof" {
            let tfhd = Tfhd::parse(&child.require(b"tfhd")?)?;
            let track = movie.track(tfhd.track).ok_or(child.fault(Reason::UnknownTrack(tfhd.track)))?;
            let base = match tfhd.base_offset {
                Some(offset) => explicit_base(header, &child, offset, origins)?,
                None if tfhd.base_is_moof => header.offset,
                None => previous_end.ok_or(child.fault(Reason::Unsupported("an implicit base offset after PDCF")))?,
            };
            // Packagers count `saio` from the `moof` even where the standard gives another base.
            let aux_base = |first: u64| {
                let within_traf = (child.offset..child.end()).contains(&header.offset.saturating_add(first));
                if within_traf { header.offset } else { base }
            };
            let end = walk.track(track, &Runs::Fragment { traf: child, tfhd, base }, &aux_base, visitor)?;
            let shrinks =
                WITH_DCF && track.entries.iter().any(|entry| matches!(entry.protection, Protection::Pdcf { .. }));
            previous_end = (!shrinks).then_some(end.unwrap_or(base));
        }
    }
    Ok(())
}

/// Where an explicit base offset points. When segments are joined, each may count from its own start: the origin that
/// puts the data soonest after the `moof` is the one meant.
pub(crate) fn explicit_base(moof: &Mp4Box<'_>, traf: &Mp4Box<'_>, offset: u64, origins: &[u64]) -> Result<u64> {
    let first_run = traf.child(b"trun")?.map(|trun| Trun::parse(&trun)).transpose()?;
    let data_offset = first_run.and_then(|trun| trun.data_offset).unwrap_or(0);
    let bases = origins.iter().filter_map(|origin| origin.checked_add(offset));
    let distance = |base: &u64| base.saturating_add_signed(data_offset.into()).checked_sub(moof.end());
    bases.min_by_key(|base| distance(base).unwrap_or(u64::MAX)).ok_or(traf.fault(Reason::SamplesOutsideMedia))
}

struct Walk<'w> {
    header: &'w Mp4Box<'w>,
    limits: &'w Limits,
    samples: usize,
}

impl Walk<'_> {
    /// Returns where the track's last run ends.
    fn track(
        &mut self,
        track: &Track,
        runs: &Runs<'_>,
        aux_base: &dyn Fn(u64) -> u64,
        visitor: &mut dyn Visitor,
    ) -> Result<Option<u64>> {
        let (container, protected) = (runs.container(), track.is_protected());
        let mut boxes = ProtectionBoxes::find(container, protected)?;
        // The standard puts an unfragmented track's `senc` in `trak`; ffmpeg puts it in `stbl`.
        if WITH_UNFRAGMENTED && let (None, Runs::Table { trak, .. }) = (boxes.senc, runs) {
            boxes.senc = ProtectionBoxes::find(trak, protected)?.senc;
        }
        let auxiliary = Auxiliary::new(&boxes, container, aux_base)?;
        if !protected && auxiliary.is_present() && container.kind == b"traf" {
            return Err(container.fault(Reason::ClearInitSegment));
        }
        let (mut end, mut any_clear) = (None, track.groups.any_clear);
        runs.for_each(track, &mut |run| {
            end = Some(run.end);
            let mut check = || {
                if protected && run.count > 0 {
                    self.samples = self.samples.saturating_add(run.count as usize);
                    within(self.samples, self.limits.samples, "samples")?;
                    // Nothing in the file would bound the work that such a run asks for.
                    if matches!(run.sizes, Sizes::Same { size: 0, .. }) && run.count > 64 {
                        return Err(Reason::BadField("default sample size"));
                    }
                    let entry = track.entry(run.entry).ok_or(Reason::UnknownSampleEntry(run.entry))?;
                    any_clear |=
                        !matches!(entry.protection, Protection::Cenc { defaults, .. } if defaults.is_protected != 0);
                }
                if run.end > run.start { visitor.extent(run.start..run.end, protected) } else { Ok(()) }
            };
            check().map_err(|reason| container.fault(reason))
        })?;
        if !protected {
            return Ok(end);
        }

        let mut local = Groups::default();
        if let (Some(sgpd), Runs::Fragment { .. }) = (boxes.sgpd, runs) {
            local.read(&sgpd, self.limits.groups)?;
        }
        let mut samples = Samples {
            header: self.header,
            container,
            track,
            membership: Membership::new(boxes.sbgp, &local, &track.groups)?,
            auxiliary,
            layout: ClearEntry::ALL[0],
            announced: None,
            count: 0,
            protected: 0,
        };
        if (any_clear || local.any_clear) && samples.auxiliary.is_senc() {
            let fits = |&layout: &ClearEntry| {
                let mut trial = Samples { layout, ..samples.clone() };
                trial.visit(runs, &mut Trial).is_ok() && trial.auxiliary.is_spent()
            };
            let fitting = ClearEntry::ALL.into_iter().find(fits);
            samples.layout = fitting.unwrap_or(ClearEntry::Absent);
        }
        samples.visit(runs, visitor).map(|()| end)
    }
}

/// A cursor over `sbgp`: which `seig` entry each sample has.
#[derive(Clone)]
struct Membership<'a> {
    entries: core::slice::Iter<'a, [u8; 8]>,
    left: u32,
    index: u32,
    local: &'a Groups,
    global: &'a Groups,
}

/// Group indexes above this are those of the fragment's own `sgpd` (ISO/IEC 14496-12, 8.9.4).
const LOCAL: u32 = 0x1_0000;

impl<'a> Membership<'a> {
    fn new(sbgp: Option<Mp4Box<'a>>, local: &'a Groups, global: &'a Groups) -> Result<Self> {
        let mut table = &[][..];
        if let Some(sbgp) = sbgp {
            let (version, _, mut reader) = sbgp.full()?;
            reader.take(if version == 1 { 8 } else { 4 })?;
            table = reader.u32().and_then(|count| reader.table(count, 8))?;
        }
        Ok(Self { entries: table.as_chunks().0.iter(), left: 0, index: 0, local, global })
    }

    /// The group of the next samples, and how many of them, up to `most`, share it.
    fn next(&mut self, most: u32) -> core::result::Result<(Option<&'a Encryption>, u32), Reason> {
        while self.left == 0 {
            (self.left, self.index) = match (self.entries.next(), self.local.default) {
                (Some(entry), _) => (number(&entry[..4]) as u32, number(&entry[4..]) as u32),
                (None, 0) => (u32::MAX, self.global.default),
                (None, default) => (u32::MAX, default | LOCAL),
            };
        }
        let count = most.min(self.left);
        self.left -= count;
        let (groups, index) = match self.index {
            0 => return Ok((None, count)),
            index if index > LOCAL && !self.local.entries.is_empty() => (self.local, index - LOCAL),
            // Some packagers leave out the 0x10000 when the track has no groups of its own.
            index if self.global.entries.is_empty() => (self.local, index),
            index => (self.global, index),
        };
        Ok((Some(groups.entries.get(index as usize - 1).ok_or(Reason::UnknownGroup(self.index))?), count))
    }
}

/// The samples of one protected track in one `moov` or `moof`.
#[derive(Clone)]
struct Samples<'a> {
    header: &'a Mp4Box<'a>,
    container: &'a Mp4Box<'a>,
    track: &'a Track,
    membership: Membership<'a>,
    auxiliary: Auxiliary<'a>,
    layout: ClearEntry,
    announced: Option<(bcast_mikey::Kid, Scheme)>,
    count: u64,
    protected: u64,
}

impl Samples<'_> {
    fn visit(&mut self, runs: &Runs<'_>, visitor: &mut dyn Visitor) -> Result<()> {
        runs.for_each(self.track, &mut |run| self.run(run, visitor))?;
        self.auxiliary.finish(self.count, self.protected)
    }

    fn announce(&self, id: KeyId, scheme: Scheme, visitor: &mut dyn Visitor) -> Result<()> {
        visitor.key(KeyRequest { id, track: Some(self.track.id), scheme }).map_err(|reason| self.header.fault(reason))
    }

    fn run(&mut self, run: &Run<'_>, visitor: &mut dyn Visitor) -> Result<()> {
        self.auxiliary.start_run();
        self.count += u64::from(run.count);
        let cenc = match self.track.entry(run.entry).map(|entry| &entry.protection) {
            Some(Protection::Cenc { scheme, defaults }) => {
                Some((*scheme, self.auxiliary.defaults.unwrap_or(*defaults)))
            }
            Some(Protection::Pdcf { format, key }) if WITH_DCF => return self.pdcf_run(run, *format, key, visitor),
            _ => None,
        };
        let (mut at, mut index) = (run.start, 0);
        while index < run.count {
            let (group, count) =
                self.membership.next(run.count - index).map_err(|reason| self.container.fault(reason))?;
            let samples = index..index + count;
            index += count;
            match cenc.as_ref().map(|(scheme, defaults)| (*scheme, group.unwrap_or(defaults))) {
                Some((scheme, encryption)) if encryption.is_protected != 0 => {
                    self.protected_samples(run, samples, &mut at, encryption.scheme(scheme), encryption, visitor)?;
                }
                clear => {
                    for index in samples {
                        self.auxiliary.skip(self.layout, clear.map_or(0, |(_, encryption)| encryption.iv_size))?;
                        at += u64::from(run.sizes.get(index));
                    }
                }
            }
        }
        Ok(())
    }

    fn protected_samples(
        &mut self,
        run: &Run<'_>,
        samples: Range<u32>,
        at: &mut u64,
        scheme: Scheme,
        encryption: &Encryption,
        visitor: &mut dyn Visitor,
    ) -> Result<()> {
        if self.announced.replace((encryption.kid, scheme)) != Some((encryption.kid, scheme)) {
            self.announce(KeyId::Kid(encryption.kid), scheme, visitor)?;
        }
        self.protected += samples.len() as u64;
        let (cipher, constant) = (Cipher { scheme, pattern: encryption.pattern }, Iv::new(&encryption.iv));
        if !FIRMWARE && let Some(ivs) = self.auxiliary.bare_ivs(samples.len(), encryption.iv_size) {
            let (start, iv_size) = (*at, encryption.iv_size.into());
            let sizes = samples.clone().map(|index| u64::from(run.sizes.get(index)));
            *at = if samples.end == run.count { run.end } else { start + sizes.sum::<u64>() };
            visitor
                .whole_samples(&WholeSamples {
                    start,
                    sizes: run.sizes,
                    indexes: samples,
                    cipher,
                    ivs,
                    iv_size,
                    constant,
                })
                .map_err(|reason| self.header.fault(reason))?;
            return Ok(());
        }
        let coding = Coding::Cenc(cipher);
        let mut scratch = [0; 255];
        for index in samples {
            let size = run.sizes.get(index);
            let (iv, subsamples) = self.auxiliary.next(encryption.iv_size, visitor, &mut scratch)?;
            check_cover(subsamples.iter().map(Subsample::from_entry), size.into())
                .map_err(|reason| self.container.fault(reason))?;
            if size > 0 {
                let iv = if encryption.iv_size == 0 { constant } else { iv };
                visitor.sample(&Sample { at: *at, size, coding, iv, subsamples, size_field: None })?;
            }
            *at += u64::from(size);
        }
        Ok(())
    }

    fn pdcf_run(&mut self, run: &Run<'_>, format: PdcfFormat, key: &KeyId, visitor: &mut dyn Visitor) -> Result<()> {
        if format.method != Method::Null && run.end > run.start {
            self.announced = None;
            self.announce(key.clone(), Scheme::Pdcf, visitor)?;
        }
        let mut at = run.start;
        for index in 0..run.count {
            let (size, size_field) = (run.sizes.get(index), run.sizes.field(index));
            if size > 0 {
                let coding = Coding::Pdcf { format, follows: run.follows || at > run.start };
                visitor.sample(&Sample { at, size, coding, iv: Iv::default(), subsamples: &[], size_field })?;
            }
            at += u64::from(size);
        }
        Ok(())
    }
}

/// The bytes that protected tracks claim, kept to show that none is claimed twice and so decrypted twice.
#[derive(Default)]
pub(crate) struct Claims {
    ranges: alloc::vec::Vec<(u64, u64)>,
    /// The end of the claims of earlier `moov` and `moof` boxes.
    floor: u64,
}

impl Claims {
    pub fn add(&mut self, bytes: &Range<u64>, limits: &Limits) -> core::result::Result<(), Reason> {
        match self.ranges.last_mut() {
            Some(last) if last.1 == bytes.start => last.1 = bytes.end,
            _ => {
                within(self.ranges.len() + 1, limits.chunks, "chunks")?;
                self.ranges.push((bytes.start, bytes.end));
            }
        }
        Ok(())
    }

    pub fn are_in_order(&self) -> bool {
        self.ranges.is_sorted()
    }

    /// Checks the claims of `header`.
    pub fn settle(&mut self, header: &Mp4Box<'_>) -> core::result::Result<(), Fault> {
        heapsort(&mut self.ranges);
        for (start, end) in self.ranges.drain(..) {
            if start < core::mem::replace(&mut self.floor, end) {
                return Err(header.fault(Reason::SamplesOverlap));
            }
        }
        Ok(())
    }
}

/// The standard heap sorts in a tenth of the code of the standard sort, which matters in firmware.
fn heapsort(ranges: &mut alloc::vec::Vec<(u64, u64)>) {
    if !ranges.is_sorted() {
        *ranges = alloc::collections::BinaryHeap::from(core::mem::take(ranges)).into_sorted_vec();
    }
}
