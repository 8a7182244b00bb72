//! The Smartcard Profile's descriptor (OMA BCAST 1.3, 10.5).

use std::net::{IpAddr, SocketAddr};

use bcast_mikey::{Kid, StkmKid};
use bcast_text::Hex;
use url::Url;

/// The descriptor's `@value`.
pub const VALUE: &str = "OMA_BCAST_SCP:v1.3";

/// A Smartcard Profile descriptor.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signalling {
    /// `KidList`: the KIDs that [`Signalling::pssh_data`] covers, in the order of its STKM_KID table.
    pub kids: Vec<Kid>,
    /// `PsshData`: a whole `obpd` box. It overrides a `pssh` in the media.
    ///
    /// A descriptor that has a `cenc:pssh` instead gives that box's data and KIDs here.
    pub pssh_data: Option<Vec<u8>>,
    /// Where STKMs can be fetched.
    pub http: Option<Http>,
    /// The FLUTE object that carries STKMs.
    pub flute: Option<Flute>,
    /// Where STKMs are sent, one to a datagram.
    pub udp: Option<SocketAddr>,
}

/// `STKMLocation/Http`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Http {
    /// `@urlTemplate`, resolved: the URL to which a key's ID is added.
    pub url_template: Option<Url>,
    /// Which ID that is.
    pub kid_type: KidType,
    /// `@alternativeUrl`, resolved: the STKM itself, when there is no template.
    pub alternative_url: Option<Url>,
}

/// `Http@kidType`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KidType {
    /// 0, and the default: the STKM_KID.
    StkmKid,
    /// 1: the KID of Common Encryption.
    Kid,
}

/// `STKMLocation/Flute`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Flute {
    /// The session's address and port.
    pub destination: SocketAddr,
    /// The sender, for source-specific multicast.
    pub source: Option<IpAddr>,
    /// The session's TSI.
    pub tsi: u64,
    /// Whether the session has an FDT.
    pub has_fdt: bool,
    /// The object's TOI.
    pub toi: Option<u128>,
    /// The object's Content-Location, as written.
    pub content_location: Option<String>,
}

impl Http {
    /// The URL of the STKM for one key; `None` if it needs the STKM_KID and that is not known.
    pub fn stkm_url(&self, kid: Kid, stkm_kid: Option<StkmKid>) -> Option<Url> {
        let Some(template) = &self.url_template else { return self.alternative_url.clone() };
        let id = match (self.kid_type, stkm_kid) {
            (KidType::Kid, _) => Hex(&kid.0).to_string(),
            (KidType::StkmKid, Some(stkm_kid)) => Hex(&stkm_kid.to_bytes()).to_string(),
            (KidType::StkmKid, None) => return self.alternative_url.clone(),
        };
        let mut url = template.clone();
        url.query_pairs_mut().append_pair("ID", &id);
        Some(url)
    }
}
