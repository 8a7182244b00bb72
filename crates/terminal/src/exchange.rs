//! What goes to the card next, and what its answers mean.

use crate::{
    Origin, Terminal,
    slot::{Candidate, Held, Verdict, is_forgery},
    terminal::{Service, service_of},
};
use alloc::{boxed::Box, vec::Vec};
use bcast_card::{Card, Error, LtkmReceipt, Transport};
use bcast_mikey::{KeyMaterial, Ltkm, Policy, StkmKid, counter_is_after};
use core::time::Duration;

/// The pause before an absent or busy card is tried again.
const RETRY_AFTER: Duration = Duration::from_millis(250);
/// A service's broadcast STKMs go to the card unasked for this long after its last key was used.
const IN_USE_FOR: Duration = Duration::from_secs(30);
/// How many TEK IDs either side of a wanted key are searched for earlier STKMs, such as another track's.
const NEIGHBOURS: usize = 16;

/// A message for the card.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum CardRequest {
    /// Answer with [`Terminal::handle_ltkm_answer`].
    Ltkm(Vec<u8>),
    /// Answer with [`Terminal::handle_stkm_answer`].
    Stkm(Vec<u8>),
}

#[derive(Debug, Default)]
pub(crate) struct CardState {
    asked: Option<Asked>,
    /// Why the card was last out of reach, until it answers again.
    pub trouble: Option<Error>,
    retry_at: Duration,
}

#[derive(Debug)]
enum Asked {
    Ltkm,
    Stkm(StkmKid, Candidate),
}

impl Terminal {
    /// The next message for the card. There is none until the last one has been answered.
    pub fn poll_card(&mut self, now: Duration) -> Option<CardRequest> {
        if self.card.asked.is_some() || now < self.card.retry_at {
            return None;
        }
        if let Some(ltkm) = self.ltkms.first() {
            self.card.asked = Some(Asked::Ltkm);
            return Some(CardRequest::Ltkm(ltkm.to_vec()));
        }
        let (id, candidate) = self.next_stkm(now).map(|(id, candidate)| (id, candidate.clone()))?;
        let request = CardRequest::Stkm(candidate.message.to_vec());
        self.card.asked = Some(Asked::Stkm(id, candidate));
        Some(request)
    }

    /// When [`Terminal::poll_card`] will have something, if nothing else happens. It may be in the past.
    pub fn poll_timeout(&self) -> Option<Duration> {
        let stkms = self.wanted.iter().chain(&self.on_air).filter_map(|&id| Some((id, self.slots.get(id)?)));
        let due = stkms.flat_map(|(id, slot)| slot.waiting().filter_map(move |candidate| self.due(id, candidate)));
        let first = if self.ltkms.is_empty() { due.min()? } else { Duration::ZERO };
        self.card.asked.is_none().then(|| first.max(self.card.retry_at))
    }

    pub(crate) fn is_in_use(&self, now: Duration, id: StkmKid) -> bool {
        let last_used = self.services.get(service_of(id)).and_then(|service| service.last_used);
        last_used.is_some_and(|last_used| now.saturating_sub(last_used) < IN_USE_FOR)
    }

    /// From when a candidate may go. One that nobody wants never goes as a replay, which a card may charge for.
    fn due(&self, id: StkmKid, candidate: &Candidate) -> Option<Duration> {
        let wanted = self.wanted.contains(&id);
        let service = self.services.get(service_of(id));
        let is_live = service
            .and_then(|service| service.highest)
            .is_none_or(|highest| counter_is_after(candidate.timestamp, highest));
        match candidate.origin {
            _ if !wanted && !is_live => None,
            Origin::Given => (wanted || !service.is_some_and(|service| service.metered)).then_some(Duration::ZERO),
            Origin::Broadcast => Some(self.budget.open_at(candidate.standing(wanted))),
        }
    }

    fn best_for(&self, now: Duration, id: StkmKid) -> Option<(StkmKid, &Candidate)> {
        let ready =
            self.slots.get(id)?.waiting().filter(|candidate| self.due(id, candidate).is_some_and(|due| due <= now));
        ready.min_by_key(|candidate| core::cmp::Reverse(candidate.merit())).map(|candidate| (id, candidate))
    }

    /// A live-only card takes timestamps only in rising order, so an earlier STKM under the same SEK goes first.
    fn next_stkm(&self, now: Duration) -> Option<(StkmKid, &Candidate)> {
        let mut next = self.wanted.iter().chain(&self.on_air).find_map(|&id| self.best_for(now, id))?;
        let target = next.0;
        let neighbours = self.slots.around(target, NEIGHBOURS).filter(|(_, slot)| !slot.candidates.is_empty());
        let others = neighbours.map(|(id, _)| id).chain(self.wanted.iter().copied());
        for other in others.filter(|&id| service_of(id) == service_of(target)).filter_map(|id| self.best_for(now, id)) {
            if counter_is_after(next.1.timestamp, other.1.timestamp) {
                next = other;
            }
        }
        Some(next)
    }

