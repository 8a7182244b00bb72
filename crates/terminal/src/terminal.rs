//! Key messages in, keys out.

use crate::{
    Limits, Need, Refusal, Rules, TrafficKey,
    flood::{Budget, Sightings, fingerprint},
    slot::{Candidate, Slot, Verdict},
    table::Table,
};
use alloc::{boxed::Box, vec::Vec};
use bcast_mikey::{Key, KeyDomain, Ltkm, SekId, Stkm, StkmKid, unbind_from_terminal};
use core::time::Duration;

/// How long a key that nobody mentions is remembered, so that a late segment learns why it has none.
const REMEMBERED_FOR: Duration = Duration::from_secs(600);
/// The most keys that wait for the card at once. A forgotten one is wanted again at its next request.
const MAX_WANTED: usize = 256;

/// How an STKM reached the terminal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Origin {
    /// With the media, from a file, or on request. It goes to the card when its key is needed.
    Given,
    /// On a broadcast key stream. It goes to the card at once if its service is in use; false ones are rate-limited.
    Broadcast,
}

/// What a [`Terminal`] has done.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct Counters {
    /// STKMs pushed.
    pub stkms: u64,
    /// Of those, repeats and further STKMs for a key already held.
    pub repeats: u64,
    /// Of those, the unreadable and the ones of another protocol version.
    pub ignored: u64,
    /// STKMs that the card accepted.
    pub accepted: u64,
    /// STKMs that the card refused.
    pub refused: u64,
}

/// What is known about one SEK.
#[derive(Debug, Default)]
pub(crate) struct Service {
    /// The highest timestamp that the card has accepted; a live-only card takes none below it.
    pub highest: Option<u32>,
    /// An LTKM showed that each key is paid for.
    pub metered: bool,
    pub tbk: Option<u32>,
    /// The rules of the last STKM accepted.
    pub rules: Option<Rules>,
    pub last_used: Option<Duration>,
}

pub(crate) fn service_of(id: StkmKid) -> (KeyDomain, SekId) {
    (id.domain, id.sek)
}

/// The terminal's key logic: which STKM goes to the card and when, and which key may be used for what.
///
/// It does no I/O and reads no clock. `now` is the time since any fixed moment.
#[derive(Debug)]
pub struct Terminal {
    pub(crate) limits: Limits,
    pub(crate) slots: Table<StkmKid, Slot>,
    pub(crate) services: Table<(KeyDomain, SekId), Service>,
    /// Keys that media waits for, oldest first.
    pub(crate) wanted: Vec<StkmKid>,
    /// Keys newly on air for a service in use, in order of arrival.
    pub(crate) on_air: Vec<StkmKid>,
    /// Keys that a broadcast STKM alone has named, oldest first.
    unproven: Vec<StkmKid>,
    pub(crate) ltkms: Vec<Box<[u8]>>,
    pub(crate) sightings: Sightings,
    pub(crate) budget: Budget,
    pub(crate) card: crate::exchange::CardState,
    pub(crate) counters: Counters,
    tbks: Vec<(u32, Box<Key>)>,
    swept: Duration,
}

impl Default for Terminal {
    fn default() -> Self {
        Self::new(Limits::default())
    }
}

/// Appends `id` unless it is there, and gives back the oldest if that makes more than `capacity`.
fn enqueue(queue: &mut Vec<StkmKid>, id: StkmKid, capacity: usize) -> Option<StkmKid> {
    if !queue.contains(&id) {
        queue.push(id);
    }
    if queue.len() > capacity.max(1) { Some(queue.remove(0)) } else { None }
}

