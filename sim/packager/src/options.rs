//! All that a laboratory can vary.

use crate::error::{Error, Result};
use bcast_card::CardKind;
pub use bcast_dash::smartcard::KidType;
use bcast_media::{Scheme, dcf::Method};
use bcast_mikey::{Key, KeyDomain, ParentalRating, Policy, PolicyGrant, Protection, TrafficProtocol};
use std::{net::SocketAddr, num::NonZero};

/// How the media is encrypted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encryption {
    /// Common Encryption, AES-CTR.
    Cenc,
    /// Common Encryption, AES-CBC.
    Cbc1,
    /// Common Encryption, AES-CTR on one video block in ten.
    Cens,
    /// Common Encryption, AES-CBC on one video block in ten, with a constant IV.
    Cbcs,
    /// Whole segments in AES-CBC.
    SeaCbc(SeaKeys),
    /// Whole segments in AES-GCM, each under its own key.
    SeaGcm(SeaKeys),
    /// Each media segment as a DCF.
    Dcf(Method, DcfKeyId),
    /// Not at all: for authentication alone.
    None,
}

/// Where a terminal gets SEA keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SeaKeys {
    /// From files under `keys/`, in the clear.
    Baseline,
    /// From the card; each cryptoperiod's licence, under `licences/`, is its STKM.
    Licence,
    /// From the card; each cryptoperiod's key URI is a KID.
    Kid,
}

/// How a DCF names its key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DcfKeyId {
    /// The STKM_KID in `obki`.
    Raw,
    /// The same, in base64.
    Base64,
    /// An `mbms-key://` issuer URL, and no `obki`.
    MbmsUrl,
}

/// How KIDs map to STKM_KIDs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mapping {
    /// The KID holds the STKM_KID.
    Implicit,
    /// KIDs are random, and `obpd` has a table.
    Explicit,
}

/// Where `obpd` goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Carrier {
    /// In `pssh` boxes: in the `moov`, and in each `moof` when keys rotate.
    Pssh,
    /// In the MPD's `PsshData`.
    PsshData,
}

/// How STKMs reach the terminal. They are always among the service's files too, under `stkm/`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum StkmDelivery {
    /// In `obpd` or `obki`. SEA has no such place, and gets [`StkmDelivery::Files`].
    Embedded,
    /// By no signalled way.
    Files,
    /// By `Http@urlTemplate`.
    Http {
        /// The URL, absolute or relative to the MPD.
        url: String,
        /// What `?ID=` holds.
        kid_type: KidType,
    },
    /// By `Http@alternativeUrl`, which names the file under `stkm/`. Keys cannot rotate.
    AlternativeUrl,
    /// In datagrams.
    Udp(SocketAddr),
    /// As a FLUTE object.
    Flute {
        /// The session's address and port.
        destination: SocketAddr,
        /// The session's TSI.
        tsi: u16,
        /// The object's TOI.
        toi: u32,
        /// The object's Content-Location; `None` for a session without an FDT.
        content_location: Option<String>,
    },
}

/// The algorithm of authenticity tags.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Digest {
    /// A SHA-256 digest.
    Sha256,
    /// HMAC-SHA1, under the key in `keys/mac.key`.
    HmacSha1,
}

/// SEA authentication: a tag file beside each segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Authentication {
    /// The algorithm.
    pub digest: Digest,
    /// An `EssentialProperty` rather than a `SupplementalProperty`.
    pub essential: bool,
}

/// A Terminal Binding Key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tbk {
    /// Its ID.
    pub id: u32,
    /// The key.
    pub key: Key,
}

/// What to make. The default is `cenc` under one key, mapped implicitly, with its STKM in the `pssh`.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The encryption.
    pub encryption: Encryption,
    /// Segments under each key (fragments, in a Representation that is one file); `None` never changes it.
    /// SEA GCM always has a key per segment, as has DCF unless this is set.
    pub rotation: Option<NonZero<u32>>,
    /// CENC: gives each AdaptationSet its own keys. Under SEA and DCF each Representation always has.
    pub separate_keys: bool,
    /// TEKs under each SEK.
    pub teks_per_sek: NonZero<u16>,
    /// The KID mapping.
    pub mapping: Mapping,
    /// Where `obpd` goes.
    pub carrier: Carrier,
    /// How STKMs are delivered.
    pub stkms: StkmDelivery,
    /// Authenticity tags.
    pub authentication: Option<Authentication>,
    /// Adds PlayReady headers beside ours. That makes the mapping explicit (BCAST 1.3, 6.15.2.2).
    pub playready: bool,
    /// The SystemID of our `pssh` and descriptor.
    pub system_id: [u8; 16],
    /// The key issuer's FQDN.
    pub issuer: String,
    /// Where to subscribe; the default is `https://ISSUER/keymanagement`.
    pub issuer_url: Option<String>,
    /// The Key Domain ID.
    pub domain: KeyDomain,
    /// The key group of the first SEK.
    pub key_group: u16,
    /// `protection_after_reception`.
    pub protection: Protection,
    /// A TEK lives for two to this power of seconds. The default is three cryptoperiods, and 256 s at least.
    pub lifetime_exponent: Option<u8>,
    /// A parental rating in every STKM.
    pub rating: Option<ParentalRating>,
    /// Binds the TEKs to terminals that hold this key.
    pub tbk: Option<Tbk>,
    /// Makes messages without the BCAST extension.
    pub plain_mbms: bool,
    /// The policies granted: one LTKM for each, for each SEK. The default is a subscription, live and playback.
    pub rights: Vec<PolicyGrant>,
    /// Ends the subscription after this many of each SEK's TEKs.
    pub valid_teks: Option<u16>,
    /// The kind of card in the profile.
    pub card: CardKind,
    /// The card's IMSI.
    pub imsi: String,
    /// Gives the same bytes on every run, and keys that anyone can work out. Without it the system gives randomness.
    pub seed: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            encryption: Encryption::Cenc,
            rotation: None,
            separate_keys: false,
            teks_per_sek: NonZero::<u16>::MAX,
            mapping: Mapping::Implicit,
            carrier: Carrier::Pssh,
            stkms: StkmDelivery::Embedded,
            authentication: None,
            playready: false,
            system_id: bcast_media::SYSTEM_ID,
            issuer: "bsm.bcast.example".into(),
            issuer_url: None,
            domain: KeyDomain([0x00, 0xF1, 0x10]),
            key_group: 1,
            protection: Protection::Service,
            lifetime_exponent: None,
            rating: None,
            tbk: None,
            plain_mbms: false,
            rights: [Policy::LIVE_SUBSCRIPTION, Policy::PLAYBACK_SUBSCRIPTION].map(PolicyGrant::new).into(),
            valid_teks: None,
            card: CardKind::BcastUsim,
            imsi: "001010000000001".into(),
            seed: None,
        }
    }
}

