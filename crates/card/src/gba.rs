//! The names and keys of the Generic Bootstrapping Architecture (3GPP TS 33.220), which both ends derive alike.

use alloc::{format, string::String, vec::Vec};

use bcast_mikey::{KeyDomain, Secret, SecretBytes};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::wire::tlv;

/// The Ua security protocol identifier of MBMS (TS 33.220, annex H).
const MBMS_PROTOCOL: [u8; 5] = [0x01, 0x00, 0x00, 0x00, 0x01];

/// The subscriber.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    imsi: String,
    mnc_length: usize,
}

impl Identity {
    /// From an IMSI of 6 to 15 digits and the length of its MNC, 2 or 3.
    pub fn new(imsi: &str, mnc_length: u8) -> Option<Self> {
        let digits = (6..=15).contains(&imsi.len()) && imsi.bytes().all(|byte| byte.is_ascii_digit());
        (digits && matches!(mnc_length, 2 | 3)).then(|| Self { imsi: imsi.into(), mnc_length: mnc_length.into() })
    }

    /// The IMSI.
    pub fn imsi(&self) -> &str {
        &self.imsi
    }

    /// The number of digits in the MNC.
    pub fn mnc_length(&self) -> u8 {
        self.mnc_length as u8
    }

    /// The private identity derived from the IMSI (TS 23.003, 13.3).
    pub fn impi(&self) -> String {
        format!("{}@ims.{}.3gppnetwork.org", self.imsi, self.network())
    }

    /// The name of the home network's BSF (TS 23.003, 16.2).
    pub fn bsf_host(&self) -> String {
        format!("bsf.{}.pub.3gppnetwork.org", self.network())
    }

    /// The home network's key domain: its MCC and MNC as TS 24.008 codes them.
    pub fn key_domain(&self) -> KeyDomain {
        let digit = |index: usize| if index < 3 + self.mnc_length { self.imsi.as_bytes()[index] - b'0' } else { 0xF };
        KeyDomain([digit(1) << 4 | digit(0), digit(5) << 4 | digit(2), digit(4) << 4 | digit(3)])
    }

    fn network(&self) -> String {
        format!("mnc{:0>3}.mcc{}", &self.imsi[3..3 + self.mnc_length], &self.imsi[..3])
    }
}

/// The card's answer to a challenge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ChallengeAnswer {
    /// RES: the challenge is good.
    Response(SecretBytes),
    /// AUTS: the challenge's sequence number is out of step.
    Resynchronise([u8; 14]),
}

/// The record of a bootstrapping, as EF_GBABP holds it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bootstrap {
    /// The challenge's RAND.
    pub rand: [u8; 16],
    /// The name that the BSF gave the key.
    pub btid: String,
    /// When the key expires, as the BSF wrote it: an XML `dateTime`.
    pub lifetime: String,
}

impl Bootstrap {
    /// Reads the file; a blank one gives `None`.
    pub fn parse(file: &[u8]) -> Option<Self> {
        let (rand, rest) = tlv::split_lv(file)?;
        let (btid, rest) = tlv::split_lv(rest)?;
        let text = |bytes| str::from_utf8(bytes).ok().filter(|text| !text.is_empty()).map(String::from);
        Some(Self { rand: rand.try_into().ok()?, btid: text(btid)?, lifetime: text(tlv::split_lv(rest)?.0)? })
    }

    /// Writes the file, without padding.
    pub fn emit(&self) -> Vec<u8> {
        let mut file = Vec::new();
        for value in [&self.rand, self.btid.as_bytes(), self.lifetime.as_bytes()] {
            tlv::push_lv(&mut file, value);
        }
        file
    }
}

/// The key derivation function of TS 33.220, annex B.2. Each parameter is shorter than 65,536 bytes.
pub fn kdf(key: &Secret<32>, function_code: u8, parameters: &[&[u8]]) -> Secret<32> {
    let mut block = zeroize::Zeroizing::new([0; 64]);
    block[..32].copy_from_slice(key.expose());
    let mut mac = Hmac::<Sha256>::new((&*block).into());
    mac.update(&[function_code]);
    for parameter in parameters {
        mac.update(parameter);
        mac.update(&(parameter.len() as u16).to_be_bytes());
    }
    Secret::new(mac.finalize().into_bytes().into())
}

