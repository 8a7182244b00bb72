//! What was said during a case.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bcast_card::{Protocol, ResponseBuffer, Transport, TransportError, trace::Decoder, wire::tlv};
use bcast_mikey::{Ltkm, Stkm};
use bcast_uicc::{SharedUicc, vpcd::VirtualCard};

/// The most exchanges that are judged. A terminal that makes more fails the case.
pub(crate) const MAX_EXCHANGES: usize = 10_000;
/// The most characters in one field of an exchange.
const MAX_TEXT: usize = 600;
const MAX_KEY_COMMAND: usize = 8192;

/// Whom the terminal speaks with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Peer {
    /// The card.
    Card,
    /// A server: the origin, the BSF or the key issuer.
    Server,
    /// The broadcast, which is asked nothing.
    Broadcast,
}

/// A request and its reply, decoded. PINs and keys are masked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exchange {
    /// Who replied.
    pub peer: Peer,
    /// The request in words.
    pub request: String,
    /// The reply in words.
    pub reply: String,
    /// A command APDU in hex.
    pub request_hex: String,
    /// A response APDU in hex.
    pub reply_hex: String,
    /// Whether a failed check is about it.
    pub blamed: bool,
}

/// One APDU as it was sent.
pub(crate) struct Apdu {
    pub command: Vec<u8>,
    /// With its status word; empty if none came.
    pub response: Vec<u8>,
    /// The mode and data of the key command that this block completes.
    pub key_command: Option<(u8, Vec<u8>)>,
    /// Its place among the exchanges.
    pub exchange: usize,
}

#[derive(Default)]
pub(crate) struct Pages {
    pub exchanges: Vec<Exchange>,
    pub apdus: Vec<Apdu>,
    pub network: Vec<bcast_network::Event>,
    pub overflowed: bool,
    decoder: Decoder,
    chain: Vec<u8>,
}

impl Pages {
    fn push(&mut self, peer: Peer, texts: [&str; 4]) -> Option<usize> {
        self.overflowed |= self.exchanges.len() >= MAX_EXCHANGES;
        let [request, reply, request_hex, reply_hex] = texts.map(|text| text.chars().take(MAX_TEXT).collect());
        (!self.overflowed).then(|| {
            self.exchanges.push(Exchange { peer, request, reply, request_hex, reply_hex, blamed: false });
            self.exchanges.len() - 1
        })
    }

    /// Joins the blocks of AUTHENTICATE (TS 102 221, 11.1.16).
    fn follow_chain(&mut self, command: &[u8]) -> Option<(u8, Vec<u8>)> {
        let [_, 0x89, block @ (0x80 | 0x00), _, length, rest @ ..] = command else { return None };
        if *block == 0x80 || self.chain.len() > MAX_KEY_COMMAND {
            self.chain.clear();
        }
        self.chain.extend(rest.iter().take((*length).into()));
        let (mode, data) = tlv::split(&self.chain)?.1.split_first()?;
        let whole = (*mode, data.to_vec());
        self.chain.clear();
        Some(whole)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Journal(Arc<Mutex<Pages>>);

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Journal {
    pub fn pages(&self) -> MutexGuard<'_, Pages> {
        lock(&self.0)
    }

    pub fn take(&self) -> Pages {
        std::mem::take(&mut self.pages())
    }

    pub fn note(&self, peer: Peer, request: &str, reply: &str) {
        self.pages().push(peer, [request, reply, "", ""]);
    }

    /// Makes an exchange through `transmit`, and writes it down.
    pub fn transmit(
        &self,
        transmit: &mut bcast_card::Exchange<'_>,
        command: &[u8],
        buffer: &mut ResponseBuffer,
    ) -> Result<usize, TransportError> {
        let result = transmit(command, buffer);
        let response = result.as_ref().map(|length| buffer.get(..*length).unwrap_or(&buffer[..]));
        let mut pages = self.pages();
        let event = pages.decoder.decode(command, response);
        let texts = [&event.request, &event.reply, &event.command_hex(), &event.response_hex()];
        if let Some(exchange) = pages.push(Peer::Card, texts.map(String::as_str)) {
            let key_command = pages.follow_chain(command).filter(|_| response.is_ok());
            let subject = key_command.as_ref().and_then(|(mode, message)| match mode {
                0x01 => Ltkm::parse(message).map(|ltkm| format!(" (SEK {})", ltkm.sek)).ok(),
                0x02 => Stkm::peek_id(message).map(|id| format!(" (TEK {id})")).ok(),
                _ => None,
            });
            pages.exchanges[exchange].request.extend(subject);
            let command = command.iter().copied().take(MAX_TEXT).collect();
            pages.apdus.push(Apdu { command, response: response.unwrap_or_default().into(), key_command, exchange });
        }
        result
    }
}

/// A card whose every exchange the laboratory sees. Clones of the simulated one are the same card.
#[derive(Clone)]
pub struct WatchedCard<T = SharedUicc> {
    pub(crate) card: T,
    pub(crate) journal: Journal,
}

impl<T: Transport> Transport for WatchedCard<T> {
    fn transmit(&mut self, command: &[u8], response: &mut ResponseBuffer) -> Result<usize, TransportError> {
        self.journal.transmit(&mut |command, response| self.card.transmit(command, response), command, response)
    }

    fn transaction(&mut self, body: &mut dyn FnMut(&mut bcast_card::Exchange<'_>)) -> Result<(), TransportError> {
        let journal = &self.journal;
        self.card.transaction(&mut |inner| body(&mut |command, response| journal.transmit(inner, command, response)))
    }

    fn protocol(&self) -> Protocol {
        self.card.protocol()
    }
}

impl VirtualCard for WatchedCard {
    fn reset(&mut self) {
        self.card.reset();
    }

    fn use_t0(&mut self) {
        self.card.use_t0();
    }
}
