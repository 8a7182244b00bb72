//! The answer that tells an issuer that its LTKM arrived (RFC 3830, 5.2).

use crate::{
    Error, Ltkm, SealingKey, Smk,
    envelope::emit_with_mac,
    wire::{MAC_LENGTH, Message, Payload, Timestamp, unsupported},
};
use alloc::vec::Vec;

/// A received verification message. Its fields say which LTKM it answers; [`Verification::verify`] proves it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Verification<'a> {
    /// The LTKM's CSB ID.
    pub csb_id: u32,
    /// The LTKM's counter.
    pub counter: u32,
    /// IDr, if it is there and is text.
    pub btid: Option<&'a str>,
    /// A consumption report, uninterpreted: the data of a BCAST extension of subtype 3.
    pub report: Option<&'a [u8]>,
    covered: &'a [u8],
    mac: &'a [u8],
}

const REPORT: u8 = 3;

/// What the MAC covers beyond the reply: the bare identities and the 4-byte counter (unconfirmed).
fn context(ltkm: &Ltkm) -> Vec<u8> {
    [ltkm.issuer.as_bytes(), ltkm.btid.as_bytes(), &ltkm.counter.to_be_bytes()].concat()
}

impl<'a> Verification<'a> {
    /// Writes the answer to `ltkm`, with a consumption report if one is given.
    pub fn seal(ltkm: &Ltkm, smk: &Smk, report: Option<&[u8]>) -> Result<Vec<u8>, Error> {
        let report = report.map(|report| [&[REPORT], report].concat());
        let mut message = Message::new(1, ltkm.csb_id);
        message.payloads.extend(report.as_deref().map(|data| Payload::Extension { kind: 5, data }));
        message.payloads.extend([
            Payload::Timestamp(Timestamp::Counter(ltkm.counter)),
            Payload::Id { kind: 0, text: ltkm.btid.as_bytes() },
            Payload::Verification(&[0; MAC_LENGTH]),
        ]);
        emit_with_mac(&message, SealingKey::new(smk, &ltkm.rand), &context(ltkm))
    }

    /// Reads a message without verifying it.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let (message, bytes) = Message::parse_measured(bytes)?;
        let mac = match (message.data_type, message.payloads.last()) {
            (1, Some(Payload::Verification([]))) => return Err(Error::Unsealed),
            (1, Some(&Payload::Verification(mac))) => mac,
            (1, _) => return Err(Error::Missing("V as its last payload")),
            (other, _) => return Err(unsupported("data type", other)),
        };
        let (mut counter, mut btid, mut report) = (None, None, None);
        for payload in &message.payloads {
            match *payload {
                Payload::Timestamp(Timestamp::Counter(value)) => counter = Some(value),
                Payload::Id { text, .. } => btid = str::from_utf8(text).ok(),
                Payload::Extension { kind: 5, data: [REPORT, data @ ..] } => report = Some(data),
                _ => {}
            }
        }
        let counter = counter.ok_or(Error::Missing("counter timestamp"))?;
        Ok(Self { csb_id: message.csb_id, counter, btid, report, covered: &bytes[..bytes.len() - MAC_LENGTH], mac })
    }

    /// Checks that the holder of `smk` wrote this in answer to `ltkm`.
    pub fn verify(&self, ltkm: &Ltkm, smk: &Smk) -> Result<(), Error> {
        SealingKey::new(smk, &ltkm.rand).verify(ltkm.csb_id, &[self.covered, &context(ltkm)], self.mac)
    }
}