impl Terminal {
    /// A terminal that holds no keys.
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            slots: Table::new(limits.keys),
            services: Table::new(limits.services),
            wanted: Vec::new(),
            on_air: Vec::new(),
            unproven: Vec::new(),
            ltkms: Vec::new(),
            sightings: Sightings::new(limits.sightings),
            budget: Budget::default(),
            card: Default::default(),
            counters: Counters::default(),
            tbks: Vec::new(),
            swept: Duration::ZERO,
        }
    }

    /// Its limits.
    pub fn limits(&self) -> Limits {
        self.limits
    }

    /// What it has done so far.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// How many TEKs it holds.
    pub fn keys_held(&self) -> usize {
        self.slots.values().filter(|slot| slot.held.is_some()).count()
    }

    /// Gives the terminal a Terminal Binding Key.
    pub fn add_tbk(&mut self, id: u32, key: Key) {
        self.tbks.retain(|(other, _)| *other != id);
        self.tbks.push((id, Box::new(key)));
    }

    fn within_limit(&self, message: &[u8]) -> Result<(), Refusal> {
        let (length, limit) = (message.len(), self.limits.message_bytes);
        if length > limit { Err(Refusal::MessageTooLong { length, limit }) } else { Ok(()) }
    }

    /// Queues an LTKM for the card, ahead of all STKMs.
    pub fn push_ltkm(&mut self, message: &[u8]) -> Result<(), Refusal> {
        self.within_limit(message)?;
        Ltkm::parse(message)?;
        if self.ltkms.len() >= self.limits.services.max(1) {
            return Err(Refusal::TooManyLtkms);
        }
        self.ltkms.push(message.into());
        Ok(())
    }

    /// Takes an STKM, and says which key it claims to hold. A repeat renews that key's lifetime and goes no further.
    pub fn push_stkm(&mut self, now: Duration, message: &[u8], origin: Origin) -> Result<StkmKid, Refusal> {
        self.handle_timeout(now);
        self.counters.stkms += 1;
        let stkm = self.read_stkm(now, message, origin).inspect_err(|_| self.counters.ignored += 1)?;
        let (id, print) = (stkm.id, fingerprint(message));
        let sightings = if origin == Origin::Broadcast { self.sightings.see(print) } else { Some(1) };
        let capacity = self.limits.stkms_per_key;
        let slot = self.slot(now, id, origin);
        let is_new = if let Some(held) = &mut slot.held {
            if *held.stkm.message == *message {
                held.until = now.saturating_add(held.stkm.rules.lifetime);
            }
            false
        } else if let Some(known) = slot.candidates.iter_mut().find(|known| *known.message == *message) {
            known.sightings = known.sightings.saturating_add(1);
            known.origin = if origin == Origin::Given { origin } else { known.origin };
            false
        } else if let Some(sightings) = sightings {
            let (message, timestamp, rules) = (message.into(), stkm.timestamp, Rules::of(stkm.bcast.as_ref()));
            slot.admit(
                Candidate { message, print, timestamp, rules, origin, sightings, verdict: Verdict::None },
                capacity,
            );
            true
        } else {
            false
        };
        if origin == Origin::Broadcast && slot.waiting().next().is_some() && self.is_in_use(now, id) {
            enqueue(&mut self.on_air, id, self.limits.stkms_per_key);
        }
        self.counters.repeats += u64::from(!is_new);
        Ok(id)
    }

    fn read_stkm(&mut self, now: Duration, message: &[u8], origin: Origin) -> Result<Stkm, Refusal> {
        self.within_limit(message)?;
        match Stkm::parse(message) {
            Err(bcast_mikey::Error::Version(version)) => {
                let id = Stkm::peek_id(message)?;
                self.slot(now, id, origin).unknown_version = Some(version);
                Err(Refusal::UnknownVersion { id, version })
            }
            other => Ok(other?.into_fields()),
        }
    }

    pub(crate) fn slot(&mut self, now: Duration, id: StkmKid, named_by: Origin) -> &mut Slot {
        if named_by == Origin::Broadcast
            && self.slots.get(id).is_none()
            && let Some(oldest) = enqueue(&mut self.unproven, id, self.limits.unproven_keys)
            && self.slots.get(oldest).is_some_and(|slot| !slot.proven)
        {
            self.slots.remove(oldest);
        }
        let slot = self.slots.entry(id, Slot::default);
        slot.expire(now);
        slot.proven |= named_by == Origin::Given;
        slot.touched = now;
        slot
    }

    /// The key, if it is held and its rules allow this use. Otherwise it is from now on wanted from the card.
    ///
    /// Ask for every key of the segments at hand before serving the card, so that their STKMs go in rising order.
    pub fn key(&mut self, now: Duration, need: &Need) -> Result<TrafficKey, Refusal> {
        self.handle_timeout(now);
        self.slot(now, need.id, Origin::Given);
        let outcome = self.look_up(need);
        if outcome.as_ref().err().is_none_or(Refusal::may_pass) {
            self.services.entry(service_of(need.id), Service::default).last_used = Some(now);
            if outcome.is_err() {
                enqueue(&mut self.wanted, need.id, MAX_WANTED.min(self.limits.keys));
            }
        } else {
            self.wanted.retain(|&id| id != need.id);
        }
        outcome
    }

    fn look_up(&self, need: &Need) -> Result<TrafficKey, Refusal> {
        let slot = self.slots.get(need.id).ok_or(Refusal::NoStkm(need.id))?;
        if let Some(held) = &slot.held {
            let (rules, tek) = (held.stkm.rules, &held.material.key);
            let key =
                self.tbk_if_usable(&rules, need)?.map_or_else(|| tek.clone(), |tbk| unbind_from_terminal(tek, tbk));
            return Ok(TrafficKey { key, salt: held.material.salt.clone(), rules, expires: held.until });
        }
        if slot.waiting().next().is_none() {
            return Err(slot.why_not(need.id));
        }
        // The card has vouched for these very rules under this SEK, so do not pay for another key that cannot be used.
        if let Some(rules) = self.services.get(service_of(need.id)).and_then(|service| service.rules)
            && slot.waiting().all(|candidate| candidate.rules == rules)
        {
            self.tbk_if_usable(&rules, need)?;
        }
        Err(match &self.card.trouble {
            Some(error) => Refusal::Card { id: need.id, error: error.clone() },
            None => Refusal::Pending(need.id),
        })
    }

    fn tbk_if_usable(&self, rules: &Rules, need: &Need) -> Result<Option<&Key>, Refusal> {
        rules.permit(need)?;
        if !rules.terminal_binding {
            return Ok(None);
        }
        match (need.tbk.or_else(|| self.services.get(service_of(need.id))?.tbk), self.tbks.as_slice()) {
            (Some(id), tbks) => tbks.iter().find(|tbk| tbk.0 == id).map(|tbk| Some(&*tbk.1)).ok_or(Refusal::NoTbk(id)),
            (None, [(_, only)]) => Ok(Some(only)),
            (None, _) => Err(Refusal::UnnamedTbk),
        }
    }

    /// The STKMs that a recording must keep for a key: the one that the card accepted, or else all that may be true.
    pub fn stkms_for(&self, id: StkmKid) -> impl Iterator<Item = &[u8]> {
        let slot = self.slots.get(id).into_iter();
        let stkms = slot.flat_map(|slot| slot.held.iter().map(|held| &held.stkm).chain(&slot.candidates));
        stkms.filter(|stkm| stkm.verdict != Verdict::False).map(|stkm| &*stkm.message)
    }

    /// Wipes the keys whose lifetime is over. The calls that take the time do this too; call it when idle.
    pub fn handle_timeout(&mut self, now: Duration) {
        if now.saturating_sub(self.swept) < Duration::from_secs(1) {
            return;
        }
        self.swept = now;
        self.slots.retain(|_, slot| {
            slot.expire(now);
            let still_to_be_asked = !slot.expired && slot.waiting().any(|candidate| candidate.origin == Origin::Given);
            slot.held.is_some() || still_to_be_asked || now.saturating_sub(slot.touched) < REMEMBERED_FOR
        });
    }
}
