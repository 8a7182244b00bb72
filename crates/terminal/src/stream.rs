//! One Representation's segments, decrypted with the terminal's keys.

use crate::{KeyMap, Output, Refusal, Terminal};
use bcast_media::{Decryptor, Error, KeyRequest, Keys, Signal};
use bcast_mikey::{Key, Protection};
use core::{ops::Range, time::Duration};

/// A decrypted segment.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Clear {
    /// Where the clear bytes are in the buffer: all of it, unless it was a DCF.
    pub range: Range<usize>,
    /// The strictest usage rule of its keys.
    pub protection: Protection,
}

/// The state that one Representation's segments share: its init segment and its key signalling.
#[derive(Debug, Clone)]
pub struct Stream {
    decryptor: Decryptor,
    map: KeyMap,
    output: Output,
}

impl Stream {
    /// A stream whose clear content will go to `output`.
    pub fn new(terminal: &Terminal, limits: bcast_media::Limits, output: Output) -> Self {
        Self { decryptor: Decryptor::new(limits), map: KeyMap::new(&terminal.limits()), output }
    }

    /// Its signalling, to which an MPD's `PsshData` can be added.
    pub fn key_map(&mut self) -> &mut KeyMap {
        &mut self.map
    }

    /// Decrypts an init segment or a media segment in place. `position` is its offset in its file, usually 0.
    ///
    /// On failure the buffer is untouched. After [`Refusal::Pending`], serve the card and call again.
    pub fn decrypt(
        &mut self,
        terminal: &mut Terminal,
        now: Duration,
        segment: &mut [u8],
        position: u64,
    ) -> Result<Clear, Error<Refusal>> {
        let mut keys =
            Lookup { terminal, map: &mut self.map, now, output: self.output, protection: Protection::Service };
        let outcome = self.decryptor.decrypt(segment, position, &mut keys);
        // A key must not outlive its lifetime as a schedule.
        self.decryptor.forget_keys();
        if matches!(outcome, Err(Error::Key { .. })) {
            // Want all the segment's keys at once, so that their STKMs go to the card in order.
            let survey = self.decryptor.survey_at(segment, position).unwrap_or_default();
            survey.signals.into_iter().for_each(|signal| keys.signal(signal));
            survey.requests.iter().for_each(|request| drop(keys.key(request)));
        }
        Ok(Clear { range: outcome?, protection: keys.protection })
    }
}

struct Lookup<'a> {
    terminal: &'a mut Terminal,
    map: &'a mut KeyMap,
    now: Duration,
    output: Output,
    protection: Protection,
}

impl Keys for Lookup<'_> {
    type Error = Refusal;

    fn signal(&mut self, signal: Signal<'_>) {
        // The map remembers a fault, and gives it if a key is missing.
        let _ = self.map.push_signal(self.terminal, self.now, &signal);
    }

    fn key(&mut self, request: &KeyRequest) -> Result<Key, Refusal> {
        let need = self.map.need(request, self.output)?;
        let key = self.terminal.key(self.now, &need).map_err(|refusal| self.map.explain(refusal))?;
        self.protection = self.protection.min(key.rules.protection);
        Ok(key.key)
    }
}
