//! Each sample's IV and subsamples: from `senc`, or from where `saiz` and `saio` point (ISO/IEC 23001-7, 7).

use crate::boxes::{Mp4Box, number};
use crate::engine::Iv;
use crate::error::{Fault, Reason, Result};
use crate::protection::{Encryption, PIFF_SENC, is_seig};
use crate::walk::ReadAt;

/// The protection boxes of a `traf` or an `stbl`.
#[derive(Default)]
pub(crate) struct ProtectionBoxes<'a> {
    pub senc: Option<Mp4Box<'a>>,
    pub saiz: Option<Mp4Box<'a>>,
    pub saio: Option<Mp4Box<'a>>,
    pub sbgp: Option<Mp4Box<'a>>,
    pub sgpd: Option<Mp4Box<'a>>,
}

pub(crate) fn is_senc(found: &Mp4Box<'_>) -> bool {
    found.kind == b"senc" || found.uuid() == Some(&PIFF_SENC)
}

/// For `saiz` and `saio`: whether the box is about encryption. One that names no type is if its track is protected.
pub(crate) fn is_encryption_info(found: &Mp4Box<'_>, track_is_protected: bool) -> bool {
    match found.body {
        _ if !matches!(&found.kind.0, b"saiz" | b"saio") => false,
        [_, _, _, flags, kind @ ..] if flags & 1 != 0 => {
            matches!(kind.first_chunk(), Some(b"cenc" | b"cbc1" | b"cens" | b"cbcs" | b"piff"))
        }
        _ => track_is_protected,
    }
}

impl<'a> ProtectionBoxes<'a> {
    pub fn find(container: &Mp4Box<'a>, track_is_protected: bool) -> Result<Self> {
        let mut boxes = Self::default();
        for child in container.children() {
            let child = child?;
            let slot = match &child.kind.0 {
                b"senc" if boxes.senc.is_some_and(|piff| piff.kind == b"uuid") => {
                    boxes.senc = None;
                    &mut boxes.senc
                }
                _ if is_senc(&child) => &mut boxes.senc,
                b"saiz" if is_encryption_info(&child, track_is_protected) => &mut boxes.saiz,
                b"saio" if is_encryption_info(&child, track_is_protected) => &mut boxes.saio,
                b"sbgp" if is_seig(&child) => &mut boxes.sbgp,
                b"sgpd" if is_seig(&child) => &mut boxes.sgpd,
                b"csgp" if is_seig(&child) => return Err(child.fault(Reason::Unsupported("a compact 'seig' grouping"))),
                _ => continue,
            };
            slot.get_or_insert(child);
        }
        Ok(boxes)
    }
}

/// What `senc` holds for a clear sample among protected ones. The standard is unclear, and packagers differ.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ClearEntry {
    /// Nothing.
    Absent,
    /// A subsample table (if the box has them) after an IV of this size; `None` is the size that its group declares.
    Present(Option<u8>),
}

impl ClearEntry {
    pub const ALL: [Self; 5] =
        [Self::Present(None), Self::Absent, Self::Present(Some(8)), Self::Present(Some(16)), Self::Present(Some(0))];
}

/// One sample's IV and its subsample entries.
pub(crate) type Entry<'a> = (Iv, &'a [[u8; 6]]);

/// Splits an entry off the front of `bytes`.
#[inline]
fn split_entry<'a>(bytes: &mut &'a [u8], iv_size: u8, has_subsamples: bool) -> Option<Entry<'a>> {
    let iv = bytes.split_off(..usize::from(iv_size))?;
    let count = if has_subsamples { number(bytes.split_off(..2)?) as usize } else { 0 };
    Some((Iv::new(iv), bytes.split_off(..count * 6)?.as_chunks().0))
}

/// A cursor over the samples' auxiliary information.
#[derive(Clone)]
pub(crate) struct Auxiliary<'a> {
    /// The box to blame.
    place: Fault,
    /// The entries that the box declares.
    count: u32,
    /// PIFF's parameters for this fragment, in place of the track's.
    pub defaults: Option<Encryption>,
    source: Source<'a>,
}

#[derive(Clone)]
enum Source<'a> {
    None,
    Senc {
        rest: &'a [u8],
        has_subsamples: bool,
    },
    Offsets {
        default_size: u8,
        sizes: &'a [u8],
        offsets: core::slice::ChunksExact<'a, u8>,
        base: u64,
        at: u64,
        index: u32,
    },
}

