//! Where samples lie: the runs of a `traf` and the chunks of an `stbl`, in one form.

use crate::boxes::{Mp4Box, number};
use crate::error::{Reason, Result};
use crate::fragment::{Tfhd, Trun};
use crate::limits::{NO_UNFRAGMENTED, WITH_UNFRAGMENTED};
use crate::movie::Track;

/// The sizes of a run's samples.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Sizes<'a> {
    /// One size for all, stored at `field` if that is in this `moov` or `moof`.
    Same { size: u32, field: Option<u64> },
    /// 32 bits every `stride` bytes, the first at `field`.
    Words { table: &'a [u8], stride: usize, field: u64 },
    /// `stz2`: 4, 8 or 16 bits each, from entry `first` on.
    Packed { table: &'a [u8], bits: usize, first: usize },
}

impl Sizes<'_> {
    #[inline]
    pub fn get(&self, index: u32) -> u32 {
        match *self {
            Self::Same { size, .. } => size,
            Self::Words { table, stride, .. } => table
                .get(index as usize * stride..)
                .and_then(<[u8]>::first_chunk)
                .map_or(0, |&size| u32::from_be_bytes(size)),
            Self::Packed { table, bits: 4, first } => {
                let index = first + index as usize;
                table
                    .get(index / 2)
                    .map_or(0, |pair| if index.is_multiple_of(2) { pair >> 4 } else { pair & 15 })
                    .into()
            }
            Self::Packed { table, bits, first } => {
                let at = (first + index as usize) * (bits / 8);
                table.get(at..at + bits / 8).map_or(0, number) as u32
            }
        }
    }

    /// Where a sample's 32-bit size is stored in the file.
    pub fn field(&self, index: u32) -> Option<u64> {
        match *self {
            Self::Same { field, .. } => field,
            Self::Words { stride, field, .. } => field.checked_add(u64::from(index) * stride as u64),
            Self::Packed { .. } => None,
        }
    }

    fn total(&self, count: u32) -> u64 {
        match *self {
            Self::Same { size, .. } => u64::from(size) * u64::from(count),
            _ => (0..count).map(|index| u64::from(self.get(index))).sum(),
        }
    }

    fn skip(&mut self, count: u32) {
        match self {
            Self::Same { .. } => {}
            Self::Words { table, stride, field } => {
                *table = table.get(count as usize * *stride..).unwrap_or_default();
                *field = field.saturating_add(u64::from(count) * *stride as u64);
            }
            Self::Packed { first, .. } => *first += count as usize,
        }
    }
}

/// Samples that follow one another in the file.
pub(crate) struct Run<'a> {
    pub start: u64,
    pub end: u64,
    pub count: u32,
    pub sizes: Sizes<'a>,
    /// The sample entry's number.
    pub entry: u32,
    /// Whether only the end of an earlier run's samples says where this one starts.
    pub follows: bool,
}

pub(crate) type EachRun<'f, 'a> = &'f mut dyn FnMut(&Run<'a>) -> Result<()>;

/// The sample tables of one track in a `moov` or a `moof`.
pub(crate) enum Runs<'a> {
    Fragment { traf: Mp4Box<'a>, tfhd: Tfhd, base: u64 },
    Table { trak: Mp4Box<'a>, stbl: Mp4Box<'a>, origin: u64 },
}

impl<'a> Runs<'a> {
    pub fn container(&self) -> &Mp4Box<'a> {
        match self {
            Self::Fragment { traf, .. } => traf,
            Self::Table { stbl, .. } => stbl,
        }
    }

    pub fn for_each(&self, track: &Track, each: EachRun<'_, 'a>) -> Result<()> {
        match self {
            Self::Fragment { traf, tfhd, base } => fragment_runs(traf, tfhd, *base, track, each),
            Self::Table { stbl, origin, .. } if WITH_UNFRAGMENTED => chunks(stbl, *origin, each),
            Self::Table { stbl, .. } if track.is_protected() && has_chunks(stbl) => Err(stbl.fault(NO_UNFRAGMENTED)),
            Self::Table { .. } => Ok(()),
        }
    }
}

