//! Testing a card. The laboratory plays the terminal and the network, and compares answers with literal values.

mod answer;
mod case;
mod keys;

use bcast_card::{Card, CardInfo, CardKind, Pin, PinKind, PinRequest, Protocol, Transport, wire::files};
use bcast_mikey::Key;
use bcast_uicc::{Profile, ProfileSmk};

use crate::{
    Case, Check, Error, Outcome, WatchedCard,
    error::Mistake,
    journal::{Journal, Pages},
    message::derive,
};
use answer::Answer;
pub(crate) use case::CardCase;
pub use case::Risk;
use case::{Action, BLANKS, Step};
use keys::Ladder;

/// The most GET RESPONSEs and repeats for one APDU: a byte at a time, with room to spare.
const MAX_FETCHES: usize = 600;

/// The card that the cases are run on in process: it has all that any of them needs.
pub(crate) fn own_profile(seed: u64) -> Result<Profile, Mistake> {
    let key = |name| Key::new(derive(seed, name));
    let mut profile = Profile::new(CardKind::BcastUsim, "001010000000001", key("K"), key("OPc"))?;
    (profile.pin, profile.parental.pin) = (Some(Pin::new("4711")?), Some(Pin::new("2580")?));
    profile.parental.levels.push((9, 3));
    let smk = bcast_mikey::Smk::from_slice(&[derive(seed, "SMK 1"), derive(seed, "SMK 2")].concat()).ok_or("no SMK")?;
    profile.smks.push(ProfileSmk {
        issuer: "bsm.bcast.example".into(),
        btid: "test@bsf.bcast.example".into(),
        key: smk,
    });
    Ok(profile)
}

/// A card under test, for as many cases as are run on it.
pub(crate) struct Bench<T> {
    card: Card<WatchedCard<T>>,
    info: CardInfo,
    journal: Journal,
    profile: Profile,
    accepted: Vec<Risk>,
    seed: u64,
    /// A PIN of the profile was refused, or a wrong one was not made good. No PIN is presented after that.
    pin_trouble: bool,
}

impl<T: Transport> Bench<T> {
    pub fn open(card: T, profile: &Profile, accepted: &[Risk], seed: u64) -> Result<Self, Error> {
        let (journal, pin, may_block) = (Journal::default(), profile.pin.clone(), accepted.contains(&Risk::BlockPin));
        let pins = move |request: PinRequest| {
            let is_last_try = request.tries_left.is_some_and(|tries| tries <= 1);
            pin.clone().filter(|_| request.kind == PinKind::Card && (may_block || !is_last_try))
        };
        let mut card =
            Card::open(WatchedCard { card, journal: journal.clone() }, pins).map_err(|error| match error {
                bcast_card::Error::PinNeeded => Error::NoPin,
                other => other.into(),
            })?;
        let (info, identity) = (card.info()?, card.identity()?);
        if identity.imsi() != profile.identity.imsi() {
            return Err(Error::OtherCard { card: identity.imsi().into(), profile: profile.identity.imsi().into() });
        }
        Ok(Self { card, info, journal, profile: profile.clone(), accepted: accepted.into(), seed, pin_trouble: false })
    }

    pub fn describe(&self) -> String {
        format!("{}, ICCID {}", self.info.kind, self.info.iccid)
    }

    /// Runs a case. The pages begin with the card's discovery, if this is its first.
    pub fn run(&mut self, case: &Case, script: &CardCase) -> (Outcome, Pages) {
        if let Some(why) = self.obstacle(script) {
            return (Outcome::skipped(case, why), Pages::default());
        }
        let (mut checks, mut ladder) = (Vec::new(), Ladder::default());
        for (number, step) in (1..).zip(&script.steps) {
            let first = self.journal.pages().exchanges.len();
            let mut check =
                self.take(step, &mut ladder).unwrap_or_else(|error| Check::new(step.expectation(), error, false));
            check.expected = format!("{number}. {}: {}", step.action.describe(), check.expected);
            let passed = check.passed;
            checks.push(check);
            if !passed {
                let exchanges = &mut self.journal.pages().exchanges;
                exchanges.iter_mut().skip(first).rev().take(1).for_each(|last| last.blamed = true);
                self.pin_trouble |= script.risks().contains(&Risk::BlockPin);
                break;
            }
        }
        let mut pages = self.journal.take();
        self.withdraw(&mut ladder);
        self.journal.take();
        (Outcome::judged(case, checks, std::mem::take(&mut pages.exchanges), ""), pages)
    }