    /// Whether the card answered at all. If not, the message stays where it is and goes again.
    fn card_answered<T>(&mut self, now: Duration, answer: Result<T, &Error>) -> bool {
        self.card.trouble = answer.err().filter(|error| error.is_transient()).cloned();
        if self.card.trouble.is_some() {
            self.card.retry_at = now.saturating_add(RETRY_AFTER);
        }
        self.card.trouble.is_none()
    }

    /// Takes the card's answer to [`CardRequest::Stkm`].
    pub fn handle_stkm_answer(&mut self, now: Duration, answer: Result<KeyMaterial, Error>) {
        let Some(Asked::Stkm(id, stkm)) = self.card.asked.take() else { return };
        if !self.card_answered(now, answer.as_ref()) {
            return;
        }
        if stkm.origin == Origin::Broadcast && answer.as_ref().is_err_and(is_forgery) {
            self.sightings.settle(stkm.print);
        }
        match answer {
            Ok(material) => self.hold(now, id, stkm, material),
            Err(error) => {
                self.counters.refused += 1;
                if stkm.origin == Origin::Broadcast {
                    self.budget.spend(now);
                }
                let slot = self.slot(now, id, stkm.origin);
                if let Some(candidate) = slot.candidates.iter_mut().find(|candidate| candidate.message == stkm.message)
                {
                    candidate.verdict = if is_forgery(&error) { Verdict::False } else { Verdict::Refused };
                }
                slot.record(error);
            }
        }
    }

    fn hold(&mut self, now: Duration, id: StkmKid, stkm: Candidate, material: KeyMaterial) {
        self.counters.accepted += 1;
        let service = self.services.entry(service_of(id), Service::default);
        service.rules = Some(stkm.rules);
        if service.highest.is_none_or(|highest| counter_is_after(stkm.timestamp, highest)) {
            service.highest = Some(stkm.timestamp);
        }
        self.wanted.retain(|&other| other != id);
        self.on_air.retain(|&other| other != id);
        let slot = self.slot(now, id, Origin::Given);
        (slot.candidates, slot.card_error) = (Vec::new(), None);
        slot.held = Some(Held { material: Box::new(material), until: now.saturating_add(stkm.rules.lifetime), stkm });
    }

    /// Takes the card's answer to [`CardRequest::Ltkm`].
    pub fn handle_ltkm_answer(&mut self, now: Duration, answer: Result<&LtkmReceipt, &Error>) {
        if matches!(self.card.asked.take(), Some(Asked::Ltkm))
            && self.card_answered(now, answer)
            && let Some(message) = (!self.ltkms.is_empty()).then(|| self.ltkms.remove(0))
            // The card checks the MAC before the counter, so a stale LTKM is a true one.
            && matches!(answer, Ok(_) | Err(Error::StaleLtkm))
            && let Ok(ltkm) = Ltkm::parse(&message)
        {
            self.ltkm_accepted(&ltkm);
        }
    }

    /// Tells the terminal of an LTKM that the card took by another way. The STKMs refused under its SEK get another try.
    pub fn ltkm_accepted(&mut self, ltkm: &Ltkm) {
        let service = self.services.entry((ltkm.domain, ltkm.sek), Service::default);
        if let Some(data) = &ltkm.bcast {
            service.tbk = data.terminal_binding.as_ref().map(|binding| binding.id).or(service.tbk);
            service.metered |= data.grant.as_ref().is_some_and(|grant| is_per_key(grant.policy));
        }
        self.retry_where(|id| service_of(id) == (ltkm.domain, ltkm.sek));
    }

    /// Gives every refused STKM another try: after a top-up, a change of card, or when the viewer offers a PIN.
    pub fn retry_refused(&mut self) {
        self.retry_where(|_| true);
    }

    fn retry_where(&mut self, concerned: impl Fn(StkmKid) -> bool) {
        // What media still waits for is asked for again; the rest must not be paid for now.
        let slots = &self.slots;
        self.wanted.retain(|&id| !concerned(id) || slots.get(id).is_some_and(|slot| slot.card_error.is_none()));
        self.slots.retain(|id, slot| {
            if concerned(id) {
                slot.candidates.iter_mut().for_each(|candidate| candidate.verdict = Verdict::None);
            }
            true
        });
    }

    /// Serves [`Terminal::poll_card`] with a blocking card until nothing is left to ask.
    ///
    /// Gives the card's answer to each LTKM, since some are to be returned to the issuer.
    pub fn serve<T: Transport>(&mut self, now: Duration, card: &mut Card<T>) -> Vec<Result<LtkmReceipt, Error>> {
        let mut receipts = Vec::new();
        while let Some(request) = self.poll_card(now) {
            match request {
                CardRequest::Stkm(message) => self.handle_stkm_answer(now, card.send_stkm(&message)),
                CardRequest::Ltkm(message) => {
                    let answer = card.send_ltkm(&message);
                    self.handle_ltkm_answer(now, answer.as_ref());
                    receipts.push(answer);
                }
            }
        }
        receipts
    }
}

fn is_per_key(policy: Policy) -> bool {
    matches!(policy, Policy(0x00..=0x03) | Policy::LIVE_TEK_COUNTER | Policy::PLAYBACK_TEK_COUNTER)
}
