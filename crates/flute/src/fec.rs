//! Rebuilds one source block from its repair symbols.
//!
//! Both codes treat every byte of a symbol alike, so sub-blocks need no decoding of their own.

use std::collections::BTreeMap;

use crate::Scheme;

/// RFC 5053 defines the code for blocks of these sizes only.
const RAPTOR_BLOCK: std::ops::RangeInclusive<usize> = 4..=8192;
/// Repair symbols kept beyond those that should suffice. The chance of needing more is far below 2^-40.
const MAX_SURPLUS: usize = 128;
/// What keeping a symbol costs beside its bytes.
const SYMBOL_OVERHEAD: usize = 96;

/// A source block's symbols as they stand.
pub(crate) struct Block<'a> {
    pub data: &'a mut [u8],
    pub present: &'a [bool],
    pub missing: usize,
}

impl Block<'_> {
    fn symbol_length(&self) -> usize {
        self.data.len() / self.present.len()
    }

    fn received(&self) -> impl Iterator<Item = (u32, &[u8])> {
        let symbols = (0..).zip(self.data.chunks(self.symbol_length()));
        symbols.zip(self.present).filter_map(|(symbol, present)| present.then_some(symbol))
    }
}

#[derive(Default)]
pub(crate) struct Repair {
    symbols: BTreeMap<u32, Vec<u8>>,
    /// Raptor often needs a few symbols more than the block has, so its elimination is kept between them.
    raptor: Option<Box<raptor_code::SourceBlockDecoder>>,
    pub memory: usize,
}

impl Repair {
    pub fn can_repair(scheme: Scheme, source_symbols: usize) -> bool {
        scheme == Scheme::RaptorQ || scheme == Scheme::Raptor && RAPTOR_BLOCK.contains(&source_symbols)
    }

    /// Takes a new symbol of either kind, and says whether it was wanted. Source symbols are in `block` already.
    pub fn add(&mut self, block: &Block, id: u32, symbol: &[u8]) -> bool {
        if id as usize >= block.present.len() {
            if self.symbols.len() >= block.missing + MAX_SURPLUS || self.symbols.contains_key(&id) {
                return false;
            }
            self.symbols.insert(id, symbol.to_vec());
            self.memory += symbol.len() + SYMBOL_OVERHEAD;
        }
        if let Some(decoder) = &mut self.raptor {
            decoder.push_encoding_symbol(symbol, id);
        }
        true
    }

    /// Fills in the block's missing symbols if there are enough to do so.
    pub fn decode(&mut self, scheme: Scheme, block: &mut Block) -> bool {
        let Some(surplus) = self.symbols.len().checked_sub(block.missing) else { return false };
        let decoded = match scheme {
            Scheme::Raptor => self.raptor(block),
            // Each attempt starts afresh, so they grow rarer if they keep failing.
            _ if surplus == 0 || surplus.is_power_of_two() => self.raptorq(block),
            _ => None,
        };
        decoded
            .filter(|decoded| decoded.len() == block.data.len())
            .map(|decoded| block.data.copy_from_slice(&decoded))
            .is_some()
    }

    fn all<'a>(symbols: &'a BTreeMap<u32, Vec<u8>>, block: &'a Block) -> impl Iterator<Item = (u32, &'a [u8])> {
        block.received().chain(symbols.iter().map(|(id, symbol)| (*id, &symbol[..])))
    }

    fn raptor(&mut self, block: &Block) -> Option<Vec<u8>> {
        let decoder = self.raptor.get_or_insert_with(|| {
            let mut decoder = Box::new(raptor_code::SourceBlockDecoder::new(block.present.len()));
            Self::all(&self.symbols, block).for_each(|(id, symbol)| decoder.push_encoding_symbol(symbol, id));
            // One row for each intermediate symbol, of which there are a few more than source symbols.
            let rows = block.present.len() * 9 / 8 + 32;
            self.memory += rows * (block.symbol_length() + rows / 8 + SYMBOL_OVERHEAD);
            decoder
        });
        decoder.decode(block.data.len())
    }

    fn raptorq(&self, block: &Block) -> Option<Vec<u8>> {
        let length = block.data.len() as u64;
        let config = raptorq::ObjectTransmissionInformation::new(length, block.symbol_length() as u16, 1, 1, 1);
        let packet =
            |(id, symbol): (u32, &[u8])| raptorq::EncodingPacket::new(raptorq::PayloadId::new(0, id), symbol.to_vec());
        raptorq::SourceBlockDecoder::new(0, &config, length).decode(Self::all(&self.symbols, block).map(packet))
    }
}
