//! Policies, purses and counters: who pays for a TEK.

use bcast_card::wire::{StatusWord, outcome};
use bcast_mikey::{Credit, KeyDomain, Policy, PolicyGrant, SekId, Stkm};

use crate::{
    Balances,
    state::{GroupPurses, Right, ServiceKey, State},
};

/// In the order in which the card tries them.
const LIVE: [Policy; 5] = [
    Policy::LIVE_SUBSCRIPTION,
    Policy::LIVE_PAY_PER_VIEW,
    Policy::LIVE_TEK_COUNTER,
    Policy::LIVE_PURSE,
    Policy::LIVE_USER_PURSE,
];
const PLAYBACK: [Policy; 6] = [
    Policy::PLAYBACK_SUBSCRIPTION,
    Policy::PLAYBACK_PAY_PER_VIEW,
    Policy::PLAYBACK_COUNTER,
    Policy::PLAYBACK_TEK_COUNTER,
    Policy::PLAYBACK_PURSE,
    Policy::PLAYBACK_USER_PURSE,
];
const MAX_GROUP_PURSES: usize = 250;

pub(super) fn is_known(policy: Policy) -> bool {
    policy == Policy::DELETE || LIVE.contains(&policy) || PLAYBACK.contains(&policy)
}

/// The places in `sek.rights` of the policies for this case, in the order to try them.
fn candidates(sek: &ServiceKey, live: bool) -> impl Iterator<Item = usize> {
    let order: &[Policy] = if live { &LIVE } else { &PLAYBACK };
    order.iter().filter_map(|policy| sek.rights.iter().position(|right| right.policy == policy.0))
}

pub(super) fn covers(sek: &ServiceKey, live: bool) -> bool {
    candidates(sek, live).next().is_some()
}

fn credit(balance: &mut u32, credit: Credit) {
    *balance = match credit {
        Credit::Set(amount) => amount,
        Credit::Add(amount) => balance.saturating_add(amount),
    };
}

fn spend(balance: Option<&mut u32>, amount: u32, refusal: u8) -> Result<(), u8> {
    let mut nothing = 0;
    let balance = balance.unwrap_or(&mut nothing);
    *balance = balance.checked_sub(amount).ok_or(refusal)?;
    Ok(())
}

/// A consumption report: the data of the reporting extension in a verification message. Its layout is our own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The policy reported on.
    pub policy: Policy,
    /// Its TEKs or playbacks left.
    pub count: u32,
    /// The tokens in its purse.
    pub purse: u32,
}

impl Report {
    /// Reads the policy's byte and the two 4-byte figures.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (&policy, figures) = bytes.split_first()?;
        let (&[count, purse], []) = figures.as_chunks() else { return None };
        Some(Self { policy: Policy(policy), count: u32::from_be_bytes(count), purse: u32::from_be_bytes(purse) })
    }

    pub(super) fn emit(self) -> Vec<u8> {
        [&[self.policy.0][..], &self.count.to_be_bytes(), &self.purse.to_be_bytes()].concat()
    }
}

impl State {
    pub(super) fn find_sek(&self, domain: KeyDomain, id: SekId) -> Option<usize> {
        self.seks.iter().position(|sek| (sek.domain, sek.id) == (domain, id))
    }

    /// The purse that a policy draws on, if it has ever been filled, and the status for its being too low.
    fn purse(&mut self, domain: KeyDomain, group: u16, policy: Policy) -> (Option<&mut u32>, u8) {
        let purses = self.group_purses.iter_mut().find(|purses| (purses.domain, purses.group) == (domain, group));
        match policy {
            Policy::LIVE_PURSE => (purses.map(|purses| &mut purses.live), outcome::LIVE_PURSE_LOW),
            Policy::PLAYBACK_PURSE => (purses.map(|purses| &mut purses.playback), outcome::PLAYBACK_PURSE_LOW),
            _ => (Some(&mut self.user_purse), outcome::USER_PURSE_LOW),
        }
    }

