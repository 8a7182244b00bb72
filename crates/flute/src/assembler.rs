//! Puts an object together. A source symbol is copied once, to its place in the finished object.

use std::collections::BTreeMap;

use crate::Cause;
use crate::fec::{Block, Repair};
use crate::oti::Oti;

/// What a packet meant to an object, from the least telling to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    Redundant,
    New,
    /// It has no place in an object of this shape.
    Misfit,
    /// It differs from the symbol that we have in its place.
    Conflict,
}

/// Where a symbol belongs: its block, that block's first symbol and size, and its ID.
#[derive(Clone, Copy)]
struct Place {
    block: usize,
    first: usize,
    size: usize,
    id: usize,
}

/// Judges each symbol of a payload that has a place, and gives the most telling verdict.
fn each_symbol(oti: Oti, payload: &[u8], mut judge: impl FnMut(Place, &[u8]) -> Verdict) -> Verdict {
    let Some((block, first_id, symbols)) = oti.split(payload) else { return Verdict::Misfit };
    let Some((first, size)) = oti.blocks.part(block) else { return Verdict::Misfit };
    let verdicts = (first_id..).zip(symbols.chunks(oti.symbol_length)).map(|(id, symbol)| {
        let is_repair = || oti.scheme != crate::Scheme::NoCode && symbol.len() == oti.symbol_length && id < 1 << 24;
        let fits = if id < size { oti.fits(first + id, symbol) } else { is_repair() };
        if fits { judge(Place { block, first, size, id }, symbol) } else { Verdict::Misfit }
    });
    verdicts.max().unwrap_or(Verdict::Redundant)
}

pub(crate) struct Assembler {
    pub oti: Oti,
    data: Vec<u8>,
    present: Vec<bool>,
    missing_in_block: Vec<u32>,
    missing: usize,
    repairs: BTreeMap<usize, Repair>,
    repair_memory: usize,
    pub repaired: usize,
}

impl Assembler {
    pub fn new(oti: Oti) -> Self {
        Self {
            oti,
            data: vec![0; oti.symbols() * oti.symbol_length],
            present: vec![false; oti.symbols()],
            missing_in_block: (0..).map_while(|block| oti.blocks.part(block)).map(|(_, size)| size as u32).collect(),
            missing: oti.symbols(),
            repairs: BTreeMap::new(),
            repair_memory: 0,
            repaired: 0,
        }
    }

    pub fn memory(&self) -> usize {
        self.oti.footprint() + self.repair_memory
    }

    pub fn is_complete(&self) -> bool {
        self.missing == 0
    }

    pub fn shortfall(&self) -> Cause {
        Cause::Incomplete { missing: self.missing as u64, total: self.oti.symbols() as u64 }
    }

    pub fn add(&mut self, payload: &[u8]) -> Verdict {
        each_symbol(self.oti, payload, |place, symbol| self.add_symbol(place, symbol))
    }

    fn add_symbol(&mut self, Place { block, first, size, id }: Place, symbol: &[u8]) -> Verdict {
        let length = self.oti.symbol_length;
        let (data, present) = (&mut self.data[first * length..][..size * length], &mut self.present[first..][..size]);
        let missing = &mut self.missing_in_block[block];
        if id < size {
            let slot = &mut data[id * length..][..symbol.len()];
            if present[id] {
                return if slot == symbol { Verdict::Redundant } else { Verdict::Conflict };
            }
            slot.copy_from_slice(symbol);
            (present[id], *missing, self.missing) = (true, *missing - 1, self.missing - 1);
        } else if *missing == 0 || !Repair::can_repair(self.oti.scheme, size) {
            return Verdict::Redundant;
        } else {
            self.repairs.entry(block).or_default();
        }
        let Some(repair) = self.repairs.get_mut(&block) else { return Verdict::New };

        let mut symbols = Block { data, present, missing: *missing as usize };
        self.repair_memory -= repair.memory;
        let padded = if id < size { &symbols.data[id * length..][..length] } else { symbol };
        let wanted = repair.add(&symbols, id as u32, padded);
        if symbols.missing == 0 || wanted && repair.decode(self.oti.scheme, &mut symbols) {
            (self.missing, self.repaired) = (self.missing - symbols.missing, self.repaired + symbols.missing);
            *missing = 0;
            present.fill(true);
            self.repairs.remove(&block);
        } else {
            self.repair_memory += repair.memory;
        }
        if wanted { Verdict::New } else { Verdict::Redundant }
    }

    /// Whether the last symbol goes on past the object's end, as that of a longer object would.
    pub fn overflows(&self) -> bool {
        self.oti.sub_blocks.parts == 1 && self.data[self.oti.length..].iter().any(|byte| *byte != 0)
    }

    pub fn finish(self) -> (Vec<u8>, Fingerprint) {
        let Self { oti, mut data, .. } = self;
        let checksums = data.chunks(oti.symbol_length).map(|symbol| checksum(symbol, symbol.len())).collect();
        if oti.sub_blocks.parts > 1 {
            for (first, size) in (0..).map_while(|block| oti.blocks.part(block)) {
                deinterleave(&mut data[first * oti.symbol_length..][..size * oti.symbol_length], oti);
            }
        }
        data.truncate(oti.length);
        (data, Fingerprint { oti, checksums })
    }
}

/// A symbol is one sub-symbol from each sub-block, and each sub-block is a contiguous part (RFC 5053, 5.3.1.2).
fn deinterleave(block: &mut [u8], oti: Oti) {
    let mut ordered = Vec::with_capacity(block.len());
    for (start, units) in (0..).map_while(|sub_block| oti.sub_blocks.part(sub_block)) {
        for symbol in block.chunks(oti.symbol_length) {
            ordered.extend_from_slice(&symbol[start * oti.alignment..][..units * oti.alignment]);
        }
    }
    block.copy_from_slice(&ordered);
}

fn checksum(symbol: &[u8], padded_length: usize) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(symbol);
    if padded_length > symbol.len() {
        crc.update(&vec![0; padded_length - symbol.len()]);
    }
    crc.sum()
}

/// Enough of a delivered object to tell a carousel's repeat from new content under the same TOI.
pub(crate) struct Fingerprint {
    pub oti: Oti,
    checksums: Vec<u32>,
}

impl Fingerprint {
    pub fn memory(&self) -> usize {
        4 * self.checksums.len()
    }

    /// `New` stands for source symbols that match, and `Redundant` for repair symbols, which cannot be compared.
    pub fn compare(&self, payload: &[u8]) -> Verdict {
        each_symbol(self.oti, payload, |Place { first, size, id, .. }, symbol| {
            if id >= size {
                Verdict::Redundant
            } else if self.checksums[first + id] == checksum(symbol, self.oti.symbol_length) {
                Verdict::New
            } else {
                Verdict::Conflict
            }
        })
    }
}
