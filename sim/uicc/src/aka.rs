//! Both ends of AKA (TS 33.102, 6.3) with Milenage (TS 35.206), and the changes that GBA_U makes (TS 33.220, 5.3.2).

use bcast_card::gba::MasterKey;
use bcast_mikey::{Key, Secret};
use milenage::Milenage;
use sha1::{Digest, Sha1};
use subtle::ConstantTimeEq;

/// The highest sequence number.
pub const MAX_SQN: u64 = (1 << 48) - 1;

/// `Milenage` keeps K, OPc, CK and IK, and does not wipe them.
struct Wiped(Milenage);

impl Drop for Wiped {
    fn drop(&mut self) {
        // The outputs are options, which `None` would not overwrite; so compute them again, from zeros.
        self.0 = Milenage::new_with_opc([0; 16], [0; 16]);
        self.0.f2345(&[0; 16]);
        std::hint::black_box(&mut self.0);
    }
}

/// A subscriber's secrets.
#[derive(Clone, Debug)]
pub struct Subscriber {
    k: Key,
    opc: Key,
}

/// Whether a challenge is for GBA_U, whose MAC and RES differ so that CK and IK cannot be got out of the card.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variant {
    /// Plain AKA.
    Plain,
    /// GBA_U.
    GbaU,
}

/// A challenge with what follows from it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Vector {
    /// The sequence number.
    pub sqn: u64,
    /// AUTN.
    pub autn: [u8; 16],
    /// RES.
    pub res: Secret<8>,
    /// CK and IK, and the RAND.
    pub master: MasterKey,
}

fn xor<const N: usize>(a: [u8; N], b: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| a[index] ^ b[index])
}

fn sqn_bytes(sqn: u64) -> [u8; 6] {
    xor([0; 6], &sqn.to_be_bytes()[2..])
}

fn sqn_value(bytes: [u8; 6]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

impl Subscriber {
    /// From K and OPc.
    pub fn new(k: Key, opc: Key) -> Self {
        Self { k, opc }
    }

    fn milenage(&self) -> Wiped {
        Wiped(Milenage::new_with_opc(*self.k.expose(), *self.opc.expose()))
    }

    /// The network's side: makes a challenge.
    pub fn vector(&self, rand: &[u8; 16], sqn: u64, amf: [u8; 2], variant: Variant) -> Vector {
        let milenage = &mut self.milenage().0;
        let (mut res, ck, ik, ak) = milenage.f2345(rand);
        let mut mac = milenage.f1(rand, &sqn_bytes(sqn), &amf);
        if variant == Variant::GbaU {
            // SHA-1 is unconfirmed: later releases of TS 33.220 use SHA-256.
            mac = xor(mac, &Sha1::digest(ik));
            res[7] ^= 1;
        }
        let autn = xor([0; 16], &[&xor(sqn_bytes(sqn), &ak)[..], &amf, &mac].concat());
        Vector { sqn, autn, res: Secret::new(res), master: MasterKey::new(&ck, &ik, *rand) }
    }

    /// The card's side: the challenge's vector, if its MAC is right. Freshness is the caller's to judge.
    pub fn verify(&self, rand: &[u8; 16], autn: &[u8; 16], variant: Variant) -> Option<Vector> {
        let sqn = sqn_value(xor(self.milenage().0.f2345(rand).3, autn));
        let vector = self.vector(rand, sqn, [autn[6], autn[7]], variant);
        bool::from(vector.autn.ct_eq(autn)).then_some(vector)
    }

    /// The card's side: the AUTS that tells the network the card's sequence number.
    pub fn auts(&self, rand: &[u8; 16], sqn: u64) -> [u8; 14] {
        let milenage = &mut self.milenage().0;
        let concealed = xor(sqn_bytes(sqn), &milenage.f5star(rand));
        xor([0; 14], &[&concealed[..], &milenage.f1star(rand, &sqn_bytes(sqn), &[0; 2])].concat())
    }

    /// The network's side: the card's sequence number, if the AUTS is the card's.
    pub fn resynchronise(&self, rand: &[u8; 16], auts: &[u8; 14]) -> Option<u64> {
        let sqn = sqn_value(xor(self.milenage().0.f5star(rand), auts));
        bool::from(self.auts(rand, sqn).ct_eq(auts)).then_some(sqn)
    }
}
