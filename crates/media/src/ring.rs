//! The keys of one call, and the bridge from a caller's [`Keys`] to code that is not generic.

use crate::error::{Error, Fault, Reason};
use crate::keys::{KeyRequest, Keys, Signal};
use crate::limits::within;
use alloc::vec::Vec;
use bcast_mikey::Key;

/// A key source whose refusals are kept elsewhere.
pub(crate) trait Supply<'a> {
    fn signal(&mut self, signal: Signal<'a>);
    fn key(&mut self, request: &KeyRequest) -> Option<Key>;
}

/// Stands for a refusal while it unwinds to [`with_keys`], which puts the real one in its place.
pub(crate) const REFUSED: Reason = Reason::BadField("key");

pub(crate) struct Bridge<'k, K: Keys> {
    keys: &'k mut K,
    refusal: Option<(KeyRequest, K::Error)>,
}

impl<'a, K: Keys> Supply<'a> for Bridge<'_, K> {
    fn signal(&mut self, signal: Signal<'a>) {
        self.keys.signal(signal);
    }

    fn key(&mut self, request: &KeyRequest) -> Option<Key> {
        self.keys.key(request).map_err(|cause| self.refusal = Some((request.clone(), cause))).ok()
    }
}

/// Runs `work` with `keys` as its supply.
pub(crate) fn with_keys<K: Keys, T>(
    keys: &mut K,
    work: impl FnOnce(&mut Bridge<'_, K>) -> Result<T, Fault>,
) -> Result<T, Error<K::Error>> {
    let mut bridge = Bridge { keys, refusal: None };
    work(&mut bridge).map_err(|fault| match (bridge.refusal, fault.in_box) {
        (Some((request, cause)), Some(in_box)) => Error::Key { offset: fault.offset, in_box, request, cause },
        _ => Error::Media(fault),
    })
}

/// Appends `key` and returns its place.
pub(crate) fn push_key(keys: &mut Vec<Key>, key: Key) -> u32 {
    if keys.len() == keys.capacity() {
        // Growing in place would leave copies of the keys in freed memory; dropping the old ones wipes them.
        let mut larger = Vec::with_capacity((keys.len() * 2).max(4));
        larger.extend_from_slice(keys);
        *keys = larger;
    }
    keys.push(key);
    keys.len() as u32 - 1
}

/// The keys fetched so far.
#[derive(Default)]
pub(crate) struct Ring {
    /// Sorted by request. A slot is a place in `keys`.
    slots: Vec<(KeyRequest, u32)>,
    keys: Vec<Key>,
}

impl Ring {
    /// The slot of the key for `request`, which is fetched if it is new.
    pub fn fetch(&mut self, request: KeyRequest, supply: &mut dyn Supply<'_>, limit: usize) -> Result<u32, Reason> {
        let place = match self.slots.binary_search_by(|(held, _)| held.cmp(&request)) {
            Ok(place) => return Ok(self.slots[place].1),
            Err(place) => place,
        };
        within(self.slots.len() + 1, limit, "keys")?;
        let key = supply.key(&request).ok_or(REFUSED)?;
        let slot = push_key(&mut self.keys, key);
        self.slots.insert(place, (request, slot));
        Ok(slot)
    }

    /// The key already fetched for `request`.
    pub fn find(&self, request: &KeyRequest) -> Option<&Key> {
        let place = self.slots.binary_search_by(|(held, _)| held.cmp(request)).ok()?;
        self.get(self.slots[place].1)
    }

    pub fn get(&self, slot: u32) -> Option<&Key> {
        self.keys.get(slot as usize)
    }

    /// Makes the next fetches ask again. Slots already given out stay valid.
    pub fn ask_again(&mut self) {
        self.slots.clear();
    }

    pub fn clear(&mut self) {
        self.slots.clear();
        self.keys.clear();
    }
}
