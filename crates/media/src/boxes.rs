//! Walking ISO BMFF boxes (ISO/IEC 14496-12, 4.2) without copying them.
//!
//! ```
//! use bcast_media::boxes::Boxes;
//!
//! let file = b"\0\0\0\x10moov\0\0\0\x08mvex";
//! let moov = Boxes::new(file, 0).next().unwrap()?;
//! assert_eq!(moov.require(b"mvex")?.offset, 8);
//! # Ok::<(), bcast_media::Fault>(())
//! ```

use crate::error::{Fault, Reason, Result};
use alloc::vec::Vec;
use core::fmt::{self, Write};

/// A four-character code. It prints safely whatever its bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FourCc(pub [u8; 4]);

impl fmt::Display for FourCc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|&byte| f.write_char(if is_printable(byte) { byte.into() } else { '?' }))
    }
}

impl fmt::Debug for FourCc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "'{self}'")
    }
}

impl PartialEq<&[u8; 4]> for FourCc {
    fn eq(&self, other: &&[u8; 4]) -> bool {
        self.0 == **other
    }
}

fn is_printable(byte: u8) -> bool {
    (b' '..=b'~').contains(&byte)
}

/// Whether `start`, the first eight bytes or more of a file, begins like an ISO BMFF file, segment or DCF.
pub fn is_iso_bmff(start: &[u8]) -> bool {
    const FIRST: &[u8] = b"ftypstypmoovmoofmdatsidxssixfreeskipwideemsgprftpsshuuidmetamfrapdinodrmmdripcrb";
    start.get(4..8).is_some_and(|kind| FIRST.chunks_exact(4).any(|known| known == kind))
}

/// Refuses a file whose first bytes (eight, if it has as many) are not those of a box.
pub fn check_start(start: &[u8], offset: u64) -> Result<()> {
    if is_iso_bmff(start) {
        return Ok(());
    }
    let cut_short = start.len() < 8 && start.first().is_none_or(|&byte| byte == 0);
    Err(Fault::new(offset, None, if cut_short { Reason::Truncated } else { Reason::NotIsoBmff }))
}

/// A box's header alone, for readers that do not hold the whole box.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// The box's type.
    pub kind: FourCc,
    /// The size of the whole box, or `None` if it runs to the end of its file.
    pub size: Option<u64>,
    /// The length of this header: 8 or 16. A `uuid` box's extended type counts as body.
    pub len: usize,
}

impl Header {
    /// Reads the header at the start of `bytes`, which lie at `offset` in their file.
    pub fn parse(bytes: &[u8], offset: u64) -> Result<Self> {
        let Some(&[a, b, c, d, ref kind @ ..]) = bytes.first_chunk::<8>() else {
            return Err(Fault::new(offset, None, Reason::Truncated));
        };
        let kind = FourCc(*kind);
        let (size, len) = match u32::from_be_bytes([a, b, c, d]) {
            0 => (None, 8),
            1 => {
                let large = bytes.get(8..).and_then(<[u8]>::first_chunk);
                (Some(u64::from_be_bytes(*large.ok_or(Fault::new(offset, Some(kind), Reason::Truncated))?)), 16)
            }
            size => (Some(size.into()), 8),
        };
        if size.is_some_and(|size| size < len as u64 || size.checked_add(offset).is_none()) {
            return Err(Fault::new(offset, Some(kind), Reason::BadHeader));
        }
        Ok(Self { kind, size, len })
    }

    /// As [`parse`](Self::parse), for the top level of a file, where an unprintable type means damage.
    pub fn parse_top_level(bytes: &[u8], offset: u64) -> Result<Self> {
        let header = Self::parse(bytes, offset)?;
        if header.kind.0.into_iter().all(is_printable) {
            Ok(header)
        } else {
            Err(Fault::new(offset, None, Reason::BadHeader))
        }
    }
}