impl Encryption {
    /// The Common Encryption scheme, if this is one.
    pub(crate) fn scheme(self) -> Option<Scheme> {
        match self {
            Self::Cenc => Some(Scheme::Cenc),
            Self::Cbc1 => Some(Scheme::Cbc1),
            Self::Cens => Some(Scheme::Cens),
            Self::Cbcs => Some(Scheme::Cbcs),
            _ => None,
        }
    }

    pub(crate) fn sea_keys(self) -> Option<SeaKeys> {
        match self {
            Self::SeaCbc(keys) | Self::SeaGcm(keys) => Some(keys),
            _ => None,
        }
    }

    /// Whether its keys come through the card.
    pub fn uses_card(self) -> bool {
        self != Self::None && self.sea_keys() != Some(SeaKeys::Baseline)
    }

    /// BCAST has no values for `cens`, `cbcs` or GCM, so they get those of their nearest kin.
    pub(crate) fn protocol(self) -> TrafficProtocol {
        match self {
            Self::Cenc | Self::Cens => TrafficProtocol::CencCtr,
            Self::Cbc1 | Self::Cbcs => TrafficProtocol::CencCbc1,
            Self::SeaCbc(_) | Self::SeaGcm(_) => TrafficProtocol::SeaCbc,
            Self::Dcf(..) => TrafficProtocol::Dcf,
            Self::None => TrafficProtocol::Null,
        }
    }
}

impl Options {
    /// The options with what they imply filled in, or the first contradiction among them.
    pub(crate) fn settled(&self) -> Result<Self> {
        let mut options = self.clone();
        let is_cenc = self.encryption.scheme().is_some();
        let is_dcf = matches!(self.encryption, Encryption::Dcf(..));
        let is_gcm = matches!(self.encryption, Encryption::SeaGcm(_));
        if is_dcf || is_gcm {
            options.rotation.get_or_insert(NonZero::<u32>::MIN);
        }
        let has_no_box = matches!(self.encryption, Encryption::Dcf(_, DcfKeyId::MbmsUrl)) || !(is_cenc || is_dcf);
        let covers_many_keys = is_cenc && self.carrier == Carrier::PsshData && self.rotation.is_some();
        if self.stkms == StkmDelivery::Embedded && (has_no_box || covers_many_keys) {
            options.stkms = StkmDelivery::Files;
        }
        if self.playready {
            options.mapping = Mapping::Explicit;
        }
        options.plain_mbms |= !self.card.is_bcast();
        options.issuer_url.get_or_insert_with(|| format!("https://{}/keymanagement", self.issuer));

        let located = !matches!(self.stkms, StkmDelivery::Embedded | StkmDelivery::Files);
        let has_rules = self.protection != Protection::Service || self.rating.is_some() || self.tbk.is_some();
        let has_bcast_fields = has_rules || self.lifetime_exponent.is_some() || self.rights != Self::default().rights;
        let refusals = [
            (
                is_gcm && options.rotation != Some(NonZero::<u32>::MIN),
                "GCM needs a new key for each segment; drop the rotation period",
            ),
            (self.playready && !is_cenc, "PlayReady signalling needs Common Encryption; choose cenc or cbcs"),
            (
                is_dcf && located,
                "the MPD says nothing of DCF, so it cannot locate STKMs; embed them or leave them as files",
            ),
            (
                located && !self.encryption.uses_card(),
                "this scheme has no STKMs to locate; take its keys from the card",
            ),
            (
                has_rules && !self.encryption.uses_card(),
                "usage rules, ratings and terminal binding are in STKMs; take the keys from the card",
            ),
            (
                self.stkms == StkmDelivery::AlternativeUrl && options.rotation.is_some(),
                "alternativeUrl names one STKM, so keys cannot rotate; use a URL template",
            ),
            (
                options.plain_mbms && has_bcast_fields,
                "plain MBMS messages have no usage rules, lifetime, rating, binding or policies; drop those, or use BCAST messages and a BCAST card",
            ),
            (!options.plain_mbms && self.rights.is_empty(), "an LTKM needs a policy; grant one"),
            (self.lifetime_exponent > Some(15), "the lifetime's exponent is at most 15"),
            (
                self.encryption == Encryption::None && self.authentication.is_none(),
                "nothing would be protected; choose an encryption or an authentication",
            ),
        ];
        refusals.into_iter().find(|(applies, _)| *applies).map_or(Ok(options), |(_, why)| Err(Error::Options(why)))
    }
}
