//! Packets kept as they came, until it is known what object they are of.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Packet;
use crate::assembler::{Assembler, Fingerprint, Verdict};
use crate::oti::{Oti, Parameters};

/// What a held packet costs beside its bytes.
const PACKET_OVERHEAD: usize = 256;
const PAYLOAD_ID_LENGTH: usize = 4;

/// What a packet brings to its object.
#[derive(Clone, Copy)]
pub(super) struct Piece<B> {
    pub codepoint: u8,
    pub fti: Option<Parameters>,
    pub encoding: Option<u8>,
    pub payload: B,
}

impl<'a> Piece<&'a [u8]> {
    pub fn of(packet: &Packet<'a>) -> Self {
        let fti = packet.fti.map(|fti| Parameters::from_fti(packet.codepoint, fti));
        Self { codepoint: packet.codepoint, fti, encoding: packet.encoding, payload: packet.payload }
    }
}

impl<B> Piece<B> {
    fn with<T>(&self, payload: T) -> Piece<T> {
        Piece { codepoint: self.codepoint, fti: self.fti, encoding: self.encoding, payload }
    }
}

#[derive(Default)]
pub(super) struct Held {
    pieces: Vec<Piece<Box<[u8]>>>,
    symbol_bytes: usize,
    seen: usize,
    pub since: Duration,
}

impl Held {
    pub fn push(&mut self, piece: Piece<&[u8]>, clock: Duration) {
        if self.pieces.is_empty() {
            self.since = clock;
        }
        self.symbol_bytes += piece.payload.len().saturating_sub(PAYLOAD_ID_LENGTH);
        self.pieces.push(piece.with(piece.payload.into()));
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    pub fn symbol_bytes(&self) -> usize {
        self.symbol_bytes
    }

    pub fn memory(&self) -> usize {
        self.symbol_bytes + self.pieces.len() * PACKET_OVERHEAD
    }

    /// Whether packets have come since the last call.
    pub fn has_grown(&mut self) -> bool {
        std::mem::replace(&mut self.seen, self.pieces.len()) < self.pieces.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = Piece<&[u8]>> {
        self.pieces.iter().map(|piece| piece.with(&piece.payload[..]))
    }

    /// The object's length according to the packets themselves.
    pub fn stated_length(&self) -> Option<u64> {
        self.pieces.first()?.fti?.length
    }

    /// Whether the first packets make exactly an object such as `announced`.
    pub fn make(&self, announced: Parameters, limit: usize) -> bool {
        let oti =
            self.pieces.first().and_then(|first| Oti::new(first.fti.unwrap_or(announced), first.codepoint, limit).ok());
        let possible = |oti: &Oti| {
            oti.length <= self.symbol_bytes && announced.length.is_none_or(|length| length == oti.length as u64)
        };
        let Some(mut trial) = oti.filter(possible).map(Assembler::new) else { return false };
        let last = self
            .iter()
            .map(|piece| (trial.add(piece.payload), trial.is_complete()))
            .find(|(verdict, done)| *done || *verdict > Verdict::New);
        last == Some((Verdict::New, true)) && !trial.overflows()
    }
}

/// A delivered object, watched for new content under its TOI.
pub(super) struct Delivered {
    fingerprint: Fingerprint,
    /// The FDT instance that described it.
    pub instance: Option<u32>,
    /// The carousel's current round. If that turns out to be new content, these packets were its start.
    round: Held,
    /// The highest symbol ID of each block in this round.
    last_ids: BTreeMap<usize, usize>,
}

impl Delivered {
    pub fn new(fingerprint: Fingerprint, instance: Option<u32>) -> Self {
        Self { fingerprint, instance, round: Held::default(), last_ids: BTreeMap::new() }
    }

    pub fn memory(&self) -> usize {
        self.fingerprint.memory() + self.round.memory()
    }

    pub fn is_mid_round(&self) -> bool {
        !self.round.is_empty()
    }

    pub fn is_repair(&self, piece: Piece<&[u8]>) -> bool {
        self.fingerprint.compare(piece.payload) == Verdict::Redundant
    }

    pub fn take_round(&mut self) -> Held {
        self.last_ids.clear();
        std::mem::take(&mut self.round)
    }

    /// Whether `piece` may be of the delivered object. If not, what is left in the round is of the new one.
    pub fn repeats(&mut self, piece: Piece<&[u8]>, clock: Duration) -> bool {
        let oti = self.fingerprint.oti;
        let Some((block, id, _)) = oti.split(piece.payload).filter(|_| oti.length > 0 || piece.fti.is_some()) else {
            return true;
        };
        let reshaped = piece.fti.is_some_and(|fti| Oti::new(fti, piece.codepoint, usize::MAX) != Ok(oti));
        if reshaped || self.last_ids.get(&block).is_some_and(|last| id <= *last) {
            self.take_round();
        }
        match self.fingerprint.compare(piece.payload) {
            _ if reshaped => return false,
            _ if oti.length == 0 => {}
            Verdict::Misfit | Verdict::Conflict => return false,
            Verdict::Redundant => {}
            Verdict::New => {
                self.round.push(piece, clock);
                self.last_ids.insert(block, id);
            }
        }
        if self.round.symbol_bytes >= oti.length {
            self.take_round();
        }
        true
    }
}