impl<'a> Auxiliary<'a> {
    /// `base` gives the base of `saio`'s offsets, from the first of them.
    pub fn new(boxes: &ProtectionBoxes<'a>, container: &Mp4Box<'a>, base: &dyn Fn(u64) -> u64) -> Result<Self> {
        let mut defaults = None;
        if let Some(senc) = boxes.senc {
            let (version, flags, mut reader) = senc.full()?;
            if version != 0 {
                return Err(senc.fault(Reason::UnsupportedVersion(version)));
            }
            defaults = (flags & 1 != 0).then(|| Encryption::parse(&mut reader)).transpose()?;
            let count = reader.u32()?;
            if count > 0 {
                let source = Source::Senc { rest: reader.rest(), has_subsamples: flags & 2 != 0 };
                return Ok(Self { place: senc.fault(Reason::IvsMismatch), count, defaults, source });
            }
        }
        let none = Self { place: container.fault(Reason::NoIvs), count: 0, defaults, source: Source::None };
        let Some(saiz) = boxes.saiz else { return Ok(none) };
        let (_, flags, mut reader) = saiz.full()?;
        reader.table(flags & 1, 8)?;
        let (default_size, count) = (reader.u8()?, reader.u32()?);
        let sizes = reader.table(count, (default_size == 0).into())?;
        if count == 0 || (default_size == 0 && sizes.iter().all(|&size| size == 0)) {
            return Ok(none);
        }
        let (version, flags, mut reader) = boxes.saio.ok_or(container.missing(b"saio"))?.full()?;
        reader.table(flags & 1, 8)?;
        let (entries, width) = (reader.u32()?, if version == 0 { 4 } else { 8 });
        let offsets = reader.table(entries, width)?.chunks_exact(width);
        let base = base(offsets.clone().next().map(number).ok_or(reader.fault(Reason::TooShort))?);
        let source = Source::Offsets { default_size, sizes, offsets, base, at: 0, index: 0 };
        Ok(Self { place: saiz.fault(Reason::IvsMismatch), count, defaults, source })
    }

    /// Whether there is any information, which shows that samples are encrypted.
    pub fn is_present(&self) -> bool {
        match self.source {
            Source::None => false,
            Source::Senc { rest, .. } => rest.iter().any(|&byte| byte != 0),
            Source::Offsets { .. } => true,
        }
    }

    pub fn is_senc(&self) -> bool {
        matches!(self.source, Source::Senc { .. })
    }

    /// `saio` has one offset for all the samples, or one for each run or chunk.
    pub fn start_run(&mut self) {
        if let Source::Offsets { offsets, base, at, .. } = &mut self.source
            && let Some(offset) = offsets.next()
        {
            *at = base.saturating_add(number(offset));
        }
    }

    /// The size and position of the next sample's information, if `saiz` gives them.
    fn next_span(&mut self) -> (usize, u64) {
        let Source::Offsets { default_size, sizes, at, index, .. } = &mut self.source else { return (0, 0) };
        let size = if *index < self.count { *sizes.get(*index as usize).unwrap_or(default_size) } else { 0 };
        *index = index.saturating_add(1);
        (size.into(), core::mem::replace(at, at.saturating_add(size.into())))
    }

    /// Passes over a clear sample whose group declares IVs of `iv_size` bytes.
    pub fn skip(&mut self, layout: ClearEntry, iv_size: u8) -> Result<()> {
        if let (Source::Senc { rest, has_subsamples }, ClearEntry::Present(size)) = (&mut self.source, layout) {
            split_entry(rest, size.unwrap_or(iv_size), *has_subsamples).ok_or(self.place)?;
        }
        self.next_span();
        Ok(())
    }

    /// The IVs of the next `count` samples, if they are protected whole and their entries hold nothing else.
    pub fn bare_ivs(&mut self, count: usize, iv_size: u8) -> Option<&'a [u8]> {
        match &mut self.source {
            Source::Senc { rest, has_subsamples: false } => rest.split_off(..count.checked_mul(iv_size.into())?),
            Source::None if iv_size == 0 => Some(&[]),
            _ => None,
        }
    }

    /// The entry of the next sample, which is protected.
    #[inline]
    pub fn next<'s>(&mut self, iv_size: u8, file: &mut dyn ReadAt, scratch: &'s mut [u8; 255]) -> Result<Entry<'s>>
    where
        'a: 's,
    {
        if let Source::Senc { rest, has_subsamples } = &mut self.source {
            return split_entry(rest, iv_size, *has_subsamples).ok_or(self.place);
        }
        let (size, at) = self.next_span();
        if size > 0 && !file.read_at(at, &mut scratch[..size]) {
            return Err(Fault {
                reason: Reason::BadField("'saio' offset, which points outside the input,"),
                ..self.place
            });
        }
        let mut bytes = &scratch[..size];
        split_entry(&mut bytes, iv_size, size > iv_size.into()).filter(|_| bytes.is_empty()).ok_or(self.place)
    }

    /// Checks that `senc` held what these samples needed, and no more.
    pub fn finish(&self, samples: u64, protected: u64) -> Result<()> {
        let counted = [samples, protected].contains(&self.count.into());
        if protected > 0 && self.is_senc() && (self.is_present() || !counted) { Err(self.place) } else { Ok(()) }
    }

    /// Whether `senc` has been read to its last byte.
    pub fn is_spent(&self) -> bool {
        matches!(self.source, Source::Senc { rest: [], .. })
    }
}
