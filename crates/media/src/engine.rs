//! AES-CTR and AES-CBC decryption of many short ranges in few cipher calls.
//!
//! Hardware AES is fast only on long runs of independent blocks (64 with VAES), and an audio sample or a `cbcs`
//! stripe has far fewer. So ranges are queued, their counter or cipher blocks gathered in one array, and the
//! results scattered back when it is full.

use aes::cipher::{
    Array, BlockCipherDecBackend, BlockCipherDecClosure, BlockCipherDecrypt, BlockCipherEncBackend,
    BlockCipherEncClosure, BlockCipherEncrypt, BlockSizeUser, KeyInit, consts::U16,
};
use aes::{Aes128, Block};
use alloc::boxed::Box;
use alloc::vec::Vec;
use bcast_mikey::Key;
use zeroize::Zeroize;

pub(crate) const FIRMWARE: bool = cfg!(target_os = "none");
/// Blocks per cipher call.
const BATCH: usize = if FIRMWARE { 8 } else { 256 };
/// The most blocks that a backend takes at once.
const LANES: usize = if FIRMWARE { 2 } else { 64 };
/// Blocks after the batch, for the keystream or chaining values of a long range.
const SPARE: usize = if FIRMWARE { 0 } else { LANES };
/// Key schedules kept: enough for muxed audio and video across a key change.
const SCHEDULES: usize = if FIRMWARE { 1 } else { 4 };

pub(crate) fn schedule(key: &Key) -> Aes128 {
    Aes128::new(key.expose().into())
}

/// An IV as its two halves, each in memory order. Handling an 8-byte IV as a 16-byte array stalls the processor: it
/// cannot load at once what was just stored in parts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Iv([u64; 2]);

impl Iv {
    /// From 16 bytes, or from 8 followed by zeros; of anything shorter, zeros.
    #[inline]
    pub fn new(bytes: &[u8]) -> Self {
        let half =
            |at: usize| bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |&half| u64::from_ne_bytes(half));
        Self([half(0), half(8)])
    }

    #[inline]
    pub fn bytes(self) -> [u8; 16] {
        let mut bytes = [0; 16];
        bytes[..8].copy_from_slice(&self.0[0].to_ne_bytes());
        bytes[8..].copy_from_slice(&self.0[1].to_ne_bytes());
        bytes
    }
}

/// A queued range of the data.
#[derive(Clone, Copy)]
struct Piece {
    at: usize,
    len: u16,
    /// Where its bytes start in the batch.
    from: u16,
    /// In CBC, what its first block is chained to.
    iv: Iv,
}

#[derive(Clone, Default)]
pub(crate) struct Engine {
    /// The one in use comes first. Boxed, so that reordering them leaves no copies.
    #[allow(clippy::vec_box)]
    schedules: Vec<Box<(Key, Aes128)>>,
    /// Counter blocks or ciphertext, then keystream or decrypted blocks.
    blocks: Vec<[u8; 16]>,
    used: usize,
    pieces: Vec<Piece>,
    chained: bool,
}

impl Engine {
    /// Makes `key` the key of the ranges that follow. `data` is the buffer of those still queued.
    pub fn select(&mut self, key: &Key, data: &mut [u8]) {
        let found = self.schedules.iter().position(|held| held.0 == *key);
        if found == Some(0) {
            return;
        }
        self.flush(data);
        let place = found.unwrap_or_else(|| {
            self.schedules.truncate(SCHEDULES - 1);
            self.schedules.push(Box::new((key.clone(), schedule(key))));
            self.schedules.len() - 1
        });
        for index in (0..place).rev() {
            self.schedules.swap(index, index + 1);
        }
        self.blocks.resize(BATCH + SPARE, [0; 16]);
    }

    /// Drops what is queued, after a failure.
    pub fn abandon(&mut self) {
        self.pieces.clear();
        self.used = 0;
    }

    /// Queues `len` bytes at `at` for CTR, `done` bytes into the keystream of `iv`.
    /// The counter is the IV's low 64 bits, and wraps (ISO/IEC 23001-7, 9.3).
    #[inline]
    pub fn ctr(&mut self, data: &mut [u8], mut at: usize, mut len: usize, iv: Iv, done: usize) {
        self.set_mode(data, false);
        let mut counter = u64::from_be(iv.0[1]).wrapping_add(done as u64 / 16);
        let mut phase = done % 16;
        if SPARE > 0 && len >= SPARE * 16 && phase == 0 {
            let whole = len - len % (LANES * 16);
            self.ctr_directly(data.get_mut(at..at + whole).unwrap_or_default(), iv.0[0], counter);
            (at, len, counter) = (at + whole, len - whole, counter.wrapping_add(whole as u64 / 16));
        }
        while len > 0 {
            let take = len.min((BATCH - self.used) * 16 - phase);
            let count = (phase + take).div_ceil(16);
            let Some(blocks) = self.blocks.get_mut(self.used..self.used + count) else { return };
            for block in blocks {
                *block = Iv([iv.0[0], counter.to_be()]).bytes();
                counter = counter.wrapping_add(1);
            }
            self.queue(data, Piece { at, len: take as u16, from: (self.used * 16 + phase) as u16, iv }, count);
            (at, len, phase) = (at + take, len - take, 0);
        }
    }

