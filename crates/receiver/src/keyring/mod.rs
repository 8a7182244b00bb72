//! The card, the terminal and every other source of keys, shared by all services.

mod clock;
mod serving;
mod subscription;

use crate::{CardStatus, Error, ErrorKind, KeyQuery, KeySystem, status::lock};
use bcast_card::{AnyCard, LtkmReceipt};
use bcast_mikey::{Key, KeyDomain, Ltkm, SekId, StkmKid};
use bcast_terminal::{Need, Origin, Refusal, Terminal, TrafficKey};
use clock::Clock;
use std::{
    collections::VecDeque,
    fmt,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
pub use subscription::Subscription;

/// How many refused LTKMs are remembered, to explain a key that is missing later.
const REMEMBERED_LTKMS: usize = 64;

/// How long an LTKM waits for a card that has been taken out.
const CARD_AWAY: Duration = Duration::from_secs(10);

/// Where keys come from: a card, key systems, or both. Clones are the same keyring, so services can share one card.
///
/// Calls that reach the card block for as long as it takes.
#[derive(Clone, Default)]
pub struct Keyring(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// Locked before `state`, and for as long as the card works; `state` is never held meanwhile.
    card: Option<Mutex<AnyCard>>,
    state: Mutex<State>,
    systems: Mutex<Vec<Arc<dyn KeySystem>>>,
}

#[derive(Default)]
struct State {
    terminal: Terminal,
    clock: Clock,
    card: CardStatus,
    /// Why each of the last LTKMs was refused, and which SEK it was for if it could be read.
    refused_ltkms: VecDeque<(Option<(KeyDomain, SekId)>, Error)>,
    unreadable_stkm: Option<Error>,
    pushed: serving::Pushed,
    subscriptions: subscription::Requests,
}

impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keyring").field("card", &self.status()).finish_non_exhaustive()
    }
}

impl Keyring {
    /// A keyring with a card. [`Keyring::default`] has none.
    pub fn new(mut card: AnyCard) -> Self {
        let mut state = State::default();
        state.card.kind = Some(card.info().map_or_else(|_| "unknown card".into(), |info| info.kind.to_string()));
        state.count(&card);
        Self(Arc::new(Shared { card: Some(Mutex::new(card)), state: Mutex::new(state), systems: Mutex::default() }))
    }

    /// Adds a source of keys, to be asked after those added before it and before the card.
    pub fn add_key_system(&self, system: impl KeySystem + 'static) {
        lock(&self.0.systems).push(Arc::new(system));
    }

    /// Adds a Terminal Binding Key.
    pub fn add_tbk(&self, id: u32, key: Key) {
        lock(&self.0.state).terminal.add_tbk(id, key);
    }

    /// Takes an STKM, which goes to the card when its key is needed.
    pub fn add_stkm(&self, message: &[u8]) -> Result<StkmKid, Error> {
        let added =
            self.with_terminal(|terminal, now| terminal.push_stkm(now, message, Origin::Given)).map_err(Error::from);
        added.inspect_err(|error| {
            if error.kind() == ErrorKind::Malformed {
                lock(&self.0.state).unreadable_stkm = Some(error.clone().at("an STKM that was given"));
            }
        })
    }

    /// Hands the card an LTKM, and gives the message that its issuer wants back, if any.
    ///
    /// It waits up to 10 s for a card that is away. One that the card has already taken is no error.
    /// A refusal is also remembered, and given as the reason
    /// if a key that it should have brought is missing.
    pub fn send_ltkm(&self, message: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        let card =
            self.0.card.as_ref().ok_or_else(|| Error::new(ErrorKind::Usage, "an LTKM is for a card; name one"))?;
        let ltkm = Ltkm::parse(message);
        let sek = ltkm.as_ref().ok().map(|ltkm| (ltkm.domain, ltkm.sek));
        let mut card = lock(card);
        let reply = ltkm.map_err(|error| Refusal::Message(error).into()).and_then(|ltkm| {
            match self.send_patiently(&mut card, message) {
                Err(bcast_card::Error::StaleLtkm) => Ok((ltkm, None)),
                other => Ok::<_, Error>((ltkm, other?.message)),
            }
        });
        let mut state = lock(&self.0.state);
        state.count(&card);
        state.refused_ltkms.retain(|(other, _)| *other != sek);
        match &reply {
            Ok((ltkm, _)) => state.terminal.ltkm_accepted(ltkm),
            Err(error) => state.refused_ltkms.push_front((sek, error.clone().at("its LTKM"))),
        }
        state.refused_ltkms.truncate(REMEMBERED_LTKMS);
        reply.map(|(_, reply)| reply)
    }

