//! FEC Object Transmission Information: how an object is cut into blocks and symbols.

use std::fmt;

use crate::Cause;
use crate::packet::big_endian;

/// A FEC scheme.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Scheme {
    /// FEC Encoding ID 0 (RFC 5445): no repair.
    NoCode,
    /// FEC Encoding ID 1 (RFC 5053): the MBMS code.
    Raptor,
    /// FEC Encoding ID 6 (RFC 6330).
    RaptorQ,
}

impl Scheme {
    /// The scheme with this FEC Encoding ID, if it is one of ours.
    pub fn from_id(id: u8) -> Option<Self> {
        match id {
            0 => Some(Self::NoCode),
            1 => Some(Self::Raptor),
            6 => Some(Self::RaptorQ),
            _ => None,
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoCode => "Compact No-Code",
            Self::Raptor => "Raptor",
            Self::RaptorQ => "RaptorQ",
        })
    }
}

/// The parameters as an FDT or EXT_FTI gives them, not yet checked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Parameters {
    pub encoding_id: Option<u8>,
    pub length: Option<u64>,
    pub symbol_length: Option<u64>,
    pub max_block_length: Option<u64>,
    /// Z, N and Al.
    pub specific: Option<[u8; 4]>,
}

impl Parameters {
    pub fn from_fti(encoding_id: u8, fti: &[u8]) -> Self {
        let number = |from, to| fti.get(from..to).map(|bytes| big_endian(bytes) as u64);
        let specific = |from: usize| fti.get(from..)?.first_chunk().copied();
        let (length, symbol_length, max_block_length, specific) = match Scheme::from_id(encoding_id) {
            Some(Scheme::RaptorQ) => (number(0, 5), number(6, 8), None, specific(8)),
            Some(Scheme::Raptor) => (number(0, 6), number(8, 10), None, specific(10)),
            _ => (number(0, 6), number(8, 10), number(10, 14), None),
        };
        Self { encoding_id: Some(encoding_id), length, symbol_length, max_block_length, specific }
    }
}

/// `total` things in `parts` that differ by at most one, the larger first (RFC 5052, 9.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Partition {
    total: usize,
    pub parts: usize,
}

impl Partition {
    /// Where a part starts, and its size.
    pub fn part(self, index: usize) -> Option<(usize, usize)> {
        let (small, large_parts) = (self.total.checked_div(self.parts)?, self.total % self.parts);
        (index < self.parts).then(|| (index * small + index.min(large_parts), small + usize::from(index < large_parts)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Oti {
    pub scheme: Scheme,
    pub length: usize,
    pub symbol_length: usize,
    /// The object's symbols, in source blocks.
    pub blocks: Partition,
    /// A symbol's units of `alignment` bytes, in sub-blocks.
    pub sub_blocks: Partition,
    pub alignment: usize,
}

impl Oti {
    /// `limit` is the most memory that the object may take.
    pub fn new(given: Parameters, codepoint: u8, limit: usize) -> Result<Self, Cause> {
        let id = given.encoding_id.unwrap_or(codepoint);
        let scheme = Scheme::from_id(id).ok_or(Cause::UnsupportedFec(id))?;
        let length = given.length.ok_or(Cause::Parameters("there is no Transfer-Length"))?;
        let length = usize::try_from(length).ok().filter(|length| *length <= limit).ok_or(Cause::TooLarge { limit })?;
        let symbol_length = given.symbol_length.filter(|length| (1..=0xFFFF).contains(length));
        let symbol_length = symbol_length.ok_or(Cause::Parameters("the symbol length must be 1 to 65535"))? as usize;
        let symbols = length.div_ceil(symbol_length);
        let (blocks, sub_blocks, alignment) = match (scheme, given.specific) {
            (Scheme::Raptor, Some([a, b, n, al])) => (usize::from(u16::from_be_bytes([a, b])), n.into(), al.into()),
            (Scheme::RaptorQ, Some([z, a, b, al])) => (z.into(), usize::from(u16::from_be_bytes([a, b])), al.into()),
            (Scheme::NoCode, _) => {
                let most = given.max_block_length.filter(|most| *most > 0);
                (
                    (symbols as u64).div_ceil(most.ok_or(Cause::Parameters("there is no source block length"))?)
                        as usize,
                    1,
                    1,
                )
            }
            (_, None) => return Err(Cause::Parameters("there is no scheme-specific information")),
        };
        let most_symbols = if scheme == Scheme::RaptorQ { 56_403 } else { 1 << 16 };
        if symbols > 0 && (!(1..=symbols.min(1 << 16)).contains(&blocks) || symbols.div_ceil(blocks) > most_symbols) {
            return Err(Cause::Parameters("its symbols do not fit its source blocks"));
        }
        if alignment == 0
            || !symbol_length.is_multiple_of(alignment)
            || !(1..=symbol_length / alignment).contains(&sub_blocks)
        {
            return Err(Cause::Parameters("its symbols do not divide into its sub-blocks"));
        }
        let blocks = Partition { total: symbols, parts: if symbols == 0 { 0 } else { blocks } };
        let sub_blocks = Partition { total: symbol_length / alignment, parts: sub_blocks };
        let oti = Self { scheme, length, symbol_length, blocks, sub_blocks, alignment };
        if oti.footprint() > limit { Err(Cause::TooLarge { limit }) } else { Ok(oti) }
    }

    pub fn symbols(&self) -> usize {
        self.blocks.total
    }

    /// The bytes needed to receive the object: its symbols, a flag and a checksum for each, and a count per block.
    pub fn footprint(&self) -> usize {
        self.symbols().saturating_mul(self.symbol_length + 5).saturating_add(4 * self.blocks.parts)
    }

    /// Splits a payload into the source block number, the first symbol's ID and the symbols.
    pub fn split<'a>(&self, payload: &'a [u8]) -> Option<(usize, usize, &'a [u8])> {
        let (id, symbols) = payload.split_first_chunk()?;
        let (id, bits) = (u32::from_be_bytes(*id) as usize, if self.scheme == Scheme::RaptorQ { 24 } else { 16 });
        Some((id >> bits, id & ((1 << bits) - 1), symbols))
    }

    /// Whether `bytes` can be the source symbol at `index`. The last may come without its padding (RFC 5053, 5.3.2).
    pub fn fits(&self, index: usize, bytes: &[u8]) -> bool {
        if index + 1 != self.symbols() {
            return bytes.len() == self.symbol_length;
        }
        let last_sub_symbol =
            self.sub_blocks.part(self.sub_blocks.parts - 1).map_or(0, |(_, units)| units * self.alignment);
        let padding = (self.symbols() * self.symbol_length - self.length).min(last_sub_symbol);
        bytes.len() == self.symbol_length || bytes.len() >= self.symbol_length - padding
    }
}
