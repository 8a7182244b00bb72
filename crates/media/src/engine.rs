//! AES-CTR and AES-CBC decryption of many short ranges in few cipher calls.
//!
//! Hardware AES is fast only on long runs of independent blocks (64 with VAES), and an audio sample or a `cbcs`
//! stripe has far fewer. So ranges are queued, their counter or cipher blocks gathered in one array, and the
//! results scattered back when it is full.

use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use aes::{Aes128, Block};
use alloc::boxed::Box;
use alloc::vec::Vec;
use bcast_mikey::Key;
use zeroize::Zeroize;

const FIRMWARE: bool = cfg!(target_os = "none");
/// Blocks per cipher call.
const BATCH: usize = if FIRMWARE { 8 } else { 256 };
/// The most blocks that a backend takes at once.
const LANES: usize = if FIRMWARE { 2 } else { 64 };
/// Key schedules kept: enough for muxed audio and video across a key change.
const SCHEDULES: usize = if FIRMWARE { 1 } else { 4 };

pub(crate) fn schedule(key: &Key) -> Aes128 {
    Aes128::new(key.expose().into())
}

/// A queued range of the data.
#[derive(Clone, Copy)]
struct Piece {
    at: usize,
    len: u16,
    /// Where its bytes start in the batch.
    from: u16,
}

#[derive(Clone, Default)]
pub(crate) struct Engine {
    /// The one in use comes first. Boxed, so that reordering them leaves no copies.
    #[allow(clippy::vec_box)]
    schedules: Vec<Box<(Key, Aes128)>>,
    /// Counter blocks or ciphertext, then keystream or decrypted blocks.
    blocks: Vec<[u8; 16]>,
    /// In CBC, what each block is chained to.
    chain: Vec<[u8; 16]>,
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
        self.blocks.resize(BATCH, [0; 16]);
        self.chain.resize(BATCH, [0; 16]);
    }

    /// Drops what is queued, after a failure.
    pub fn abandon(&mut self) {
        self.pieces.clear();
        self.used = 0;
    }

    /// Queues `len` bytes at `at` for CTR, `done` bytes into the keystream of `iv`.
    /// The counter is the IV's low 64 bits, and wraps (ISO/IEC 23001-7, 9.3).
    #[inline]
    pub fn ctr(&mut self, data: &mut [u8], mut at: usize, mut len: usize, iv: &[u8; 16], done: usize) {
        self.set_mode(data, false);
        let iv = u128::from_be_bytes(*iv);
        let nonce = ((iv >> 64) as u64).to_be_bytes();
        let mut counter = (iv as u64).wrapping_add(done as u64 / 16);
        let mut phase = done % 16;
        while len > 0 {
            let take = len.min((BATCH - self.used) * 16 - phase);
            let count = (phase + take).div_ceil(16);
            let Some(blocks) = self.blocks.get_mut(self.used..self.used + count) else { return };
            for block in blocks {
                block[..8].copy_from_slice(&nonce);
                block[8..].copy_from_slice(&counter.to_be_bytes());
                counter = counter.wrapping_add(1);
            }
            self.queue(data, Piece { at, len: take as u16, from: (self.used * 16 + phase) as u16 }, count);
            (at, len, phase) = (at + take, len - take, 0);
        }
    }

    /// Queues the whole blocks among `len` bytes at `at` for CBC, and moves `iv` on to the last of them.
    #[inline]
    pub fn cbc(&mut self, data: &mut [u8], mut at: usize, len: usize, iv: &mut [u8; 16]) {
        self.set_mode(data, true);
        let mut left = len / 16;
        while left > 0 {
            let count = left.min(BATCH - self.used);
            let slots = self.used..self.used + count;
            let (Some(source), Some(blocks), Some(chain)) =
                (data.get(at..at + count * 16), self.blocks.get_mut(slots.clone()), self.chain.get_mut(slots))
            else {
                return;
            };
            for ((source, block), chain) in source.as_chunks::<16>().0.iter().zip(blocks).zip(chain) {
                *block = *source;
                *chain = core::mem::replace(iv, *source);
            }
            self.queue(data, Piece { at, len: (count * 16) as u16, from: (self.used * 16) as u16 }, count);
            (at, left) = (at + count * 16, left - count);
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
        let (output, chain) = (self.blocks.as_flattened(), self.chain.as_flattened());
        for piece in self.pieces.drain(..) {
            let (from, len) = (usize::from(piece.from), usize::from(piece.len));
            let Some(target) = data.get_mut(piece.at..piece.at + len) else { continue };
            if self.chained {
                let sources = output[from..].as_chunks().0.iter().zip(chain[from..].as_chunks().0);
                for (target, (block, chain)) in target.as_chunks_mut().0.iter_mut().zip(sources) {
                    *target = xor(block, chain);
                }
            } else {
                xor_into(target, &output[from..from + len]);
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
pub(crate) fn padding(engine: &mut Engine, mut before: [u8; 16], mut last: [u8; 16]) -> Option<usize> {
    engine.cbc(&mut last, 0, 16, &mut before);
    engine.flush(&mut last);
    let count = last[15];
    // Every byte is looked at, so that the time taken does not tell which was wrong.
    let wrong =
        (0..16).zip(last).fold(0, |wrong, (index, byte)| wrong | (u8::from(16 - index <= count) * (byte ^ count)));
    ((1..=16).contains(&count) & (wrong == 0)).then_some(count.into())
}