    fn send_patiently(&self, card: &mut AnyCard, ltkm: &[u8]) -> Result<LtkmReceipt, bcast_card::Error> {
        let started = Instant::now();
        loop {
            let answer = card.send_ltkm(ltkm);
            let trouble = answer.as_ref().err().filter(|error| error.is_transient()).map(ToString::to_string);
            let goes_again = trouble.is_some() && started.elapsed() < CARD_AWAY;
            lock(&self.0.state).card.trouble = trouble;
            if !goes_again {
                return answer;
            }
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Lets reception subscribe by itself when the card lacks a key and the signalling names an allowed issuer.
    pub fn subscribe_automatically(&self, subscription: Subscription) {
        lock(&self.0.state).subscriptions.settings = Some(subscription);
    }

    /// What the card has been asked so far.
    pub fn status(&self) -> CardStatus {
        let state = lock(&self.0.state);
        let (counters, keys_held) = (state.terminal.counters(), state.terminal.keys_held() as u64);
        CardStatus { repeats: counters.repeats, ignored: counters.ignored, keys_held, ..state.card.clone() }
    }

    pub(crate) fn allow_network(&self, allowed: bool) {
        lock(&self.0.state).subscriptions.is_offline = !allowed;
    }

    pub(crate) fn has_card(&self) -> bool {
        self.0.card.is_some()
    }

    pub(crate) fn with_terminal<T>(&self, work: impl FnOnce(&mut Terminal, Duration) -> T) -> T {
        let state = &mut *lock(&self.0.state);
        work(&mut state.terminal, state.clock.now())
    }

    pub(crate) fn with_clock<T>(&self, work: impl FnOnce(&mut Clock) -> T) -> T {
        work(&mut lock(&self.0.state).clock)
    }

    pub(crate) fn now(&self) -> Duration {
        self.with_clock(|clock| clock.now())
    }

    pub(crate) fn systems(&self) -> Vec<Arc<dyn KeySystem>> {
        lock(&self.0.systems).clone()
    }

    pub(crate) fn key_from_systems(&self, query: KeyQuery<'_>) -> Result<Option<Key>, Error> {
        self.systems().iter().find_map(|system| system.key(query).transpose()).transpose()
    }

    /// A key from the card, without waiting for it. `issuer` is where the signalling says to subscribe.
    pub(crate) fn key_from_card(&self, need: &Need, issuer: Option<&str>) -> Result<TrafficKey, Error> {
        let state = &mut *lock(&self.0.state);
        let now = state.clock.now();
        let refusal = match state.terminal.key(now, need) {
            Ok(key) => return Ok(key),
            Err(refusal) => refusal,
        };
        Err(match &refusal {
            Refusal::Pending(id) if !self.has_card() => {
                Error::new(ErrorKind::NoKey, format_args!("key {id} comes from a smartcard; name one with --card"))
            }
            Refusal::NoStkm(_) => state.unreadable_stkm.clone().unwrap_or_else(|| refusal.into()),
            Refusal::Card { error, id } if error.lacks_key() => {
                let concerned = |sek: &Option<_>| sek.is_none_or(|sek| sek == (id.domain, id.sek));
                let ltkm = state.refused_ltkms.iter().find(|(sek, _)| concerned(sek)).map(|(_, error)| error.clone());
                // An LTKM for another card changes nothing about why there is no key; a damaged one is the cause.
                let refused = match ltkm {
                    Some(ltkm) if ltkm.kind() != ErrorKind::NoKey => ltkm.passing(),
                    Some(ltkm) => Error::from(refusal.clone()).with_remark(ltkm),
                    None => refusal.clone().into(),
                };
                state.subscriptions.request(now, *id, issuer, state.card.teks, refused)
            }
            _ => refusal.into(),
        })
    }
}

impl State {
    fn count(&mut self, card: &AnyCard) {
        let (status, counters) = (&mut self.card, card.counters());
        (status.ltkms, status.stkms, status.teks, status.apdus) =
            (counters.ltkms, counters.stkms, counters.teks, counters.apdus);
    }
}
