//! Key messages, the keys that they are sealed under, and a way past the MAC for mutated messages.

use bcast_mikey::*;
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;

/// The key issuer.
pub const ISSUER: &str = "bsm.example";
/// The name of [`SMK`].
pub const BTID: &str = "a@bsf.example";
/// The subscriber's key.
pub const SMK: Smk = Smk::new([0x11; 32]);
/// The service key.
pub const SEK: Key = Key::new([0x22; 16]);
/// The RAND of the LTKM that brings [`SEK`].
pub const RAND: [u8; 16] = [0x33; 16];

fn hmac(key: &[u8], parts: &[&[u8]]) -> [u8; 20] {
    let mut mac = Hmac::<Sha1>::new_from_slice(key).unwrap();
    parts.iter().for_each(|part| mac.update(part));
    mac.finalize().into_bytes().into()
}

/// `message` with its last twenty bytes replaced by its true MAC (RFC 3830, 4.1.4), for a key of up to 32 bytes.
///
/// The key data is in counter mode, so a mutation of it reaches the parser behind the MAC bit for bit.
pub fn with_true_mac(message: &[u8], key: &[u8], rand: &[u8]) -> Option<Vec<u8>> {
    let (covered, _) = message.split_last_chunk::<20>()?;
    let label = [&[0x2D, 0x22, 0xAC, 0x75, 0xFF], covered.get(4..8)?, rand].concat();
    let mac_key = hmac(key, &[&hmac(key, &[&label]), &label]);
    Some([covered, &hmac(&mac_key, &[covered])].concat())
}

/// The name of the first TEK.
pub const TEK_ID: StkmKid = StkmKid::from_bytes([0x00, 0xF1, 0x10, 0, 1, 0, 1, 0, 1]);

fn ltkm(rights: Option<LtkmData>) -> Ltkm {
    let mut ltkm = Ltkm::new(TEK_ID.domain, TEK_ID.sek, 1, &RAND, ISSUER, BTID);
    (ltkm.wants_verification, ltkm.bcast) = (true, rights);
    ltkm
}

/// A plain MBMS message, then one for each policy.
pub fn ltkms() -> Vec<Vec<u8>> {
    let rights = (0..=0x0D).map(|policy| {
        let mut grant = PolicyGrant::new(Policy(policy));
        (grant.cost, grant.count) = (2, Credit::Add(3));
        grant.purse = grant.policy.has_cost().then_some(Credit::Set(5));
        Some(LtkmData::granting(grant))
    });
    let seal = |rights: Option<LtkmData>| {
        let validity = match rights {
            Some(_) => Validity::Timestamps { low: 0, high: 1000 },
            None => Validity::TekIds { low: 0, high: 1000 },
        };
        ltkm(rights).seal(&SMK, Some(&ServiceKey::new(SEK, validity))).unwrap()
    };
    [None].into_iter().chain(rights).map(seal).collect()
}

/// A plain MBMS message, a BCAST one, and one with a rating and a salt; their TEK IDs and timestamps rise from 1.
pub fn stkms() -> Vec<Vec<u8>> {
    let mut rated = StkmData::new(TrafficProtocol::Srtp);
    rated.access.get_or_insert_default().criteria.push(Criterion::Parental(ParentalRating::new(9, 4)));
    let seal = |(tek, rules): (u16, Option<StkmData>)| {
        let (mut stkm, mut key) =
            (Stkm::new(StkmKid { tek, ..TEK_ID }, tek.into()), KeyMaterial::new(crate::media::KEY));
        (stkm.bcast, key.salt) = (rules, (tek == 3).then(|| vec![5; 14].into()));
        stkm.seal(SealingKey::new(&SEK, &RAND), Some(&key)).unwrap()
    };
    (1..).zip([None, Some(StkmData::new(TrafficProtocol::CencCtr)), Some(rated)]).map(seal).collect()
}

/// Every kind of message.
pub fn messages() -> Vec<Vec<u8>> {
    let answers = [None, Some(&b"report"[..])].map(|report| Verification::seal(&ltkm(None), &SMK, report).unwrap());
    [ltkms(), stkms(), answers.into()].concat()
}
