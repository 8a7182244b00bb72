//! How a stream comes by its keys.

use crate::{
    arguments::{Checked, input},
    bcast_status::BCAST_ERR_ARGUMENT,
    failure::Failure,
    stream::Stream,
    terminal::{Done, State},
};
use alloc::vec::Vec;
use bcast_media::{Error, Key, KeyId, KeyRequest, Keys, Kid, Signal, StkmKid};
use bcast_mikey::Protection;
use bcast_terminal::{KeyMap, Need, Output, Refusal, TrafficKey};
use core::ops::Range;

/// A key's name from C: a KID, or an STKM_KID.
pub(crate) unsafe fn key_name(name: *const u8, length: usize) -> Checked<KeyId> {
    // SAFETY: the crate's contract.
    let name = unsafe { input(name, length) }?;
    let as_stkm_kid = |_| name.try_into().map(|id| KeyId::Stkm(StkmKid::from_bytes(id)));
    name.try_into().map(|kid| KeyId::Kid(Kid(kid))).or_else(as_stkm_kid).or(Err(BCAST_ERR_ARGUMENT))
}

impl State {
    /// Runs `attempt`, and once more if a blocking card could bring what it lacked.
    pub fn with_card(&mut self, attempt: &mut dyn FnMut(&mut Self) -> Done) -> Done {
        match attempt(self) {
            Err(Failure::Refusal(Refusal::Pending(_) | Refusal::Card { .. })) if self.config.transmit.is_some() => {
                self.serve()?;
                attempt(self)
            }
            done => done,
        }
    }
}

impl Stream {
    /// What to ask the terminal for a name. The protocol is left open.
    pub fn need(&self, name: &KeyId, output: Output) -> Result<Need, Refusal> {
        let mut need =
            self.map.need(&KeyRequest { id: name.clone(), track: None, scheme: bcast_media::Scheme::Cenc }, output)?;
        need.protocol = None;
        Ok(need)
    }

    /// One key, from the card if need be.
    pub fn fetch(&self, state: &mut State, need: &Need) -> Result<TrafficKey, Failure> {
        let mut fetched = None;
        state.with_card(&mut |state| {
            fetched = Some(held(&self.map, state, need)?);
            Ok(())
        })?;
        fetched.ok_or(Refusal::Pending(need.id).into())
    }

    /// Learns a buffer's signalling and init segment, and says which keys it needs.
    pub fn scan(&mut self, state: &mut State, buffer: &[u8], position: u64) -> Result<Vec<KeyRequest>, Failure> {
        let survey = self.decryptor.scan(buffer, position)?;
        let mut lookup = Lookup::new(state, &mut self.map, self.output);
        survey.signals.into_iter().for_each(|signal| lookup.signal(signal));
        Ok(survey.requests)
    }

    /// Asks for all of a segment's keys at once, so that their STKMs go to the card in order. Gives the first refusal.
    pub fn want_all(&mut self, state: &mut State, requests: &[KeyRequest]) -> Done {
        let (mut lookup, mut first) = (Lookup::new(state, &mut self.map, self.output), Ok(()));
        for request in requests {
            first = first.and(lookup.key(request).map(drop));
        }
        Ok(first?)
    }

    /// Decrypts with the keys that are held, and gives the clear range and the strictest of their rules.
    pub fn decrypt_once(
        &mut self,
        state: &mut State,
        buffer: &mut [u8],
        position: u64,
    ) -> Result<(Range<usize>, Protection), Failure> {
        let mut lookup = Lookup::new(state, &mut self.map, self.output);
        let outcome = self.decryptor.decrypt(buffer, position, &mut lookup);
        // A key must not outlive its lifetime as a schedule.
        self.decryptor.forget_keys();
        match outcome {
            Ok(range) => Ok((range, lookup.protection)),
            Err(Error::Media(fault)) => Err(fault.into()),
            Err(Error::Key { cause, .. }) => {
                // Damage further on is reported before the card can charge for this segment's other keys.
                let requests = self.scan(state, buffer, position)?;
                self.want_all(state, &requests).and(Err(cause.into()))
            }
        }
    }
}

pub(crate) fn held(map: &KeyMap, state: &mut State, need: &Need) -> Result<TrafficKey, Refusal> {
    state.keys.key(state.now, need).map_err(|refusal| map.explain(refusal))
}

struct Lookup<'a> {
    state: &'a mut State,
    map: &'a mut KeyMap,
    output: Output,
    protection: Protection,
}

impl<'a> Lookup<'a> {
    fn new(state: &'a mut State, map: &'a mut KeyMap, output: Output) -> Self {
        Self { state, map, output, protection: Protection::Service }
    }
}

impl Keys for Lookup<'_> {
    type Error = Refusal;

    fn signal(&mut self, signal: Signal<'_>) {
        // The map remembers a fault, and gives it if a key is missing.
        let _ = self.map.push_signal(&mut self.state.keys, self.state.now, &signal);
    }

    fn key(&mut self, request: &KeyRequest) -> Result<Key, Refusal> {
        let key = held(self.map, self.state, &self.map.need(request, self.output)?)?;
        self.protection = self.protection.min(key.rules.protection);
        Ok(key.key)
    }
}
