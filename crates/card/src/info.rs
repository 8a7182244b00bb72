//! What a card says about itself.

use alloc::{string::String, vec::Vec};
use core::fmt;

use bcast_mikey::{KeyDomain, SekId};

/// Where key messages are opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CardKind {
    /// In a BSIM beside the USIM.
    Bsim,
    /// In a USIM with the BCAST service.
    BcastUsim,
    /// In a USIM that knows plain MBMS messages only.
    MbmsUsim,
    /// In the terminal, since the USIM knows none (GBA_ME). Plain MBMS messages only.
    Usim,
}

impl CardKind {
    /// Whether the card knows BCAST's policies and ratings.
    pub fn is_bcast(self) -> bool {
        matches!(self, Self::Bsim | Self::BcastUsim)
    }
}

impl fmt::Display for CardKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bsim => "BSIM",
            Self::BcastUsim => "BCAST USIM",
            Self::MbmsUsim => "MBMS-only USIM",
            Self::Usim => "plain USIM",
        })
    }
}

/// An entry of EF_DIR.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Application {
    /// Its identifier.
    pub aid: Vec<u8>,
    /// Its label, in printable ASCII; may be empty.
    pub label: String,
}

/// What discovery found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CardInfo {
    /// The card's serial number; empty if it has none.
    pub iccid: String,
    /// The first USIM.
    pub usim: Option<Application>,
    /// The first BSIM.
    pub bsim: Option<Application>,
    /// Where key messages are opened.
    pub kind: CardKind,
    /// Whether the bootstrapped key stays in the card (GBA_U).
    pub gba_u: bool,
    /// Whether the card's PIN is enabled.
    pub pin_enabled: bool,
}

/// The names of the keys that a card holds. The keys themselves never leave it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeldKeys {
    /// Subscriber keys.
    pub smks: Vec<HeldSmk>,
    /// Service keys.
    pub seks: Vec<HeldSek>,
}

/// A subscriber key, from EF_MUK.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeldSmk {
    /// The issuer that shares it.
    pub issuer: String,
    /// The bootstrapping that it came from.
    pub btid: String,
    /// The counter of the last LTKM under it.
    pub counter: u32,
}

/// A service key, from EF_MSK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeldSek {
    /// The operator.
    pub domain: KeyDomain,
    /// The key's ID.
    pub id: SekId,
    /// The highest STKM timestamp accepted under it.
    pub counter: u32,
}

/// The work done so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// LTKMs asked about, whatever came of them.
    pub ltkms: u64,
    /// STKMs asked about, whatever came of them.
    pub stkms: u64,
    /// TEKs obtained.
    pub teks: u64,
    /// Commands sent, T=0's own exchanges aside.
    pub apdus: u64,
    /// GET RESPONSEs, and repeats after `6Cxx`.
    pub t0_exchanges: u64,
    /// Times that an operation began again after a reset, a lost selection or a broken answer.
    pub recoveries: u64,
}

/// Text from a card, with `?` for whatever is not printable ASCII.
pub(crate) fn printable(bytes: &[u8]) -> String {
    let text = bytes.iter().take_while(|&&byte| byte != 0xFF);
    text.map(|&byte| if (b' '..=b'~').contains(&byte) { byte.into() } else { '?' }).collect()
}

/// The digits of swapped BCD, without its filler.
pub(crate) fn swapped_digits(bytes: &[u8]) -> impl Iterator<Item = char> {
    bytes.iter().flat_map(|byte| [byte & 0x0F, byte >> 4]).filter_map(|digit| char::from_digit(digit.into(), 10))
}
