//! The answers to key messages, in their plain MBMS and their BCAST form.

use alloc::vec::Vec;

use bcast_mikey::{Key, KeyMaterial};

use crate::{
    Error, Purse, Rated,
    wire::{PARENTAL_PIN, outcome, tag, tlv},
};

/// The card took an LTKM.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LtkmReceipt {
    /// The raw status of a BCAST answer.
    pub status: Option<u8>,
    /// A verification or reporting message, to be returned to the issuer.
    pub message: Option<Vec<u8>>,
}

pub(crate) enum Answer<'a> {
    Plain(&'a [u8]),
    /// A run of whole objects.
    Bcast(&'a [u8]),
}

impl<'a> Answer<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        const BROKEN: Error = Error::MalformedAnswer("its lengths or tags are wrong");
        match tlv::split(bytes).ok_or(BROKEN)? {
            (tag::PLAIN, [tag::SUCCESS, value @ ..], []) => Ok(Self::Plain(value)),
            (tag::PLAIN | tag::CONSTRUCTED, value, []) => {
                let objects = tlv::find(value, tag::BCAST).ok_or(BROKEN)?;
                let mut rest = objects;
                while !rest.is_empty() {
                    rest = tlv::split(rest).ok_or(BROKEN)?.2;
                }
                Ok(Self::Bcast(objects))
            }
            _ => Err(BROKEN),
        }
    }

    fn field(&self, tag: u8) -> Option<&'a [u8]> {
        match *self {
            Self::Plain(_) => None,
            Self::Bcast(objects) => tlv::find(objects, tag),
        }
    }

    fn first_byte(&self, tag: u8) -> Option<u8> {
        self.field(tag)?.first().copied()
    }

    pub(crate) fn parental_pin_reference(&self) -> u8 {
        self.first_byte(tag::PARENTAL).unwrap_or(PARENTAL_PIN)
    }

    pub(crate) fn receipt(&self) -> Result<LtkmReceipt, Error> {
        self.refusal()?;
        let message = if let Self::Plain(message) = *self { Some(message) } else { self.field(tag::MIKEY) };
        let message = message.filter(|message| !message.is_empty()).map(Vec::from);
        Ok(LtkmReceipt { status: self.first_byte(tag::STATUS), message })
    }

    /// The status values are unconfirmed, so success is judged by the TEK's being there.
    pub(crate) fn traffic_key(&self) -> Result<KeyMaterial, Error> {
        let (tek, salt) = match (self, self.field(tag::TEK)) {
            (Self::Plain([]), _) => return Err(Error::NoTrafficKey),
            (Self::Plain(both), _) => both.split_at(both.len().min(16)),
            (_, Some(tek)) => (tek, self.field(tag::SALT).unwrap_or_default()),
            (_, None) => return self.refusal().and(Err(Error::NoTrafficKey)),
        };
        let mut material =
            KeyMaterial::new(Key::from_slice(tek).ok_or(Error::MalformedAnswer("its TEK is not 16 bytes"))?);
        material.salt = (!salt.is_empty()).then(|| salt.into());
        Ok(material)
    }

    fn refusal(&self) -> Result<(), Error> {
        let rated = match self.field(tag::PARENTAL) {
            Some(&[_, rating_type, value, granted]) => Some(Rated { rating_type, value, granted }),
            _ => None,
        };
        Err(match self.first_byte(tag::STATUS) {
            None | Some(outcome::SUCCESS) => return Ok(()),
            Some(outcome::LIVE_PURSE_LOW) => Error::NoCredit(Purse::Live),
            Some(outcome::PLAYBACK_PURSE_LOW) => Error::NoCredit(Purse::Playback),
            Some(outcome::USER_PURSE_LOW) => Error::NoCredit(Purse::User),
            Some(outcome::NO_PLAYBACKS) => Error::NoPlaybacksLeft,
            Some(outcome::NO_TEKS) => Error::NoKeysLeft,
            Some(outcome::NOT_AUTHORISED) => Error::ParentalBlock(rated),
            Some(outcome::PARENTAL_PIN_NEEDED) => Error::ParentalPinNeeded(rated),
            Some(outcome::PARENTAL_PIN_NOT_SET) => Error::ParentalPinNotSet,
            Some(outcome::PARENTAL_PIN_BLOCKED) => Error::ParentalPinBlocked,
            Some(outcome::BLACKOUT) => Error::Blackout,
            Some(outcome::POLICY_UNSUPPORTED) => Error::PolicyUnsupported(self.first_byte(tag::UNSUPPORTED_POLICY)),
            Some(other) => Error::Refused(other),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key_in(hex: &str) -> Result<KeyMaterial, Error> {
        Answer::parse(&bcast_text::hex(hex).unwrap())?.traffic_key()
    }

    const TEK: &str = "000102030405060708090a0b0c0d0e0f";

    #[test]
    fn a_tek_is_read_from_each_form_whatever_the_status() {
        for (head, tail) in
            [("5311db", ""), ("7317ae15800100 8610", ""), ("5317ae15 8610", "800155"), ("73 8114 ae12 8610", "")]
        {
            let material = key_in(&[head, TEK, tail].concat()).unwrap();
            assert_eq!((material.key, material.salt), (TEK.parse().unwrap(), None));
        }
        assert_eq!(key_in(&["5313db", TEK, "aabb"].concat()).unwrap().salt.unwrap().expose(), [0xAA, 0xBB]);
        assert_eq!(key_in(&["7318ae168610", TEK, "8702aabb"].concat()).unwrap().salt.unwrap().expose(), [0xAA, 0xBB]);
    }

    #[test]
    fn each_status_has_its_refusal_and_is_shown() {
        for status in [0x01, 0x02, 0x04, 0x05, 0x06, 0x07, 0x08, 0x09, 0x0A, 0x0B, 0x12, 0x77] {
            let error = key_in(&alloc::format!("7305ae038001{status:02x}")).unwrap_err();
            assert_eq!(error.raw_status(), Some(crate::RawStatus::Bcast(status)));
            assert_eq!(matches!(error, Error::Refused(_)), status == 0x77);
        }
    }

    #[test]
    fn a_cut_off_answer_gives_no_key() {
        let whole = ["7318ae168610", TEK, "8702aabb"].concat();
        for length in (2..whole.len()).step_by(2) {
            assert!(matches!(key_in(&whole[..length]), Err(Error::MalformedAnswer(_))));
        }
        assert!(matches!(key_in("5303db0102"), Err(Error::MalformedAnswer(_))));
    }
}
