//! Movie fragments and their index: `tfhd`, `trun` and `sidx` (ISO/IEC 14496-12, 8.8 and 8.16.3).

use crate::boxes::{Mp4Box, number};
use crate::error::{Reason, Result};
use crate::runs::Sizes;
use alloc::vec::Vec;

/// A track fragment header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tfhd {
    /// The track's ID.
    pub track: u32,
    /// The explicit base of the data offsets, from the start of the file.
    pub base_offset: Option<u64>,
    /// Whether, without an explicit base, offsets count from the `moof` rather than from the previous fragment's data.
    pub base_is_moof: bool,
    /// The sample entry.
    pub entry: Option<u32>,
    /// The default sample duration.
    pub duration: Option<u32>,
    /// The default sample size.
    pub size: Option<u32>,
    /// The default sample flags.
    pub flags: Option<u32>,
    /// Where `base_offset` and `size` are stored in the file.
    pub(crate) base_field: u64,
    pub(crate) size_field: u64,
}

impl Tfhd {
    /// Reads a `tfhd` box.
    pub fn parse(tfhd: &Mp4Box<'_>) -> Result<Self> {
        let (_, flags, mut reader) = tfhd.full()?;
        Ok(Self {
            track: reader.u32()?,
            base_field: reader.position(),
            base_offset: (flags & 1 != 0).then(|| reader.u64()).transpose()?,
            base_is_moof: flags & 0x2_0000 != 0,
            entry: reader.u32_if(flags & 2 != 0)?,
            duration: reader.u32_if(flags & 8 != 0)?,
            size_field: reader.position(),
            size: reader.u32_if(flags & 0x10 != 0)?,
            flags: reader.u32_if(flags & 0x20 != 0)?,
        })
    }
}

/// A run of samples that follow one another in the file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trun<'a> {
    /// The number of samples.
    pub count: u32,
    /// Where the first lies, from the base; without it the run follows the previous one.
    pub data_offset: Option<i32>,
    flags: u32,
    table: &'a [u8],
    table_offset: u64,
}

const DURATION: u32 = 0x100;
const SIZE: u32 = 0x200;

impl<'a> Trun<'a> {
    /// Reads a `trun` box.
    pub fn parse(trun: &Mp4Box<'a>) -> Result<Self> {
        let (_, flags, mut reader) = trun.full()?;
        let count = reader.u32()?;
        let data_offset = reader.u32_if(flags & 1 != 0)?.map(u32::cast_signed);
        reader.u32_if(flags & 4 != 0)?;
        let table_offset = reader.position();
        Ok(Self { count, data_offset, flags, table_offset, table: reader.table(count, Self::width(flags))? })
    }

    /// The bytes that the per-sample fields among `flags` take.
    fn width(flags: u32) -> usize {
        (flags & 0xF00).count_ones() as usize * 4
    }

    /// The duration of a sample, if the run gives each its own.
    pub fn duration(&self, index: u32) -> Option<u32> {
        self.field(DURATION, index)
    }

    /// The size of a sample, if the run gives each its own.
    pub fn size(&self, index: u32) -> Option<u32> {
        self.field(SIZE, index)
    }

    fn field(&self, flag: u32, index: u32) -> Option<u32> {
        let at =
            (index as usize).checked_mul(Self::width(self.flags))?.checked_add(Self::width(self.flags & (flag - 1)))?;
        self.table.get(at..)?.get(..4).filter(|_| self.flags & flag != 0).map(|field| number(field) as u32)
    }

    pub(crate) fn sizes(&self) -> Option<Sizes<'a>> {
        let skip = Self::width(self.flags & DURATION);
        (self.flags & SIZE != 0).then(|| Sizes::Words {
            table: self.table.get(skip..).unwrap_or_default(),
            stride: Self::width(self.flags),
            field: self.table_offset.saturating_add(skip as u64),
        })
    }
}

/// A segment index.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sidx {
    /// The track that it describes.
    pub reference_id: u32,
    /// Time units per second.
    pub timescale: u32,
    /// What it points to, in order.
    pub references: Vec<Reference>,
}

/// One entry of a segment index.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reference {
    /// Whether it points to another `sidx` rather than to media.
    pub is_index: bool,
    /// Where it starts in the file.
    pub offset: u64,
    /// Its length in bytes.
    pub size: u32,
    /// Its earliest presentation time.
    pub time: u64,
    /// Its duration.
    pub duration: u32,
}

impl Sidx {
    /// Reads a `sidx` box. The references' offsets are right if the box's own is.
    pub fn parse(sidx: &Mp4Box<'_>) -> Result<Self> {
        let (version, _, mut reader) = sidx.full()?;
        let (reference_id, timescale) = (reader.u32()?, reader.u32()?);
        let add = |a: u64, b: u64| a.checked_add(b).ok_or(sidx.fault(Reason::BadField("offset or time")));
        let mut time = reader.by_version(version)?;
        let mut offset = add(sidx.end(), reader.by_version(version)?)?;
        let count = reader.u32()? & 0xFFFF;
        let mut references = Vec::new();
        for entry in reader.table(count, 12)?.as_chunks::<12>().0 {
            let (size, duration) = (number(&entry[..4]) as u32 & 0x7FFF_FFFF, number(&entry[4..8]) as u32);
            references.push(Reference { is_index: entry[0] & 0x80 != 0, offset, size, time, duration });
            (offset, time) = (add(offset, size.into())?, add(time, duration.into())?);
        }
        Ok(Self { reference_id, timescale, references })
    }
}