    /// Why the case must not or cannot run on this card.
    fn obstacle(&mut self, script: &CardCase) -> Option<String> {
        let mut risks = script.risks();
        let uses_keys = script.steps.iter().any(|step| matches!(step.action, Action::Ltkm(_) | Action::Stkm(_)));
        if uses_keys && self.profile.smks.is_empty() && !risks.contains(&Risk::DeleteKeys) && self.has_other_bootstrap()
        {
            risks.push(Risk::DeleteKeys);
        }
        let flags: Vec<_> = risks.iter().filter(|risk| !self.accepted.contains(risk)).map(|risk| risk.flag()).collect();
        if !flags.is_empty() {
            return Some(format!("it runs only with {}", flags.join(" and ")));
        }
        if self.pin_trouble && risks.contains(&Risk::BlockPin) {
            return Some("an earlier case with PINs failed, and this one might block a PIN".into());
        }
        script.steps.iter().find_map(|step| self.lacks(&step.action)).map(Into::into)
    }

    fn lacks(&mut self, action: &Action) -> Option<&'static str> {
        let kind = self.profile.kind;
        match action {
            Action::Apdu(text) if self.fill(text).is_none() => Some("the profile lacks a PIN that it needs"),
            Action::Apdu(text) if self.fill(text)?.get(1) != Some(&0x89) => None,
            _ if kind == CardKind::Usim => Some("the profile's card has neither GBA_U nor key functions"),
            Action::Ltkm(ltkm) if ltkm.grant.is_some() && !kind.is_bcast() => {
                Some("the profile's card has no BCAST functions")
            }
            Action::Stkm(stkm) if stkm.above_level.is_some() => {
                if self.level().is_none() || self.profile.parental.pin.is_none() {
                    return Some("the profile has no parental PIN, or no level of a type where higher is stricter");
                }
                None
            }
            _ => None,
        }
    }

    /// A rating type in which a higher value is stricter, and the level granted in it.
    fn level(&self) -> Option<(u8, u8)> {
        self.profile.parental.levels.iter().copied().find(|level| matches!(level, (0 | 3 | 7 | 9 | 10, ..=254)))
    }

    fn fill(&self, text: &str) -> Option<Vec<u8>> {
        let pins =
            [&self.profile.pin, &self.profile.parental.pin].map(|pin| pin.as_ref().map(|pin| pin.expose().to_vec()));
        case::apdu(text, |blank| match BLANKS[blank] {
            "{wrong-pin}" => {
                (b'0'..=b'2').map(|digit| vec![digit; 8]).find(|wrong| pins.iter().flatten().all(|pin| pin != wrong))
            }
            "{application}" if self.profile.kind == CardKind::Bsim => Some(files::BSIM_AID.into()),
            "{application}" => Some(files::USIM_AID.into()),
            _ => pins.get(blank)?.clone(),
        })
    }

    fn take(&mut self, step: &Step, ladder: &mut Ladder) -> Result<Check, Mistake> {
        match &step.action {
            Action::Apdu(text) => Ok(step.judge(&self.transmit(self.fill(text).unwrap_or_default())?, None)),
            Action::Ltkm(ltkm) => self.send_ltkm(step, ltkm, ladder),
            Action::Stkm(stkm) => self.send_stkm(step, stkm, ladder),
            Action::Bootstrap(challenge) => self.bootstrap(*challenge, ladder),
            Action::DeleteGroup => Ok(step.judge(&self.delete_group(ladder)?, None)),
            Action::DeleteSmk => Ok(step.judge(&self.delete_smk(ladder)?, None)),
        }
    }

    /// One APDU as it is written, with the exchanges that T=0 adds (ISO 7816-3, 12.2).
    fn transmit(&mut self, mut command: Vec<u8>) -> Result<Answer, Mistake> {
        let card = self.card.transport_mut();
        if command.len() == 4 && card.protocol() == Protocol::T0 {
            command.push(0);
        }
        let (mut data, mut buffer) = (Vec::new(), [0; bcast_card::MAX_RESPONSE]);
        for _ in 0..MAX_FETCHES {
            let length = card.transmit(&command, &mut buffer)?;
            let split = buffer.get(..length).and_then(<[u8]>::split_last_chunk);
            let (part, &status) = split.ok_or("the answer has no status word")?;
            data.extend(part);
            match status {
                [0x61, length] => command = vec![0x00, 0xC0, 0x00, 0x00, length],
                [0x6C, length] if command.len() == 5 => command[4] = length,
                [0x91, _] => return Ok(Answer { data, status: [0x90, 0x00] }),
                _ => return Ok(Answer { data, status }),
            }
        }
        Err("the answer does not end".into())
    }
}

impl CardCase {
    /// What a card must do, in the words of the checks.
    pub(crate) fn expectations(&self) -> Vec<String> {
        self.steps.iter().map(|step| format!("{}: {}", step.action.describe(), step.expectation())).collect()
    }
}
