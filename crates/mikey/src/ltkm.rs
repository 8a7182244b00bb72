//! The long-term key message.

use crate::{
    Error, Key, KeyDomain, KeyMaterial, LtkmData, Sealed, SealingKey, SekId, Smk,
    envelope::{Envelope, KeyData},
    wire::unsupported,
};
use alloc::{string::String, vec::Vec};

const SUBTYPE: u8 = 1;

/// The readable fields of a long-term key message, which carries an SEK and its rights under the SMK.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ltkm {
    /// The crypto session bundle's ID; any value will do.
    pub csb_id: u32,
    /// The issuer wants a [`Verification`](crate::Verification) back.
    pub wants_verification: bool,
    /// The operator.
    pub domain: KeyDomain,
    /// Which SEK this is.
    pub sek: SekId,
    /// Rises with each LTKM under an SMK.
    pub counter: u32,
    /// Goes into the keys of this message, and of every STKM under its SEK.
    pub rand: Vec<u8>,
    /// IDi: the issuer's FQDN. With `btid` it names the SMK.
    pub issuer: String,
    /// IDr: the bootstrapping transaction's ID.
    pub btid: String,
    /// The BCAST extension. Without it this is a plain MBMS message.
    pub bcast: Option<LtkmData>,
}

/// An SEK, and the STKMs that it may open.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServiceKey {
    /// The SEK.
    pub key: Key,
    /// Its validity.
    pub validity: Validity,
}

impl ServiceKey {
    /// Pairs an SEK with its validity.
    pub fn new(key: Key, validity: Validity) -> Self {
        Self { key, validity }
    }
}

/// The STKMs that an SEK is good for: `low` < value <= `high`. A `low` above `high` withdraws the key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Validity {
    /// BCAST: bounds on the STKM's timestamp.
    Timestamps {
        /// Excluded.
        low: u32,
        /// Included.
        high: u32,
    },
    /// Plain MBMS: bounds on the TEK ID.
    TekIds {
        /// Excluded.
        low: u16,
        /// Included.
        high: u16,
    },
}

impl Validity {
    /// `low` and `high`, whichever they bound.
    pub fn bounds(self) -> (u32, u32) {
        match self {
            Self::Timestamps { low, high } => (low, high),
            Self::TekIds { low, high } => (low.into(), high.into()),
        }
    }

    fn parse([low, high]: &[Vec<u8>; 2]) -> Result<Self, Error> {
        match (low.as_slice(), high.as_slice()) {
            (&[a, b], &[c, d]) => {
                Ok(Self::TekIds { low: u16::from_be_bytes([a, b]), high: u16::from_be_bytes([c, d]) })
            }
            (&[a, b, c, d], &[e, f, g, h]) => {
                Ok(Self::Timestamps { low: u32::from_be_bytes([a, b, c, d]), high: u32::from_be_bytes([e, f, g, h]) })
            }
            _ => Err(unsupported("a validity bound of length", low.len())),
        }
    }

    fn emit(self) -> [Vec<u8>; 2] {
        match self {
            Self::Timestamps { low, high } => [low, high].map(|bound| bound.to_be_bytes().to_vec()),
            Self::TekIds { low, high } => [low, high].map(|bound| bound.to_be_bytes().to_vec()),
        }
    }
}

impl Ltkm {
    /// A plain MBMS message; set [`Ltkm::bcast`] for a BCAST one.
    pub fn new(domain: KeyDomain, sek: SekId, counter: u32, rand: &[u8], issuer: &str, btid: &str) -> Self {
        let (rand, issuer, btid) = (rand.into(), issuer.into(), btid.into());
        Self { csb_id: 0, wants_verification: false, domain, sek, counter, rand, issuer, btid, bcast: None }
    }

    /// Reads a message without opening it. A later protocol version is [`Error::Version`].
    pub fn parse(bytes: &[u8]) -> Result<Sealed<'_, Self>, Error> {
        let (envelope, kemac) = Envelope::parse(bytes, SUBTYPE)?;
        let rand = envelope.rand.ok_or(Error::Missing("RAND"))?;
        let [Some(issuer), Some(btid)] = envelope.identities.map(|id| str::from_utf8(id?).ok()) else {
            return Err(Error::Missing("IDi and IDr as text"));
        };
        let mut fields = Self::new(envelope.domain, envelope.sek, envelope.counter, rand, issuer, btid);
        (fields.csb_id, fields.wants_verification) = (envelope.csb_id, envelope.wants_verification);
        fields.bcast = envelope.bcast.map(|(_, data)| LtkmData::parse(data)).transpose()?;
        Ok(Sealed { fields, kemac })
    }

    /// Writes the message. One that only deletes a key, fills a purse or asks for a report may have no `sek`.
    pub fn seal(&self, smk: &Smk, sek: Option<&ServiceKey>) -> Result<Vec<u8>, Error> {
        let bcast = self.bcast.as_ref().map(LtkmData::emit).transpose()?;
        let envelope = Envelope {
            csb_id: self.csb_id,
            wants_verification: self.wants_verification,
            domain: self.domain,
            sek: self.sek,
            tek: None,
            bcast: bcast.as_deref().map(|data| (SUBTYPE, data)),
            counter: self.counter,
            rand: Some(&self.rand),
            identities: [Some(self.issuer.as_bytes()), Some(self.btid.as_bytes())],
        };
        let key_data =
            sek.map(|sek| KeyData { material: KeyMaterial::new(sek.key.clone()), interval: Some(sek.validity.emit()) });
        envelope.seal(SealingKey::new(smk, &self.rand), key_data)
    }
}

impl Sealed<'_, Ltkm> {
    /// Verifies the MAC and decrypts the SEK, if the message has one. The counter is the caller's to check.
    pub fn open(&self, smk: &Smk) -> Result<Option<ServiceKey>, Error> {
        let Some(data) = self.kemac.open(SealingKey::new(smk, &self.rand))? else { return Ok(None) };
        let validity = Validity::parse(&data.interval.ok_or(Error::Missing("validity interval"))?)?;
        Ok(Some(ServiceKey::new(data.material.key, validity)))
    }
}