    /// Queues the whole blocks among `len` bytes at `at` for CBC, and moves `iv` on to the last of them.
    #[inline]
    pub fn cbc(&mut self, data: &mut [u8], mut at: usize, len: usize, iv: &mut Iv) {
        self.set_mode(data, true);
        let mut left = len / 16;
        if SPARE > 0 && left >= SPARE {
            let whole = left - left % LANES;
            self.cbc_directly(data.get_mut(at..at + whole * 16).unwrap_or_default(), iv);
            (at, left) = (at + whole * 16, left - whole);
        }
        while left > 0 {
            let count = left.min(BATCH - self.used);
            let source = data.get(at..at + count * 16).unwrap_or_default().as_chunks().0;
            let last = match (source, self.blocks.get_mut(self.used..self.used + count)) {
                ([only], Some([block])) => {
                    *block = *only;
                    only
                }
                ([.., last], Some(blocks)) => {
                    blocks.copy_from_slice(source);
                    last
                }
                _ => return,
            };
            let iv = core::mem::replace(iv, Iv::new(last));
            self.queue(data, Piece { at, len: (count * 16) as u16, from: (self.used * 16) as u16, iv }, count);
            (at, left) = (at + count * 16, left - count);
        }
    }

    /// As [`Engine::cbc_directly`].
    #[inline(never)]
    fn ctr_directly(&mut self, data: &mut [u8], nonce: u64, counter: u64) {
        if let Some(schedule) = self.schedules.first() {
            schedule.1.encrypt_with_backend(LongCtr { data, spare: &mut self.blocks[BATCH..], nonce, counter });
        }
    }

    /// Decrypts whole sets of lanes, which gathering would only slow down.
    #[inline(never)]
    fn cbc_directly(&mut self, data: &mut [u8], iv: &mut Iv) {
        if let Some(schedule) = self.schedules.first() {
            schedule.1.decrypt_with_backend(LongCbc {
                blocks: data.as_chunks_mut().0,
                spare: &mut self.blocks[BATCH..],
                iv,
            });
        }
    }

    #[inline]
    fn set_mode(&mut self, data: &mut [u8], chained: bool) {
        if self.chained != chained {
            self.flush(data);
            self.chained = chained;
        }
    }

    #[inline]
    fn queue(&mut self, data: &mut [u8], piece: Piece, blocks: usize) {
        self.pieces.push(piece);
        self.used += blocks;
        if self.used == BATCH {
            self.flush(data);
        }
    }

    /// Decrypts all that is queued.
    pub fn flush(&mut self, data: &mut [u8]) {
        let used = core::mem::take(&mut self.used);
        // A backend does left-over blocks one by one; past a few, a full set of lanes is quicker.
        let count = if used % LANES > LANES / 4 { used.next_multiple_of(LANES) } else { used };
        let (Some(schedule), Some(blocks @ [_, ..])) = (self.schedules.first(), self.blocks.get_mut(..count)) else {
            return;
        };
        let blocks = Block::cast_slice_from_core_mut(blocks);
        if self.chained {
            schedule.1.decrypt_blocks(blocks);
        } else {
            schedule.1.encrypt_blocks(blocks);
        }
        let output = self.blocks.as_flattened();
        for piece in &self.pieces {
            let (from, len) = (usize::from(piece.from), usize::from(piece.len));
            let (Some(target), Some(output)) = (data.get_mut(piece.at..piece.at + len), output.get(from..from + len))
            else {
                continue;
            };
            if self.chained {
                // As arrays, the blocks carried from one turn to the next would be compiled byte by byte.
                let mut chain = u128::from_ne_bytes(piece.iv.bytes());
                for (target, block) in target.as_chunks_mut().0.iter_mut().zip(output.as_chunks().0) {
                    let clear = u128::from_ne_bytes(*block) ^ chain;
                    chain = u128::from_ne_bytes(*target);
                    *target = clear.to_ne_bytes();
                }
            } else {
                xor_into(target, output);
            }
        }
        self.pieces.clear();
    }
}