/// The NAF_Id of an MBMS key issuer.
pub fn naf_id(issuer: &str) -> Vec<u8> {
    [issuer.as_bytes(), &MBMS_PROTOCOL].concat()
}

/// The key that a bootstrapping leaves at both ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MasterKey {
    /// Ks: CK, then IK.
    pub ks: Secret<32>,
    /// The challenge's RAND.
    pub rand: [u8; 16],
}

impl MasterKey {
    /// From the results of AKA.
    pub fn new(ck: &[u8; 16], ik: &[u8; 16], rand: [u8; 16]) -> Self {
        Self { ks: Secret::new(core::array::from_fn(|i| if i < 16 { ck[i] } else { ik[i - 16] })), rand }
    }

    /// Ks_NAF, which GBA_U calls Ks_ext_NAF: the NAF key that the terminal may have.
    pub fn external(&self, impi: &[u8], naf_id: &[u8]) -> Secret<32> {
        kdf(&self.ks, 0x01, &[b"gba-me", &self.rand, impi, naf_id])
    }

    /// Ks_int_NAF: the NAF key that stays in the card.
    pub fn internal(&self, impi: &[u8], naf_id: &[u8]) -> Secret<32> {
        kdf(&self.ks, 0x01, &[b"gba-u", &self.rand, impi, naf_id])
    }
}

/// The key that signs requests when the terminal holds the SMK, which is then Ks_NAF. Unconfirmed.
pub fn terminal_request_key(smk: &Secret<32>) -> Secret<32> {
    kdf(smk, 0x01, &[b"mbms-mrk"])
}

#[cfg(test)]
mod tests {
    use super::*;
    use bcast_text::{hex, hex_array};

    /// RFC 5448, appendix C, cases 1 and 2.
    #[test]
    fn the_kdf_matches_rfc_5448() {
        let key = "5349fbe098649f948f5d2e973a81c00f9744871ad32bf9bbd1dd5ce54e3e2e5a".parse().unwrap();
        for (name, expected) in [
            (b"WLAN", "0093962d0dd84aa5684b045c9edffa04ccfc230ca74fcc96c0a5d61164f5a76c"),
            (b"HRPD", "3820f0277fa5f77732b1fb1d90c1a0dadb94a0ab557ef6c9ab48619ca05b9a9f"),
        ] {
            assert_eq!(kdf(&key, 0x20, &[name, &hex("bb52e91c747a").unwrap()]), expected.parse().unwrap());
        }
    }

    /// Computed apart from this code, from TS 35.208's first set.
    #[test]
    fn naf_keys_are_bound_to_subscriber_and_issuer() {
        let [ck, ik, rand] = [
            "b40ba9a3c58b2a05bbf0d987b21bf8cb",
            "f769bcd751044604127672711c6d3441",
            "23553cbe9637a89d218ae64dae47bf35",
        ]
        .map(|text| hex_array(text).unwrap());
        let (master, naf) = (MasterKey::new(&ck, &ik, rand), naf_id("bmsc.example.org"));
        let impi = Identity::new("001010123456789", 2).unwrap().impi();
        let external = "ac989d60aad1969639e2073bf7ff93c1c652ea91b627a95a1c1e3ab1a836c48c";
        let internal = "d799fecc43fd388ce0b31ba42f1d8d098f66df3fbc71a01484e61fe652881d35";
        assert_eq!(master.external(impi.as_bytes(), &naf), external.parse().unwrap());
        assert_eq!(master.internal(impi.as_bytes(), &naf), internal.parse().unwrap());
    }

    #[test]
    fn names_follow_the_length_of_the_mnc() {
        assert_eq!(Identity::new("234150999999999", 2).unwrap().bsf_host(), "bsf.mnc015.mcc234.pub.3gppnetwork.org");
        assert_eq!(Identity::new("310410123", 3).unwrap().impi(), "310410123@ims.mnc410.mcc310.3gppnetwork.org");
        assert_eq!(
            [2, 3].map(|length| Identity::new("310415", length).unwrap().key_domain().0),
            [[0x13, 0xF0, 0x14], [0x13, 0x50, 0x14]]
        );
        assert_eq!(Identity::new("31041", 3), None);
    }
}