fn fragment_runs<'a>(traf: &Mp4Box<'a>, tfhd: &Tfhd, base: u64, track: &Track, each: EachRun<'_, 'a>) -> Result<()> {
    let same = Sizes::Same { size: tfhd.size.unwrap_or(track.default_size), field: tfhd.size.map(|_| tfhd.size_field) };
    let entry = tfhd.entry.unwrap_or(track.default_entry);
    let (mut previous_end, mut has_samples) = (None, false);
    for child in traf.children() {
        let child = child?;
        if child.kind != b"trun" {
            continue;
        }
        let trun = Trun::parse(&child)?;
        let outside = child.fault(Reason::SamplesOutsideMedia);
        let start = match trun.data_offset {
            Some(offset) => base.checked_add_signed(offset.into()).ok_or(outside)?,
            None => previous_end.unwrap_or(base),
        };
        let sizes = trun.sizes().unwrap_or(same);
        let end = start.checked_add(sizes.total(trun.count)).ok_or(outside)?;
        let follows = trun.data_offset.is_none() && has_samples;
        has_samples = follows || end > start;
        each(&Run { start, end, count: trun.count, sizes, entry, follows })?;
        previous_end = Some(end);
    }
    Ok(())
}

fn has_chunks(stbl: &Mp4Box<'_>) -> bool {
    stbl.children().flatten().any(|child| {
        matches!(&child.kind.0, b"stco" | b"co64") && child.body.get(4..8).is_some_and(|count| number(count) > 0)
    })
}

/// The sample count and sizes in `stsz` or `stz2`.
fn sample_sizes<'a>(stbl: &Mp4Box<'a>) -> Result<(u32, Sizes<'a>)> {
    if let Some(stsz) = stbl.child(b"stsz")? {
        let mut reader = stsz.full()?.2;
        let (field, size, count) = (reader.position(), reader.u32()?, reader.u32()?);
        if size != 0 {
            return Ok((count, Sizes::Same { size, field: Some(field) }));
        }
        return Ok((count, Sizes::Words { field: reader.position(), table: reader.table(count, 4)?, stride: 4 }));
    }
    let Some(stz2) = stbl.child(b"stz2")? else {
        return if has_chunks(stbl) {
            Err(stbl.missing(b"stsz"))
        } else {
            Ok((0, Sizes::Same { size: 0, field: None }))
        };
    };
    let mut reader = stz2.full()?.2;
    let (bits, count) = (reader.u32()? as usize & 0xFF, reader.u32()?);
    let table = match bits {
        4 => reader.table(count.div_ceil(2), 1)?,
        8 | 16 => reader.table(count, bits / 8)?,
        _ => return Err(stz2.fault(Reason::BadField("field size"))),
    };
    Ok((count, Sizes::Packed { table, bits, first: 0 }))
}

/// The entries of a FullBox that is a count and a table.
fn entries<'a>(found: &Mp4Box<'a>, width: usize) -> Result<core::slice::ChunksExact<'a, u8>> {
    let mut reader = found.full()?.2;
    let count = reader.u32()?;
    Ok(reader.table(count, width)?.chunks_exact(width))
}

fn chunks<'a>(stbl: &Mp4Box<'a>, origin: u64, each: EachRun<'_, 'a>) -> Result<()> {
    let (mut left, mut sizes) = sample_sizes(stbl)?;
    if left == 0 {
        return Ok(());
    }
    let offsets = match stbl.child(b"co64")? {
        Some(co64) => entries(&co64, 8)?,
        None => entries(&stbl.require(b"stco")?, 4)?,
    };
    let stsc = stbl.require(b"stsc")?;
    let mut changes = entries(&stsc, 12)?.peekable();
    let (mut per_chunk, mut entry) = (0, 1);
    for (chunk, offset) in (1..).zip(offsets) {
        while let Some(change) = changes.next_if(|change| number(&change[..4]) <= chunk) {
            (per_chunk, entry) = (number(&change[4..8]) as u32, number(&change[8..]) as u32);
        }
        let count = per_chunk.min(left);
        let start = origin.checked_add(number(offset));
        let (start, end) = start
            .zip(start.and_then(|start| start.checked_add(sizes.total(count))))
            .ok_or(stbl.fault(Reason::SamplesOutsideMedia))?;
        each(&Run { start, end, count, sizes, entry, follows: false })?;
        sizes.skip(count);
        left -= count;
    }
    if left == 0 {
        Ok(())
    } else {
        Err(stsc.fault(Reason::BadField("sample count, which is less than that of 'stsz',")))
    }
}
