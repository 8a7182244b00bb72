//! The names of keys.

use bcast_text::{Hex, hex_array};
use core::{fmt, str::FromStr};

/// A Key Domain ID: the operator's MCC and MNC.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyDomain(pub [u8; 3]);

/// An SEK's ID within its domain. 3GPP calls it the MSK ID.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SekId {
    /// The key group: one service's succession of keys.
    pub group: u16,
    /// The key's number in its group. In a request, 0 means the current key.
    pub number: u16,
}

/// A TEK's name in an STKM.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StkmKid {
    /// The operator.
    pub domain: KeyDomain,
    /// The SEK that the STKM is sealed under.
    pub sek: SekId,
    /// The TEK ID.
    pub tek: u16,
}

/// A key's name in Common Encryption. It shows as a UUID.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Kid(pub [u8; 16]);

impl SekId {
    /// From the four bytes on the wire.
    pub const fn from_bytes([a, b, c, d]: [u8; 4]) -> Self {
        Self { group: u16::from_be_bytes([a, b]), number: u16::from_be_bytes([c, d]) }
    }

    /// The four bytes on the wire.
    pub const fn to_bytes(self) -> [u8; 4] {
        ((self.group as u32) << 16 | self.number as u32).to_be_bytes()
    }
}

impl StkmKid {
    /// From the nine bytes on the wire.
    pub const fn from_bytes([a, b, c, d, e, f, g, h, i]: [u8; 9]) -> Self {
        Self { domain: KeyDomain([a, b, c]), sek: SekId::from_bytes([d, e, f, g]), tek: u16::from_be_bytes([h, i]) }
    }

    /// The nine bytes on the wire.
    pub const fn to_bytes(self) -> [u8; 9] {
        let ([a, b, c], [d, e, f, g], [h, i]) = (self.domain.0, self.sek.to_bytes(), self.tek.to_be_bytes());
        [a, b, c, d, e, f, g, h, i]
    }

    /// The KID under implicit mapping (BCAST 1.3, 6.15.2.2): seven zero bytes, then this ID.
    pub fn implicit_kid(self) -> Kid {
        let mut kid = [0; 16];
        kid[7..].copy_from_slice(&self.to_bytes());
        Kid(kid)
    }
}

impl Kid {
    /// The STKM_KID under implicit mapping, if this KID has that form. The all-zero KID names no key.
    pub fn implicit_stkm_kid(self) -> Option<StkmKid> {
        match self.0 {
            [0, 0, 0, 0, 0, 0, 0, rest @ ..] if rest != [0; 9] => Some(StkmKid::from_bytes(rest)),
            _ => None,
        }
    }
}

impl fmt::Display for Kid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        uuid::Uuid::from_bytes(self.0).hyphenated().fmt(f)
    }
}

/// Reads a UUID (with or without `urn:uuid:`, braces or dashes), hex or base64.
impl FromStr for Kid {
    type Err = bcast_text::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let text = match text.split_at_checked(9) {
            Some((prefix, rest)) if prefix.eq_ignore_ascii_case("urn:uuid:") => rest,
            _ => text,
        };
        hex_array(text).map(Self).or_else(|error| match error {
            bcast_text::Error::Length { .. } => Err(error),
            _ => bcast_text::base64(text).ok().and_then(|bytes| bytes.try_into().ok()).map(Self).ok_or(error),
        })
    }
}

impl fmt::Debug for Kid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

macro_rules! written_as_hex {
    ($id:ty, $from_bytes:expr, $to_bytes:expr) => {
        impl fmt::Display for $id {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(&Hex(&$to_bytes(*self)), f)
            }
        }

        impl fmt::Debug for $id {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        /// Reads hex as [`bcast_text::hex`] does.
        impl FromStr for $id {
            type Err = bcast_text::Error;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                hex_array(text).map($from_bytes)
            }
        }
    };
}

written_as_hex!(KeyDomain, KeyDomain, |domain: KeyDomain| domain.0);
written_as_hex!(SekId, SekId::from_bytes, SekId::to_bytes);
written_as_hex!(StkmKid, StkmKid::from_bytes, StkmKid::to_bytes);
