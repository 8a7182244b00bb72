//! Keeps false STKMs from occupying the card.
//!
//! Only the card can tell a false STKM from a true one. But a true one is repeated and is for a key that the media
//! uses, so each refusal spends from a budget whose last part is kept for messages with those marks.

use alloc::vec::Vec;
use bcast_mikey::{Key, unbind_from_terminal};
use core::time::Duration;

/// One refusal is forgiven in this time, which leaves a card that takes 250 ms idle for half of it.
const FORGIVEN_IN: Duration = Duration::from_millis(500);
/// The refusals that each [`Standing`] may cause at once, beyond those of the one below.
const SHARE: u32 = 8;

/// How likely a broadcast STKM is to be true.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    Unasked = 1,
    Wanted = 2,
    Repeated = 3,
    WantedAndRepeated = 4,
}

#[derive(Debug, Default)]
pub(crate) struct Budget {
    /// When every refusal so far will have been forgiven.
    clear_at: Duration,
}

impl Budget {
    pub fn open_at(&self, standing: Standing) -> Duration {
        self.clear_at.saturating_sub(FORGIVEN_IN * (SHARE * standing as u32 - 1))
    }

    pub fn spend(&mut self, now: Duration) {
        self.clear_at = self.clear_at.max(now).saturating_add(FORGIVEN_IN);
    }
}

pub(crate) type Fingerprint = [u8; 7];

pub(crate) fn fingerprint(message: &[u8]) -> Fingerprint {
    let digest = if cfg!(target_os = "none") { aes_digest(message) } else { sha1_digest(message) };
    core::array::from_fn(|index| digest[index])
}

fn sha1_digest(message: &[u8]) -> [u8; 16] {
    let digest = <sha1::Sha1 as sha1::Digest>::digest(message);
    core::array::from_fn(|index| digest[index])
}

/// Davies-Meyer over the AES that firmware has anyway: slower than SHA-1, but 3 KiB less code.
fn aes_digest(message: &[u8]) -> [u8; 16] {
    let mut state = (message.len() as u128).to_be_bytes();
    for part in message.chunks(16) {
        let block = Key::new(core::array::from_fn(|index| part.get(index).copied().unwrap_or(0)));
        let mixed = unbind_from_terminal(&Key::new(state), &block);
        state.iter_mut().zip(mixed.expose()).for_each(|(byte, with)| *byte ^= with);
    }
    state
}

/// How often each recent message was seen. A newcomer takes over its place in the table.
#[derive(Debug)]
pub(crate) struct Sightings {
    places: Vec<(Fingerprint, u8)>,
    capacity: usize,
}

/// The count of a message that the card found false.
const SETTLED: u8 = u8::MAX;

impl Sightings {
    pub fn new(capacity: usize) -> Self {
        Self { places: Vec::new(), capacity: capacity.max(1) }
    }

    fn count_of(&mut self, print: Fingerprint) -> &mut u8 {
        self.places.resize(self.capacity, Default::default());
        let index = u32::from_le_bytes([print[0], print[1], print[2], print[3]]) as usize % self.capacity;
        let place = &mut self.places[index];
        if place.0 != print {
            *place = (print, 0);
        }
        &mut place.1
    }

    /// How often the message has now been seen, unless the card has found it false.
    pub fn see(&mut self, print: Fingerprint) -> Option<u8> {
        let count = self.count_of(print);
        (*count != SETTLED).then(|| {
            *count = (*count + 1).min(SETTLED - 1);
            *count
        })
    }

    pub fn settle(&mut self, print: Fingerprint) {
        *self.count_of(print) = SETTLED;
    }
}

#[test]
fn the_firmware_digest_tells_apart_every_changed_bit_and_length() {
    let mut messages: Vec<Vec<u8>> = (0..=40).map(|length| alloc::vec![0; length]).collect();
    messages.extend((0..320).map(|bit| (0..40).map(|byte| u8::from(byte == bit / 8) << (bit % 8)).collect()));
    let digests: alloc::collections::BTreeSet<_> =
        messages.iter().map(|message| aes_digest(message)[..7].to_vec()).collect();
    assert_eq!(digests.len(), messages.len());
}
