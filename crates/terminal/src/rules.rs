//! What a key may be used for.

use crate::Refusal;
use bcast_mikey::{Key, Protection, SecretBytes, StkmData, StkmKid, TrafficProtocol};
use core::time::Duration;

/// Plain MBMS gives a TEK no lifetime; this is the longest that BCAST can.
const MBMS_LIFETIME: Duration = Duration::from_secs(1 << 15);

/// Where the clear content is going.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Output {
    /// The device's own screen and speaker. The caller answers for it that the content goes no further.
    Renderer,
    /// A protected digital link.
    ProtectedLink,
    /// A file, a pipe or the network.
    Export,
}

impl Output {
    /// Whether content under these rules may go here (BCAST 1.3, 7.3, table 2).
    pub fn is_allowed_by(self, protection: Protection) -> bool {
        match self {
            Self::Renderer => true,
            Self::ProtectedLink => protection >= Protection::ProtectedOutputs,
            Self::Export => protection.allows_export(),
        }
    }
}

/// A key that some media needs, and for what.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Need {
    /// The key.
    pub id: StkmKid,
    /// Where the clear content is going.
    pub output: Output,
    /// How the media is encrypted; `None` takes a key for any protocol.
    pub protocol: Option<TrafficProtocol>,
    /// The Terminal Binding Key that the signalling names.
    pub tbk: Option<u32>,
}

impl Need {
    /// A need with no protocol and no TBK.
    pub fn new(id: StkmKid, output: Output) -> Self {
        Self { id, output, protocol: None, tbk: None }
    }
}

/// The rules of the STKM that the card accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// What may be done with the clear content.
    pub protection: Protection,
    /// What the key is for; plain MBMS does not say.
    pub protocol: Option<TrafficProtocol>,
    /// The traffic is authenticated too.
    pub traffic_authentication: bool,
    /// The TEK came wrapped under a Terminal Binding Key.
    pub terminal_binding: bool,
    /// How long the key is held after its STKM was last seen.
    pub lifetime: Duration,
}

impl Rules {
    pub(crate) fn of(data: Option<&StkmData>) -> Self {
        Self {
            protection: data.map_or(Protection::Service, |data| data.protection),
            protocol: data.map(|data| data.protocol),
            traffic_authentication: data.is_some_and(|data| data.traffic_authentication),
            terminal_binding: data.is_some_and(|data| data.terminal_binding),
            lifetime: data.map_or(MBMS_LIFETIME, StkmData::lifetime),
        }
    }

    pub(crate) fn permit(&self, need: &Need) -> Result<(), Refusal> {
        match (self.protocol, need.protocol) {
            (Some(stkm), Some(media)) if stkm != media => Err(Refusal::WrongProtocol { id: need.id, stkm, media }),
            _ if !need.output.is_allowed_by(self.protection) => Err(Refusal::Forbidden(self.protection)),
            _ => Ok(()),
        }
    }
}

/// A TEK, ready for use.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TrafficKey {
    /// The key, free of any terminal binding.
    pub key: Key,
    /// The salt, for SRTP.
    pub salt: Option<SecretBytes>,
    /// Its rules.
    pub rules: Rules,
    /// When the terminal will wipe it, unless its STKM is seen again.
    pub expires: Duration,
}
