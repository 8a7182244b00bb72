//! All that the terminal knows about one TEK.

use crate::{
    Origin, Refusal, Rules,
    flood::{Fingerprint, Standing},
};
use alloc::{boxed::Box, vec::Vec};
use bcast_card::ErrorClass;
use bcast_mikey::{KeyMaterial, StkmKid};
use core::time::Duration;

/// An STKM that claims to hold the key.
#[derive(Debug, Clone)]
pub(crate) struct Candidate {
    pub message: Box<[u8]>,
    pub print: Fingerprint,
    pub timestamp: u32,
    /// Unproven until the card accepts the message.
    pub rules: Rules,
    pub origin: Origin,
    pub sightings: u8,
    pub verdict: Verdict,
}

/// What the card made of a candidate, from the least worth keeping to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    False,
    /// For want of a right, which a later LTKM may bring.
    Refused,
    None,
}

impl Candidate {
    pub fn standing(&self, wanted: bool) -> Standing {
        match (wanted, self.sightings > 1) {
            (false, false) => Standing::Unasked,
            (true, false) => Standing::Wanted,
            (false, true) => Standing::Repeated,
            (true, true) => Standing::WantedAndRepeated,
        }
    }

    /// Of two candidates, the one with more is tried sooner and dropped later.
    pub fn merit(&self) -> (bool, u8) {
        (self.origin == Origin::Given, self.sightings)
    }
}

#[derive(Debug)]
pub(crate) struct Held {
    /// Boxed, so that moving the table's rows leaves no copy of the key behind.
    pub material: Box<KeyMaterial>,
    pub stkm: Candidate,
    pub until: Duration,
}

#[derive(Debug, Default)]
pub(crate) struct Slot {
    pub held: Option<Held>,
    /// In order of arrival.
    pub candidates: Vec<Candidate>,
    pub card_error: Option<bcast_card::Error>,
    pub unknown_version: Option<u8>,
    pub expired: bool,
    /// Something other than the broadcast has named this key.
    pub proven: bool,
    pub touched: Duration,
}

impl Slot {
    pub fn waiting(&self) -> impl Iterator<Item = &Candidate> {
        self.candidates.iter().filter(|candidate| candidate.verdict == Verdict::None)
    }

    /// A full slot gives up a refused candidate, or else the newest of the weakest, so a flood cannot flush the rest.
    pub fn admit(&mut self, newcomer: Candidate, capacity: usize) {
        if self.candidates.len() >= capacity.max(1) {
            let rank = |candidate: &Candidate| (candidate.verdict, candidate.merit());
            match self.candidates.iter().enumerate().rev().min_by_key(|(_, candidate)| rank(candidate)) {
                Some((index, weakest)) if rank(weakest) <= rank(&newcomer) => self.candidates.remove(index),
                _ => return,
            };
        }
        self.candidates.reserve_exact(1);
        self.candidates.push(newcomer);
    }

    /// A forger's wrong MAC must not hide what the card said of the true message.
    pub fn record(&mut self, error: bcast_card::Error) {
        if self.card_error.is_none() || !is_forgery(&error) {
            self.card_error = Some(error);
        }
    }

    /// A given STKM can go to the card again, as playback. A broadcast one was live, and is over.
    pub fn expire(&mut self, now: Duration) {
        if let Some(held) = self.held.take_if(|held| held.until <= now) {
            (self.expired, self.touched) = (true, now);
            if held.stkm.origin == Origin::Given {
                self.candidates.push(held.stkm);
            }
        }
    }

    pub fn why_not(&self, id: StkmKid) -> Refusal {
        match (&self.card_error, self.unknown_version) {
            (Some(error), _) => Refusal::Card { id, error: error.clone() },
            _ if self.expired => Refusal::Expired(id),
            (_, Some(version)) => Refusal::UnknownVersion { id, version },
            _ => Refusal::NoStkm(id),
        }
    }
}

pub(crate) fn is_forgery(error: &bcast_card::Error) -> bool {
    matches!(error.class(), ErrorClass::Integrity | ErrorClass::Malformed)
}
