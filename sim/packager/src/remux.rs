//! Rewriting a file's top-level boxes while keeping track of where each one went.

use bcast_dash::ByteRange;
use bcast_media::{
    Fault, Reason,
    boxes::{Mp4Box, emit_full},
    fragment::Sidx,
};
use std::ops::Range;

/// A new file, and where the old one's parts are in it.
#[derive(Debug, Default)]
pub(crate) struct Remux {
    pub bytes: Vec<u8>,
    /// The old and the new offset of each part's start, and of the end.
    edges: Vec<(u64, u64)>,
}

impl Remux {
    /// A file in which nothing has moved.
    pub fn of(bytes: Vec<u8>) -> Self {
        Self { bytes, edges: Vec::new() }
    }

    /// Notes that what is appended next was at `old`.
    pub fn mark(&mut self, old: u64) {
        self.edges.push((old, self.bytes.len() as u64));
    }

    /// The new offset of an old one.
    pub fn moved(&self, old: u64) -> u64 {
        let next = self.edges.partition_point(|edge| edge.0 <= old);
        let (from, to) = self.edges[..next].last().copied().unwrap_or_default();
        to.saturating_add(old - from).min(self.edges.get(next).map_or(u64::MAX, |edge| edge.1))
    }

    pub fn moved_range(&self, old: ByteRange) -> ByteRange {
        let last = old.last.map(|last| self.moved(last.saturating_add(1)).saturating_sub(1));
        ByteRange { first: self.moved(old.first), last }
    }

    /// Appends a copy of `sidx` that is `later` ticks later, and returns the place for [`Remux::correct_sidx`].
    pub fn copy_sidx(&mut self, sidx: &Mp4Box<'_>, later: impl FnOnce(u32) -> u64) -> Result<Range<usize>, Fault> {
        let (version, _, mut fields) = sidx.full()?;
        let (id, timescale) = (fields.u32()?, fields.u32()?);
        let time = fields.by_version(version)?.wrapping_add(later(timescale));
        fields.by_version(version)?;
        let (start, wide) = (self.bytes.len(), version > 0 || time > u32::MAX.into());
        emit_full(&mut self.bytes, b"sidx", wide.into(), 0, |out| {
            out.extend([id, timescale].map(u32::to_be_bytes).concat());
            out.extend(
                [time, 0].iter().flat_map(|field| field.to_be_bytes().into_iter().skip(if wide { 0 } else { 4 })),
            );
            out.extend(fields.rest());
        });
        Ok(start..self.bytes.len())
    }

    /// Makes the offset and sizes in the copy of `sidx` true, once the whole file is written.
    pub fn correct_sidx(&mut self, sidx: &Mp4Box<'_>, copy: Range<usize>) -> Result<(), Fault> {
        let references = Sidx::parse(sidx)?.references;
        let width = if self.bytes[copy.start + 8] == 0 { 4 } else { 8 };
        let first = references.first().map_or(0, |first| self.moved(first.offset).saturating_sub(copy.end as u64));
        let field = copy.start + 20 + width;
        self.bytes[field..field + width].copy_from_slice(&first.to_be_bytes()[8 - width..]);
        for (index, reference) in references.iter().enumerate() {
            let size = self.moved(reference.offset + u64::from(reference.size)) - self.moved(reference.offset);
            let size =
                i32::try_from(size).map_err(|_| sidx.fault(Reason::Unsupported("a subsegment of 2 GiB or more")))?;
            let (at, entry) =
                (field + width + 4 + index * 12, u32::from(reference.is_index) << 31 | size.cast_unsigned());
            self.bytes[at..at + 4].copy_from_slice(&entry.to_be_bytes());
        }
        Ok(())
    }
}