/// One whole box.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mp4Box<'a> {
    /// Its type.
    pub kind: FourCc,
    /// Where it starts in its file.
    pub offset: u64,
    /// All of it, header included.
    pub bytes: &'a [u8],
    /// What follows the size and type.
    pub body: &'a [u8],
}

impl<'a> Mp4Box<'a> {
    /// The box at the start of `bytes`, which lie at `offset` in their file.
    pub fn parse(bytes: &'a [u8], offset: u64) -> Result<Self> {
        Boxes::new(bytes, offset).next().unwrap_or(Err(Fault::new(offset, None, Reason::Truncated)))
    }

    /// The offset in the file just past this box.
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.bytes.len() as u64)
    }

    /// The boxes that make up the body of a plain container.
    pub fn children(&self) -> Boxes<'a> {
        self.reader().boxes()
    }

    /// The boxes after `skip` bytes of fixed fields: 8 in `stsd`, 78 in a visual sample entry, 28 in an audio one.
    pub fn children_after(&self, skip: usize) -> Result<Boxes<'a>> {
        let mut reader = self.reader();
        reader.take(skip)?;
        Ok(reader.boxes())
    }

    /// The first child of this type.
    pub fn child(&self, kind: &[u8; 4]) -> Result<Option<Self>> {
        self.children().first(kind)
    }

    /// The first child of this type, which must be there.
    pub fn require(&self, kind: &[u8; 4]) -> Result<Self> {
        self.child(kind)?.ok_or(self.missing(kind))
    }

    /// The extended type of a `uuid` box.
    pub fn uuid(&self) -> Option<&'a [u8; 16]> {
        self.body.first_chunk().filter(|_| self.kind == b"uuid")
    }

    /// A reader of the body's fields.
    pub fn reader(&self) -> Reader<'a> {
        Reader { rest: self.body, offset: self.offset, end: self.end(), kind: self.kind }
    }

    /// A FullBox's version and flags, and a reader of what follows them. A `uuid` box's extended type is skipped.
    pub fn full(&self) -> Result<(u8, u32, Reader<'a>)> {
        let mut reader = self.reader();
        if self.kind == b"uuid" {
            reader.take(16)?;
        }
        let word = reader.u32()?;
        Ok(((word >> 24) as u8, word & 0x00FF_FFFF, reader))
    }

    /// A fault at this box.
    pub fn fault(&self, reason: Reason) -> Fault {
        Fault::new(self.offset, Some(self.kind), reason)
    }

    pub(crate) fn missing(&self, kind: &[u8; 4]) -> Fault {
        self.fault(Reason::MissingBox(FourCc(*kind)))
    }
}

/// The boxes that follow one another in a buffer. It ends after the first fault.
#[derive(Debug, Clone)]
pub struct Boxes<'a> {
    rest: &'a [u8],
    offset: u64,
    nested: bool,
}

impl<'a> Boxes<'a> {
    /// The top-level boxes of `bytes`, which lie at `offset` in their file.
    pub fn new(bytes: &'a [u8], offset: u64) -> Self {
        Self { rest: bytes, offset, nested: false }
    }

    /// Boxes inside another, with offsets counted from the first.
    pub(crate) fn nested(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, offset: 0, nested: true }
    }

    /// The first box of this type.
    pub fn first(mut self, kind: &[u8; 4]) -> Result<Option<Mp4Box<'a>>> {
        self.find(|found| found.as_ref().map_or(true, |found| found.kind == kind)).transpose()
    }

    fn split(&mut self, bytes: &'a [u8]) -> Result<Mp4Box<'a>> {
        let offset = self.offset;
        let parse = if self.nested { Header::parse } else { Header::parse_top_level };
        let header = parse(bytes, offset)?;
        let size = header.size.map_or(bytes.len(), |size| usize::try_from(size).unwrap_or(usize::MAX));
        let (bytes, rest) =
            bytes.split_at_checked(size).ok_or(Fault::new(offset, Some(header.kind), Reason::Truncated))?;
        self.rest = rest;
        self.offset = offset.saturating_add(size as u64);
        Ok(Mp4Box { kind: header.kind, offset, bytes, body: bytes.get(header.len..).unwrap_or_default() })
    }
}

