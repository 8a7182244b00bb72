//! The card as a reader sees it: the transmission protocol, resets, and misbehaviour.

use std::{
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use bcast_card::{
    Protocol, ResponseBuffer, Transport, TransportError,
    wire::{Command, StatusWord, block, ins, mode, tlv},
};
use bcast_mikey::{KeyDomain, Policy, SekId};

use crate::{
    Fault, Profile, StateError, StateFile,
    fault::Faults,
    os::{Os, Reply},
    vpcd::VirtualCard,
};

/// An answer that the reader has yet to collect.
struct Held {
    /// The command that collects it: GET RESPONSE, or the one that got `6Cxx`.
    header: [u8; 3],
    reply: Reply,
}

/// A simulated card. In process it speaks T=1 unless told otherwise.
pub struct Uicc {
    os: Os,
    protocol: Protocol,
    held: Option<Held>,
    faults: Faults,
    in_stkm: bool,
    /// What the next exchanges report in place of an answer, last first.
    interruptions: Vec<TransportError>,
}

/// The credit that applies to one service key, for tests to check. No APDU reads it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Balances {
    /// The user purse.
    pub user: u32,
    /// The key group's live purse.
    pub live: u32,
    /// The key group's playback purse.
    pub playback: u32,
    /// The key's policies, each with its TEKs or playbacks left.
    pub counters: Vec<(Policy, u32)>,
}

impl Uicc {
    /// A card fresh from the factory, which forgets everything when it is dropped.
    pub fn new(profile: &Profile) -> Self {
        Self::running(Os::new(profile))
    }

    /// A card whose state is kept in a file. Each change is on the disk before the answer that reveals it.
    pub fn with_state(profile: &Profile, path: &Path) -> Result<Self, StateError> {
        Os::with_state(profile, StateFile::lock(path)?).map(Self::running)
    }

    fn running(os: Os) -> Self {
        let (faults, interruptions) = Default::default();
        Self { os, protocol: Protocol::T1, held: None, faults, in_stkm: false, interruptions }
    }

    /// Chooses the transmission protocol.
    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// Replaces the card's faults. Their triggers count from now.
    pub fn set_faults(&mut self, faults: impl IntoIterator<Item = Fault>) {
        self.faults = Faults { list: faults.into_iter().collect(), ..Faults::default() };
        self.os.quirks = (&self.faults).into();
    }

    /// The purses and counters of a service key.
    pub fn balances(&self, domain: KeyDomain, sek: SekId) -> Balances {
        self.os.state.balances(domain, sek)
    }

    fn answer(&mut self, command: Command<'_>) -> Reply {
        let header = [command.ins, command.p1, command.p2];
        let mut reply = match self.held.take() {
            Some(held) if held.header == header && command.data.is_empty() => held.reply,
            _ if command.ins == ins::GET_RESPONSE => return StatusWord::CONDITIONS_UNMET.into(),
            _ => self.os.execute(command),
        };
        let length = reply.data.len();
        if length == 0 {
            return reply;
        }
        let (t0, fetching) = (self.protocol == Protocol::T0, command.ins == ins::GET_RESPONSE);
        let offer = |length: usize| StatusWord(0x6100 | length.min(self.faults.block_size()) as u8 as u16);
        let collect = [ins::GET_RESPONSE, 0, 0];
        let Some(le) = command.le.filter(|_| !t0 || command.data.is_empty()) else {
            self.held = Some(Held { header: collect, reply });
            return offer(length).into();
        };
        let wanted = if le == 0 { 256 } else { le.into() };
        let available = if fetching { length.min(wanted).min(self.faults.block_size()) } else { length };
        let exact = t0 || (self.faults.has(Fault::WrongLength) && command.data.is_empty());
        if wanted < available || (exact && wanted != available) {
            self.held = Some(Held { header, reply });
            return StatusWord(0x6C00 | available as u8 as u16).into();
        }
        if available < length {
            let rest = Reply::new(reply.data.split_off(available), reply.status);
            reply.status = offer(length - available);
            self.held = Some(Held { header: collect, reply: rest });
        }
        reply
    }