    /// An LTKM for a key that is not held can still fill a purse.
    pub(super) fn grant(&mut self, domain: KeyDomain, id: SekId, grant: &PolicyGrant) -> Result<(), StatusWord> {
        if let Some(tokens) = grant.purse {
            if self.purse(domain, id.group, grant.policy).0.is_none() && self.group_purses.len() < MAX_GROUP_PURSES {
                self.group_purses.push(GroupPurses { domain, group: id.group, live: 0, playback: 0 });
            }
            credit(self.purse(domain, id.group, grant.policy).0.ok_or(StatusWord::NO_ROOM_FOR_SEK)?, tokens);
        }
        let Some(index) = self.find_sek(domain, id) else {
            return grant.purse.map(drop).ok_or(StatusWord::WRONG_DATA);
        };
        let rights = &mut self.seks[index].rights;
        let mut right = rights.extract_if(.., |right| right.policy == grant.policy.0).last().unwrap_or_default();
        credit(&mut right.count, grant.count);
        rights.push(Right { policy: grant.policy.0, cost: grant.cost, keep_credit: grant.keep_credit, ..right });
        Ok(())
    }

    /// Pays for a TEK by the first policy that can. If none can, the refusal is that of the first.
    pub(super) fn charge(&mut self, sek: usize, live: bool, stkm: &Stkm) -> Result<(), u8> {
        // A broadcaster repeats the current TEK under new timestamps; it is paid for once.
        if live && self.seks[sek].live_tek == Some(stkm.id.tek) {
            return Ok(());
        }
        let mut refusal = None;
        for right in candidates(&self.seks[sek], live).collect::<Vec<_>>() {
            match self.pay(sek, right, stkm.timestamp) {
                Ok(()) => return Ok(()),
                Err(status) => refusal = refusal.or(Some(status)),
            }
        }
        Err(refusal.unwrap_or(outcome::NOT_AUTHORISED))
    }

    fn pay(&mut self, sek: usize, index: usize, timestamp: u32) -> Result<(), u8> {
        let ServiceKey { domain, id, ref mut rights, .. } = self.seks[sek];
        let right = &mut rights[index];
        let (policy, cost) = (Policy(right.policy), right.cost.into());
        let per_view =
            matches!(policy, Policy::LIVE_PAY_PER_VIEW | Policy::PLAYBACK_PAY_PER_VIEW | Policy::PLAYBACK_COUNTER);
        match policy {
            Policy::LIVE_SUBSCRIPTION | Policy::PLAYBACK_SUBSCRIPTION => {}
            // A view lasts while it moves forward; going back begins another.
            _ if per_view && right.viewed_to.is_some_and(|viewed_to| timestamp > viewed_to) => {}
            Policy::PLAYBACK_COUNTER => spend(Some(&mut right.count), 1, outcome::NO_PLAYBACKS)?,
            Policy::LIVE_TEK_COUNTER if right.count == 0 => spend(self.kept_credit(domain, id), 1, outcome::NO_TEKS)?,
            Policy::LIVE_TEK_COUNTER | Policy::PLAYBACK_TEK_COUNTER => {
                spend(Some(&mut right.count), 1, outcome::NO_TEKS)?
            }
            _ => {
                let (purse, too_low) = self.purse(domain, id.group, policy);
                spend(purse, cost, too_low)?;
            }
        }
        if per_view {
            self.seks[sek].rights[index].viewed_to = Some(timestamp);
        }
        Ok(())
    }

    /// TEKs left over under an earlier key of the group that lets them be kept.
    fn kept_credit(&mut self, domain: KeyDomain, id: SekId) -> Option<&mut u32> {
        let earlier =
            self.seks.iter_mut().filter(|sek| (sek.domain, sek.id.group) == (domain, id.group) && sek.id < id);
        let mut rights = earlier.flat_map(|sek| &mut sek.rights);
        rights.find(|right| right.keep_credit && right.count > 0).map(|right| &mut right.count)
    }

    pub(super) fn report(&mut self, domain: KeyDomain, id: SekId, policy: Policy) -> Report {
        let count = self.balances(domain, id).counters.iter().find(|it| it.0 == policy).map_or(0, |it| it.1);
        Report { policy, count, purse: self.purse(domain, id.group, policy).0.map_or(0, |purse| *purse) }
    }

    pub(crate) fn balances(&self, domain: KeyDomain, id: SekId) -> Balances {
        let purses = self.group_purses.iter().find(|purses| (purses.domain, purses.group) == (domain, id.group));
        let (live, playback) = purses.map_or((0, 0), |purses| (purses.live, purses.playback));
        let rights = self.find_sek(domain, id).into_iter().flat_map(|index| &self.seks[index].rights);
        let mut counters: Vec<_> = rights.map(|right| (Policy(right.policy), right.count)).collect();
        counters.sort();
        Balances { user: self.user_purse, live, playback, counters }
    }
}
