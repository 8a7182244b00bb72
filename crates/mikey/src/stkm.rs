//! The short-term key message.

use crate::{
    Error, KeyMaterial, Sealed, SealingKey, StkmData, StkmKid,
    envelope::{Envelope, KeyData},
};
use alloc::vec::Vec;

const SUBTYPE: u8 = 2;

/// The readable fields of a short-term key message, which carries a TEK under an SEK.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stkm {
    /// The crypto session bundle's ID; any value will do.
    pub csb_id: u32,
    /// Which TEK this is.
    pub id: StkmKid,
    /// A counter that rises with each new STKM under an SEK.
    pub timestamp: u32,
    /// The BCAST extension. Without it this is a plain MBMS message, which means service protection.
    pub bcast: Option<StkmData>,
}

impl Stkm {
    /// A plain MBMS message; set [`Stkm::bcast`] for a BCAST one.
    pub fn new(id: StkmKid, timestamp: u32) -> Self {
        Self { csb_id: 0, id, timestamp, bcast: None }
    }

    /// Reads a message without opening it. A later protocol version is [`Error::Version`].
    pub fn parse(bytes: &[u8]) -> Result<Sealed<'_, Self>, Error> {
        let (envelope, kemac) = Envelope::parse(bytes, SUBTYPE)?;
        let bcast = envelope.bcast.map(|(_, data)| StkmData::parse(data)).transpose()?;
        let fields = Self { csb_id: envelope.csb_id, id: id_of(&envelope)?, timestamp: envelope.counter, bcast };
        Ok(Sealed { fields, kemac })
    }

    /// Which TEK a message is about, whatever its protocol version.
    pub fn peek_id(bytes: &[u8]) -> Result<StkmKid, Error> {
        id_of(&Envelope::parse(bytes, SUBTYPE)?.0)
    }

    /// Writes the message. Only null encryption has no `tek`.
    pub fn seal(&self, sek: SealingKey<'_>, tek: Option<&KeyMaterial>) -> Result<Vec<u8>, Error> {
        let bcast = self.bcast.as_ref().map(StkmData::emit).transpose()?;
        let envelope = Envelope {
            csb_id: self.csb_id,
            wants_verification: false,
            domain: self.id.domain,
            sek: self.id.sek,
            tek: Some(self.id.tek),
            bcast: bcast.as_deref().map(|data| (SUBTYPE, data)),
            counter: self.timestamp,
            rand: None,
            identities: [None; 2],
        };
        envelope.seal(sek, tek.map(|tek| KeyData { material: tek.clone(), interval: None }))
    }
}

fn id_of(envelope: &Envelope<'_>) -> Result<StkmKid, Error> {
    Ok(StkmKid { domain: envelope.domain, sek: envelope.sek, tek: envelope.tek.ok_or(Error::Missing("TEK ID"))? })
}

impl Sealed<'_, Stkm> {
    /// Verifies the MAC and decrypts the TEK, if the message has one. Freshness and rights are the caller's to check.
    pub fn open(&self, sek: SealingKey<'_>) -> Result<Option<KeyMaterial>, Error> {
        Ok(self.kemac.open(sek)?.map(|data| data.material))
    }
}