    fn count(&mut self, command: Option<Command<'_>>) {
        self.faults.apdus = self.faults.apdus.saturating_add(1);
        if let Some(command) = command.filter(|command| command.ins == ins::AUTHENTICATE_CHAINED) {
            if command.p1 == block::FIRST {
                self.in_stkm = matches!(tlv::split_header(command.data), Some((_, _, [mode::STKM, ..])));
            }
            let repeated = self.held.as_ref().is_some_and(|held| held.header == [command.ins, command.p1, command.p2]);
            self.faults.stkm_blocks = self.faults.stkm_blocks.saturating_add((self.in_stkm && !repeated).into());
        }
    }

    fn spoil(&mut self, reply: &mut Reply) {
        if self.faults.has(Fault::Proactive) {
            reply.status = match reply.status {
                StatusWord::OK => StatusWord(0x910B),
                StatusWord::MORE_ANSWER => StatusWord(0x62F2),
                StatusWord::MORE_EXPECTED => StatusWord(0x63F2),
                other => other,
            };
        }
        let length = reply.data.len();
        match self.faults.strike(|fault| match fault {
            Fault::CutOff(trigger) | Fault::Malformed(trigger) if length > 0 => Some(trigger),
            _ => None,
        }) {
            Some(Fault::CutOff(_)) => reply.data.truncate(length / 2),
            Some(_) => reply.data.iter_mut().take(2).for_each(|byte| *byte = 0x84),
            None => {}
        }
    }
}

impl Transport for Uicc {
    fn transmit(&mut self, apdu: &[u8], response: &mut ResponseBuffer) -> Result<usize, TransportError> {
        if let Some(error) = self.interruptions.pop() {
            return Err(error);
        }
        let command = Command::parse(apdu);
        self.count(command);
        if let Some(fault) = self.faults.strike(|fault| match fault {
            Fault::Reset(trigger) | Fault::Removal(trigger) => Some(trigger),
            _ => None,
        }) {
            self.reset();
            if let Fault::Reset(_) = fault {
                return Err(TransportError::Reset);
            }
            // As PC/SC tells it: gone, and reset when it is back.
            self.interruptions.push(TransportError::Reset);
            return Err(TransportError::Removed);
        }
        let mut reply = command.map_or_else(|| StatusWord::WRONG_LENGTH.into(), |command| self.answer(command));
        self.spoil(&mut reply);
        if !self.faults.delay().is_zero() {
            std::thread::sleep(self.faults.delay());
        }
        let bytes = reply.data.iter().copied().chain(reply.status.0.to_be_bytes());
        Ok(response.iter_mut().zip(bytes).map(|(place, byte)| *place = byte).count())
    }

    fn protocol(&self) -> Protocol {
        self.protocol
    }
}

impl VirtualCard for Uicc {
    fn reset(&mut self) {
        self.os.reset();
        self.held = None;
        self.interruptions.clear();
    }

    fn use_t0(&mut self) {
        self.protocol = Protocol::T0;
    }
}

/// A card that a test can reach while a terminal or a virtual reader has it.
#[derive(Clone)]
pub struct SharedUicc(Arc<Mutex<Uicc>>);

impl SharedUicc {
    /// Shares a card.
    pub fn new(card: Uicc) -> Self {
        Self(Arc::new(Mutex::new(card)))
    }

    /// The card, between two APDUs.
    pub fn lock(&self) -> MutexGuard<'_, Uicc> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Transport for SharedUicc {
    fn transmit(&mut self, command: &[u8], response: &mut ResponseBuffer) -> Result<usize, TransportError> {
        self.lock().transmit(command, response)
    }

    fn protocol(&self) -> Protocol {
        self.lock().protocol
    }
}

impl VirtualCard for SharedUicc {
    fn reset(&mut self) {
        self.lock().reset();
    }

    fn use_t0(&mut self) {
        self.lock().use_t0();
    }
}
