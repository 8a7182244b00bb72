//! The MBMS and BCAST key functions. The order of their checks is unconfirmed. A refusal changes nothing.

mod answer;
mod rights;

use bcast_card::{
    gba::Bootstrap,
    wire::{PARENTAL_PIN, StatusWord, files, outcome, tag, tlv},
};
use bcast_mikey::{
    Criterion, KeyDomain, Ltkm, Policy, SealingKey, Stkm, StkmData, Validity, Verification, counter_is_after,
};

use crate::state::{ServiceKey, State, SubscriberKey};
use answer::Answer;
pub use rights::Report;

pub(crate) const MAX_SMKS: usize = 32;
/// What a record of EF_MUK has room for beside the counter.
pub(crate) const MAX_SMK_NAME: usize = 249;
/// The present one, and the one before for LTKMs that are still on their way.
const SMKS_PER_ISSUER: usize = 2;
const MAX_SEKS: usize = 250;

#[derive(Clone, Copy)]
pub(crate) enum ParentalPin {
    Absent,
    Unverified,
    Verified,
    Blocked,
}

pub(crate) struct KeyFunctions<'a> {
    pub state: &'a mut State,
    /// Whether the card knows BCAST's extension; an MBMS card skips it.
    pub bcast: bool,
    pub levels: &'a [(u8, u8)],
    pub parental_pin: ParentalPin,
    /// There is no room for another key.
    pub full: bool,
}

fn status_of(error: bcast_mikey::Error) -> StatusWord {
    if error == bcast_mikey::Error::Mac { StatusWord::WRONG_MAC } else { StatusWord::WRONG_DATA }
}

