//! A card, and an issuer's messages for it.

use bcast_card::{Card, CardKind, Error, FixedPins, MAX_RESPONSE, Pin, Transport};
use bcast_mikey::{
    AccessCriteria, Credit, Criterion, Key, KeyDomain, KeyMaterial, Ltkm, LtkmData, ParentalRating, Policy,
    PolicyGrant, SealingKey, SekId, ServiceKey, Smk, Stkm, StkmData, StkmKid, TrafficProtocol, Validity,
};
use bcast_text::{Hex, hex};
use bcast_uicc::{Balances, Profile, ProfileSmk, SharedUicc, Uicc};

pub const DOMAIN: KeyDomain = KeyDomain([0x00, 0xF1, 0x10]);
pub const SEK_ID: SekId = SekId { group: 1, number: 1 };
pub const ISSUER: &str = "bsm.bcast.example";
pub const BTID: &str = "AAAA@bsf.bcast.example";
pub const SMK: Smk = Smk::new([0x51; 32]);
pub const SEK: Key = Key::new([0x5E; 16]);
pub const RAND: [u8; 16] = [0x7A; 16];
pub const VALID: Validity = Validity::Timestamps { low: 0, high: 1000 };
pub const KINDS: [CardKind; 4] = [CardKind::BcastUsim, CardKind::Bsim, CardKind::MbmsUsim, CardKind::Usim];

/// K and OPc are those of TS 35.208's first set.
pub fn profile(kind: CardKind) -> Profile {
    let [k, opc] =
        ["465b5ce8b199b49faa5f0a2ee238a6bc", "cd63cb71954a9f4e48a5994e37a02baf"].map(|key| key.parse().unwrap());
    let mut profile = Profile::new(kind, "001010123456789", k, opc).unwrap();
    profile.smks.push(ProfileSmk { issuer: ISSUER.into(), btid: BTID.into(), key: SMK });
    profile
}

/// PIN 4711, parental PIN 2580, PUK 12345678; FSK up to 3, and a system that runs the other way down to 3.
pub fn locked_profile() -> Profile {
    let mut profile = profile(CardKind::BcastUsim);
    (profile.pin, profile.parental.pin, profile.puk) = (pin("4711"), pin("2580"), pin("12345678"));
    profile.parental.levels = vec![(9, 3), (2, 3)];
    profile
}

pub fn pin(digits: &str) -> Option<Pin> {
    Pin::new(digits).ok()
}

pub fn pins(card: &str, parental: &str) -> FixedPins {
    FixedPins { card: pin(card), parental: pin(parental) }
}

pub fn grant(policy: u8, cost: u16, count: u32, purse: Option<u32>) -> PolicyGrant {
    let mut grant = PolicyGrant::new(Policy(policy));
    (grant.cost, grant.count, grant.purse) = (cost, Credit::Set(count), purse.map(Credit::Set));
    grant
}

pub fn free(policy: u8) -> PolicyGrant {
    grant(policy, 0, 0, None)
}

pub fn ltkm(counter: u32, grant: Option<PolicyGrant>) -> Ltkm {
    let mut ltkm = Ltkm::new(DOMAIN, SEK_ID, counter, &RAND, ISSUER, BTID);
    ltkm.bcast = grant.map(LtkmData::granting);
    ltkm
}

pub fn seal_ltkm(ltkm: &Ltkm, validity: Validity) -> Vec<u8> {
    ltkm.seal(&SMK, Some(&ServiceKey::new(SEK, validity))).unwrap()
}

pub fn tek(number: u16) -> Key {
    Key::new(std::array::from_fn(|index| 0xC0 + index as u8 + number as u8 % 32))
}

/// Its timestamp is its TEK ID.
pub fn stkm(number: u16) -> Stkm {
    let mut stkm = Stkm::new(StkmKid { domain: DOMAIN, sek: SEK_ID, tek: number }, number.into());
    stkm.bcast = Some(StkmData::new(TrafficProtocol::CencCtr));
    stkm
}

pub fn with_criteria(number: u16, secure_channel: bool, criteria: Vec<Criterion>) -> Stkm {
    let (mut stkm, mut access) = (stkm(number), AccessCriteria::default());
    (access.secure_channel, access.criteria) = (secure_channel, criteria);
    stkm.bcast.as_mut().unwrap().access = Some(access);
    stkm
}

pub fn rated(number: u16, rating_type: u8, value: u8) -> Stkm {
    with_criteria(number, false, vec![Criterion::Parental(ParentalRating::new(rating_type, value))])
}

/// One that needs several blocks.
pub fn padded(number: u16) -> Stkm {
    with_criteria(number, false, vec![Criterion::Unknown { tag: 9, value: vec![0; 250] }; 2])
}

pub fn seal(stkm: &Stkm) -> Vec<u8> {
    stkm.seal(SealingKey::new(&SEK, &RAND), Some(&KeyMaterial::new(tek(stkm.id.tek)))).unwrap()
}

/// A client with a card that the test can reach too.
pub struct Bench {
    pub card: Card<SharedUicc>,
    pub uicc: SharedUicc,
    counter: u32,
}

impl Bench {
    pub fn with(uicc: Uicc, pins: FixedPins) -> Self {
        let uicc = SharedUicc::new(uicc);
        Self { card: Card::new(uicc.clone(), pins), uicc, counter: 0 }
    }

    pub fn holding(grants: impl IntoIterator<Item = PolicyGrant>) -> Self {
        Self::with(Uicc::new(&profile(CardKind::BcastUsim)), FixedPins::default()).granted(grants)
    }

    pub fn granted(mut self, grants: impl IntoIterator<Item = PolicyGrant>) -> Self {
        grants.into_iter().for_each(|grant| self.give(grant, VALID).unwrap());
        self
    }

    pub fn give(&mut self, grant: PolicyGrant, validity: Validity) -> Result<(), Error> {
        self.counter += 1;
        self.card.send_ltkm(&seal_ltkm(&ltkm(self.counter, Some(grant)), validity)).map(drop)
    }

    /// Sends an STKM, and checks that any key that comes is the right one.
    pub fn send(&mut self, stkm: &Stkm) -> Result<(), Error> {
        self.card.send_stkm(&seal(stkm)).map(|material| assert_eq!(material.key, tek(stkm.id.tek)))
    }

    pub fn watch(&mut self, numbers: impl IntoIterator<Item = u16>) -> Result<(), Error> {
        numbers.into_iter().try_for_each(|number| self.send(&stkm(number)))
    }

    pub fn balances(&self) -> Balances {
        self.uicc.lock().balances(DOMAIN, SEK_ID)
    }
}

pub fn exchange(card: &mut impl Transport, command: &str) -> String {
    let mut response = [0; MAX_RESPONSE];
    let length = card.transmit(&hex(command).unwrap(), &mut response).unwrap();
    Hex(&response[..length]).to_string()
}

/// Each line is a command, `>`, and the answer, in which `..` stands for any bytes.
#[track_caller]
pub fn converse(card: &mut impl Transport, script: &str) {
    for line in script.lines().filter(|line| !line.trim().is_empty()) {
        let (command, expected) = line.split_once('>').unwrap();
        let (answer, expected) = (exchange(card, command), expected.replace(' ', "").to_lowercase());
        let matches = expected
            .split_once("..")
            .map_or(answer == expected, |(start, end)| answer.starts_with(start) && answer.ends_with(end));
        assert!(matches, "{line}\n     got {answer}");
    }
}

pub const SELECT_USIM: &str = "00A4040C 07 A0000000871002 > 9000";