/// CTR on a long range. As the cipher's callback it is compiled with the backend's vector instructions.
struct LongCtr<'a> {
    data: &'a mut [u8],
    spare: &'a mut [[u8; 16]],
    nonce: u64,
    counter: u64,
}

impl BlockSizeUser for LongCtr<'_> {
    type BlockSize = U16;
}

impl BlockCipherEncClosure for LongCtr<'_> {
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(mut self, backend: &B) {
        let Some(stream) = self.spare.first_chunk_mut::<LANES>() else { return };
        for set in self.data.as_chunks_mut::<{ LANES * 16 }>().0 {
            for block in stream.iter_mut() {
                *block = Iv([self.nonce, self.counter.to_be()]).bytes();
                self.counter = self.counter.wrapping_add(1);
            }
            let (groups, rest) = Array::slice_as_chunks_mut(Block::cast_slice_from_core_mut(stream));
            for group in groups {
                backend.encrypt_par_blocks_inplace(group);
            }
            for block in rest {
                backend.encrypt_block_inplace(block);
            }
            for (byte, key) in set.iter_mut().zip(stream.as_flattened()) {
                *byte ^= key;
            }
        }
    }
}

/// CBC on a long range, likewise.
struct LongCbc<'a> {
    blocks: &'a mut [[u8; 16]],
    spare: &'a mut [[u8; 16]],
    iv: &'a mut Iv,
}

impl BlockSizeUser for LongCbc<'_> {
    type BlockSize = U16;
}

impl BlockCipherDecClosure for LongCbc<'_> {
    #[inline(always)]
    fn call<B: BlockCipherDecBackend<BlockSize = U16>>(self, backend: &B) {
        let Some(spare) = self.spare.first_chunk_mut::<LANES>() else { return };
        for set in self.blocks.as_chunks_mut::<LANES>().0 {
            // The ciphertext, one block late.
            spare[0] = self.iv.bytes();
            spare[1..].copy_from_slice(&set[..LANES - 1]);
            *self.iv = Iv::new(&set[LANES - 1]);
            let (groups, rest) = Array::slice_as_chunks_mut(Block::cast_slice_from_core_mut(set));
            for group in groups {
                backend.decrypt_par_blocks_inplace(group);
            }
            for block in rest {
                backend.decrypt_block_inplace(block);
            }
            for (byte, chain) in set.as_flattened_mut().iter_mut().zip(spare.as_flattened()) {
                *byte ^= chain;
            }
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.blocks.as_flattened_mut().zeroize();
    }
}

#[inline]
pub(crate) fn xor(a: &[u8; 16], b: &[u8; 16]) -> [u8; 16] {
    core::array::from_fn(|index| a[index] ^ b[index])
}

#[inline]
fn xor_into(target: &mut [u8], keystream: &[u8]) {
    // The last 16 bytes are done as one overlapping block, from their values before the loop changes them.
    let tail = target.last_chunk().zip(keystream.last_chunk()).map(|(a, b)| xor(a, b));
    for (target, keystream) in target.as_chunks_mut().0.iter_mut().zip(keystream.as_chunks().0) {
        *target = xor(target, keystream);
    }
    match (tail, target.last_chunk_mut()) {
        (Some(tail), Some(last)) => *last = tail,
        _ => target.iter_mut().zip(keystream).for_each(|(byte, key)| *byte ^= key),
    }
}

/// CBC-encrypts the whole blocks of `data`, and moves `iv` on to the last of them.
pub(crate) fn cbc_encrypt(cipher: &Aes128, data: &mut [u8], iv: &mut [u8; 16]) {
    for block in data.as_chunks_mut::<16>().0 {
        *block = xor(block, iv);
        cipher.encrypt_block(block.into());
        *iv = *block;
    }
}

/// The number of PKCS#7 padding bytes in a CBC message, from its last block and the block (or IV) before it.
pub(crate) fn padding(engine: &mut Engine, before: [u8; 16], mut last: [u8; 16]) -> Option<usize> {
    engine.cbc(&mut last, 0, 16, &mut Iv::new(&before));
    engine.flush(&mut last);
    let count = last[15];
    // Every byte is looked at, so that the time taken does not tell which was wrong.
    let wrong =
        (0..16).zip(last).fold(0, |wrong, (index, byte)| wrong | (u8::from(16 - index <= count) * (byte ^ count)));
    ((1..=16).contains(&count) & (wrong == 0)).then_some(count.into())
}