impl KeyFunctions<'_> {
    pub fn install_smk(&mut self, new: SubscriberKey) -> Result<(), StatusWord> {
        let smks = &mut self.state.smks;
        if files::smk_name(&new.issuer, &new.btid).len() > MAX_SMK_NAME {
            return Err(StatusWord::NO_ROOM_FOR_SMK);
        }
        // A key derived again keeps its counter, or every old LTKM could be replayed.
        if let Some(same) = smks.iter_mut().find(|smk| smk.key == new.key) {
            same.btid = new.btid;
            return Ok(());
        }
        let of_issuer = |smk: &SubscriberKey| smk.issuer.eq_ignore_ascii_case(&new.issuer);
        let crowded = smks.iter().filter(|smk| of_issuer(smk)).count() >= SMKS_PER_ISSUER;
        let replaced = smks.iter().position(|smk| smk.is(&new.issuer, &new.btid));
        match replaced.or_else(|| smks.iter().position(of_issuer).filter(|_| crowded)) {
            Some(index) => drop(smks.remove(index)),
            None if self.full || smks.len() >= MAX_SMKS => return Err(StatusWord::NO_ROOM_FOR_SMK),
            None => {}
        }
        smks.push(new);
        Ok(())
    }

    pub fn ltkm(&mut self, message: &[u8]) -> Result<Answer, StatusWord> {
        let ltkm = Ltkm::parse(message).map_err(status_of)?;
        let under =
            self.state.smks.iter().position(|smk| smk.is(&ltkm.issuer, &ltkm.btid)).ok_or(StatusWord::UNKNOWN_KEY)?;
        let smk = &self.state.smks[under];
        let delivered = ltkm.open(&smk.key).map_err(status_of)?;
        if smk.counter.is_some_and(|last| !counter_is_after(ltkm.counter, last)) {
            return Err(StatusWord::NOT_FRESH);
        }
        let data = ltkm.bcast.as_ref().filter(|_| self.bcast);
        let grant = data.and_then(|data| data.grant.as_ref());
        let report_on = data.and_then(|data| data.report_on);
        let plain_interval = delivered.as_ref().map(|sek| matches!(sek.validity, Validity::TekIds { .. }));
        if plain_interval.unwrap_or(false) != data.is_none() {
            return Err(StatusWord::WRONG_DATA);
        }
        if let Some(policy) =
            grant.map(|grant| grant.policy).into_iter().chain(report_on).find(|&it| !rights::is_known(it))
        {
            return Ok(answer::bcast(outcome::POLICY_UNSUPPORTED, &[(tag::UNSUPPORTED_POLICY, &[policy.0])]));
        }

        // Worked on a copy, which replaces the state only if all of it succeeds.
        let mut state = self.state.clone();
        let withdrawn = delivered.as_ref().is_some_and(|sek| sek.validity.bounds().0 > sek.validity.bounds().1);
        if withdrawn || grant.is_some_and(|grant| grant.policy == Policy::DELETE) {
            state.seks.retain(|sek| (sek.domain, sek.id) != (ltkm.domain, ltkm.sek));
        } else {
            if let Some(delivered) = delivered {
                store_sek(&mut state, &ltkm, delivered, self.full)?;
            }
            if let Some(grant) = grant {
                state.grant(ltkm.domain, ltkm.sek, grant)?;
            }
        }
        let report = report_on.map(|policy| state.report(ltkm.domain, ltkm.sek, policy).emit());
        let reply = match ltkm.wants_verification || report.is_some() {
            true => Verification::seal(&ltkm, &smk.key, report.as_deref()).map_err(status_of)?,
            false => Vec::new(),
        };
        state.smks[under].counter = Some(ltkm.counter);
        *self.state = state;
        Ok(if data.is_some() {
            answer::bcast(outcome::SUCCESS, &[(tag::MIKEY, &reply)])
        } else {
            answer::plain(&[&reply])
        })
    }

    pub fn stkm(&mut self, message: &[u8]) -> Result<Answer, StatusWord> {
        let stkm = Stkm::parse(message).map_err(status_of)?;
        let index = self.state.find_sek(stkm.id.domain, stkm.id.sek).ok_or(StatusWord::UNKNOWN_KEY)?;
        let sek = &self.state.seks[index];
        let material = stkm.open(SealingKey::new(&sek.key, &sek.rand)).map_err(status_of)?;
        let (plain, position) = (sek.plain, if sek.plain { stkm.id.tek.into() } else { stkm.timestamp });
        let live = sek.highest.is_none_or(|highest| stkm.timestamp > highest);
        if position <= sek.low || position > sek.high || !(plain || rights::covers(sek, live)) {
            return Err(StatusWord::NOT_FRESH);
        }
        let data = stkm.bcast.as_ref().filter(|_| self.bcast);
        if let Some(refusal) = data.map(|data| self.check_access(data)).transpose()?.flatten() {
            return Ok(refusal);
        }
        // Null encryption: nothing is given, so nothing is charged.
        let Some(material) = material else {
            return Ok(if data.is_some() { answer::bcast(outcome::SUCCESS, &[]) } else { answer::plain(&[]) });
        };
        if plain {
            self.state.seks[index].low = position;
        } else if let Err(status) = self.state.charge(index, live, &stkm) {
            return Ok(answer::bcast(status, &[]));
        }
        if live {
            let sek = &mut self.state.seks[index];
            (sek.highest, sek.live_tek) = (Some(stkm.timestamp), Some(stkm.id.tek));
        }
        let (tek, salt) = (material.key.expose(), material.salt.as_ref().map_or(&[][..], |salt| salt.expose()));
        Ok(if data.is_some() {
            answer::bcast(outcome::SUCCESS, &[(tag::TEK, tek), (tag::SALT, salt)])
        } else {
            answer::plain(&[tek, salt])
        })
    }

    /// The refusal, if the STKM's access criteria are not met. This card has no secure channel and no location.
    fn check_access(&self, data: &StkmData) -> Result<Option<Answer>, StatusWord> {
        let Some(access) = &data.access else { return Ok(None) };
        if access.secure_channel {
            return Err(StatusWord::CONDITIONS_UNMET);
        }
        if access.criteria.iter().any(|criterion| matches!(criterion, Criterion::Location(_))) {
            return Ok(Some(answer::bcast(outcome::BLACKOUT, &[])));
        }
        let status = match self.parental_pin {
            ParentalPin::Verified => return Ok(None),
            ParentalPin::Absent => outcome::NOT_AUTHORISED,
            ParentalPin::Unverified => outcome::PARENTAL_PIN_NEEDED,
            ParentalPin::Blocked => outcome::PARENTAL_PIN_BLOCKED,
        };
        Ok(access.criteria.iter().find_map(|criterion| {
            let Criterion::Parental(rating) = criterion else { return None };
            let &(kind, granted) =
                self.levels.iter().find(|level| level.0 == rating.rating_type && rating.exceeds(level.1))?;
            Some(answer::bcast(status, &[(tag::PARENTAL, &[PARENTAL_PIN, kind, rating.value, granted])]))
        }))
    }

    /// The group's purses go with its keys.
    pub fn delete_group(&mut self, name: &[u8]) -> Result<Answer, StatusWord> {
        let &[a, b, c, high, low] = name else { return Err(StatusWord::WRONG_DATA) };
        let group = (KeyDomain([a, b, c]), u16::from_be_bytes([high, low]));
        let keys = self.state.seks.extract_if(.., |sek| (sek.domain, sek.id.group) == group).count();
        let purses = self.state.group_purses.extract_if(.., |purses| (purses.domain, purses.group) == group).count();
        if keys + purses == 0 { Err(StatusWord::UNKNOWN_KEY) } else { Ok(answer::plain(&[])) }
    }

    pub fn delete_smk(&mut self, name: &[u8]) -> Result<Answer, StatusWord> {
        let text = |tag| tlv::find(tlv::find(name, 0xA0)?, tag).and_then(|bytes| str::from_utf8(bytes).ok());
        let (issuer, btid) = text(0x82).zip(text(0x80)).ok_or(StatusWord::WRONG_DATA)?;
        self.state.smks.extract_if(.., |smk| smk.is(issuer, btid)).last().ok_or(StatusWord::UNKNOWN_KEY)?;
        // Deriving the key again would give it a fresh counter, so the key that it came from goes too.
        if Bootstrap::parse(&self.state.bootstrap).is_none_or(|bootstrap| bootstrap.btid == btid) {
            (self.state.master, self.state.bootstrap) = Default::default();
        }
        Ok(answer::plain(&[]))
    }
}

/// A key that is already held keeps its rights and its history; the latest interval counts for all of them.
fn store_sek(state: &mut State, ltkm: &Ltkm, delivered: bcast_mikey::ServiceKey, full: bool) -> Result<(), StatusWord> {
    let (plain, (low, high)) = (matches!(delivered.validity, Validity::TekIds { .. }), delivered.validity.bounds());
    let (domain, id, key, rand) = (ltkm.domain, ltkm.sek, delivered.key, ltkm.rand.clone());
    let new = ServiceKey { domain, id, key, rand, plain, low, high, highest: None, live_tek: None, rights: Vec::new() };
    let full = full || state.seks.len() >= MAX_SEKS;
    match state.find_sek(domain, id).map(|index| &mut state.seks[index]) {
        Some(held) if held.key == new.key && !held.plain && !plain => {
            // An interval that begins after what was viewed is another programme, to be paid for again.
            for right in &mut held.rights {
                right.viewed_to.take_if(|viewed_to| *viewed_to <= low);
            }
            (held.rand, held.low, held.high) = (new.rand, low, high);
        }
        Some(held) => *held = new,
        None if full => return Err(StatusWord::NO_ROOM_FOR_SEK),
        None => state.seks.push(new),
    }
    Ok(())
}