impl<'a> Iterator for Boxes<'a> {
    type Item = Result<Mp4Box<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        let bytes = core::mem::take(&mut self.rest);
        // QuickTime ends some containers with a zero word.
        if bytes.is_empty() || (self.nested && bytes == [0; 4]) {
            return None;
        }
        Some(self.split(bytes).map_err(|fault| match fault.reason {
            Reason::Truncated if self.nested => Fault { reason: Reason::OverrunsParent, ..fault },
            _ => fault,
        }))
    }
}

/// Reads a box's big-endian fields in order. Every method fails with [`Reason::TooShort`] at the box's end.
#[derive(Debug, Clone)]
pub struct Reader<'a> {
    rest: &'a [u8],
    offset: u64,
    end: u64,
    kind: FourCc,
}

impl<'a> Reader<'a> {
    /// The next `count` bytes.
    #[inline]
    pub fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        let (rest, taken) = nom::bytes::complete::take::<_, _, ()>(count)(self.rest).map_err(|_| self.too_short())?;
        self.rest = rest;
        Ok(taken)
    }

    /// A table of `count` entries of `width` bytes, checked against the box's size.
    pub fn table(&mut self, count: u32, width: usize) -> Result<&'a [u8]> {
        self.take((count as usize).saturating_mul(width))
    }

    /// The next `N` bytes.
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| self.too_short())
    }

    /// One byte.
    pub fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    /// Two bytes.
    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    /// Four bytes.
    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// Eight bytes.
    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// A field that has four bytes in version 0 of its box and eight in later ones.
    pub fn by_version(&mut self, version: u8) -> Result<u64> {
        if version == 0 { self.u32().map(u64::from) } else { self.u64() }
    }

    /// Four bytes if `present`.
    pub fn u32_if(&mut self, present: bool) -> Result<Option<u32>> {
        present.then(|| self.u32()).transpose()
    }

    /// What has not been read.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// The offset in the file of the next field.
    pub fn position(&self) -> u64 {
        self.end.saturating_sub(self.rest.len() as u64)
    }

    /// What has not been read, as child boxes.
    pub fn boxes(&self) -> Boxes<'a> {
        Boxes { rest: self.rest, offset: self.position(), nested: true }
    }

    /// A fault at the box being read.
    pub fn fault(&self, reason: Reason) -> Fault {
        Fault::new(self.offset, Some(self.kind), reason)
    }

    fn too_short(&self) -> Fault {
        self.fault(Reason::TooShort)
    }
}

/// Appends a box whose body `body` writes. The box must stay under 4 GiB.
pub fn emit(out: &mut Vec<u8>, kind: &[u8; 4], body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend([0; 4]);
    out.extend(kind);
    body(out);
    let size = (out.len() - start) as u32;
    out[start..start + 4].copy_from_slice(&size.to_be_bytes());
}

/// Appends a FullBox whose fields `body` writes.
pub fn emit_full(out: &mut Vec<u8>, kind: &[u8; 4], version: u8, flags: u32, body: impl FnOnce(&mut Vec<u8>)) {
    emit(out, kind, |out| {
        out.extend((u32::from(version) << 24 | flags).to_be_bytes());
        body(out);
    });
}

/// The big-endian number in `bytes`, of which there are at most eight.
#[inline]
pub(crate) fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

/// The `len` bytes at `position` of a file, in a buffer that starts at `start`.
pub(crate) fn span(start: u64, position: u64, len: usize) -> Option<core::ops::Range<usize>> {
    let from = usize::try_from(position.checked_sub(start)?).ok()?;
    Some(from..from.checked_add(len)?)
}
