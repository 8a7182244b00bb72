//! Segment encryption and authentication (ISO/IEC 23009-4).
//!
//! ```
//! # use bcast_dash::{Mpd, Url, sea::Iv};
//! let text = r#"<MPD type="dynamic"><Period><AdaptationSet>
//!   <ContentProtection schemeIdUri="urn:mpeg:dash:sea:enc:2013">
//!     <sea:SegmentEncryption schemeIdUri="urn:mpeg:dash:sea:aes128-cbc:2013"/>
//!     <sea:CryptoTimeline numSegments="4" keyUriTemplate="key?n=$Number$"/>
//!   </ContentProtection>
//!   <Representation id="v"><SegmentTemplate duration="2" startNumber="0" media="$Number$.m4s"/></Representation>
//! </AdaptationSet></Period></MPD>"#;
//! let mpd = Mpd::parse(text.as_bytes(), &Url::parse("https://example.com/live.mpd")?)?;
//! let video = &mpd.periods[0].representations[0];
//! let period = video.cryptoperiod(&video.segment(42).unwrap())?.unwrap();
//! assert_eq!(period.key_url.as_str(), "https://example.com/key?n=40");
//! assert_eq!(period.iv, Iv::Given(40u128.to_be_bytes().to_vec()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::sync::Arc;
use std::time::Duration;

use bcast_mikey::{Key, Kid};
use url::Url;

use crate::template::{Template, Values};
use crate::{Error, Place, Representation, Resource, Segment};

/// The narrowest AAD that a `CryptoTimeline` gives, in bytes: room for any segment number.
pub(crate) const MIN_AAD_LENGTH: usize = 8;

/// A URL template with what resolves it: the base URL in force where it is written.
#[derive(Clone, Debug)]
pub(crate) struct UrlTemplate {
    pub template: Template,
    pub base: Arc<Url>,
    pub place: Place,
}

impl UrlTemplate {
    pub fn url(&self, values: &Values) -> Result<Url, Error> {
        let text = self.template.expand(values);
        crate::resource::join(&self.base, &text).map_err(|cause| self.place.clone().not_a_url(&text, cause))
    }
}

/// An encryption system (6.3).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cipher {
    /// AES-128-CBC with PKCS#7 padding.
    Aes128Cbc,
    /// AES-128-GCM, the tag after the segment.
    Aes128Gcm,
    /// One that the standard does not define, by its URI.
    Other(String),
}

/// A SEA `ContentProtection` descriptor.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Encryption {
    /// The encryption system.
    pub cipher: Cipher,
    /// A key's length in bytes.
    pub key_length: usize,
    /// An IV's length in bytes.
    pub iv_length: usize,
    /// The length in bytes of the tag that GCM appends.
    pub tag_length: usize,
    /// How long before its first segment a cryptoperiod's key and IV can be fetched.
    pub early_availability: Duration,
    /// The key systems on offer, in order. With none, key URIs are HTTP(S) URLs.
    pub licences: Vec<Licence>,
    pub(crate) encrypt_iv: bool,
    pub(crate) runs: Vec<Run>,
}

/// A `License` element.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Licence {
    /// The key system's URI. [`Protection::key_system`](crate::Protection::key_system) says which it is.
    pub key_system: String,
    pub(crate) url: Option<UrlTemplate>,
}

/// Who turns a key URI into a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeySystem {
    /// The standard's own: a GET of the key URL.
    Baseline,
    /// The card. The licence is the cryptoperiod's STKM; without a licence URL, the key URI is a KID.
    Smartcard,
    /// Anything else.
    Other,
}

/// A `CryptoPeriod` or `CryptoTimeline`, placed among the Period's segments.
#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub first: u64,
    /// Segments in each cryptoperiod; `None` runs to the Period's end.
    pub length: Option<u64>,
    /// The offset after its last segment; `None` runs to the Period's end.
    pub end: Option<u64>,
    pub key: UrlTemplate,
    pub iv: IvRule,
    pub aad: AadRule,
}

#[derive(Clone, Debug)]
pub(crate) enum IvRule {
    Given(Vec<u8>),
    Fetched(UrlTemplate),
    NumberPlus(u128),
}

#[derive(Clone, Debug)]
pub(crate) enum AadRule {
    Given(Vec<u8>),
    NumberPlus(Vec<u8>),
}

/// Segments that share a key and an IV.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cryptoperiod {
    /// The number of its first segment.
    pub first_number: u64,
    /// How many segments it has, unless the Period ends first; `None` runs to the Period's end.
    pub length: Option<u64>,
    /// The key URI, resolved. It is a URN for most key systems but the baseline.
    pub key_url: Url,
    /// Where the IV comes from.
    pub iv: Iv,
    /// The additional authenticated data, for GCM.
    pub aad: Vec<u8>,
    /// For each of [`Encryption::licences`], in that order, the URL of this cryptoperiod's licence if it has one.
    pub licence_urls: Vec<Option<Url>>,
}

impl Cryptoperiod {
    /// The KID, if the key URI is `urn:uuid:` and one.
    pub fn kid(&self) -> Option<Kid> {
        (self.key_url.scheme() == "urn").then(|| self.key_url.as_str().parse().ok())?
    }
}

/// A cryptoperiod's IV (6.4.4).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Iv {
    /// These bytes: from the MPD, or from the segment number.
    Given(Vec<u8>),
    /// The body at this URL.
    Fetched(Url),
    /// The start of a block once it is encrypted under the cryptoperiod's key.
    Encrypted {
        /// The segment number, plus any base.
        block: [u8; 16],
        /// How many bytes of the result to take.
        length: usize,
    },
}

impl Iv {
    /// The IV under this key; `None` if it has to be [fetched](Iv::Fetched).
    pub fn bytes(&self, key: &Key) -> Option<Vec<u8>> {
        match self {
            Self::Given(bytes) => Some(bytes.clone()),
            Self::Fetched(_) => None,
            Self::Encrypted { block, length } => {
                Some(crate::cipher::encrypt_block(key, *block).into_iter().take(*length).collect())
            }
        }
    }
}

/// A big-endian number in `length` bytes: padded on the left, or cut there.
pub(crate) fn fit(number: &[u8], length: usize) -> Vec<u8> {
    let kept = &number[number.len().saturating_sub(length)..];
    [&vec![0; length - kept.len()], kept].concat()
}

fn add(base: &[u8], number: u64) -> Vec<u8> {
    let mut sum = base.to_vec();
    let mut carry = u128::from(number);
    for byte in sum.iter_mut().rev() {
        carry += u128::from(*byte);
        *byte = carry as u8;
        carry >>= 8;
    }
    sum
}

impl Representation {
    /// The cryptoperiod of one of this Representation's segments; `None` if SEA leaves it clear.
    ///
    /// Cryptoperiods count from the segment numbered `@startNumber`. The cost does not depend on how far in it is.
    pub fn cryptoperiod(&self, segment: &Segment) -> Result<Option<Cryptoperiod>, Error> {
        let Some(sea) = self.protection().sea() else { return Ok(None) };
        let (start_number, number) = (self.0.addressing.start_number, segment.number);
        let offset = number.checked_sub(start_number).ok_or(Error::BeforeFirstSegment { number })?;
        let run = sea.runs[..sea.runs.partition_point(|run| run.first <= offset)].last();
        let Some(run) = run.filter(|run| run.end.is_none_or(|end| offset < end)) else { return Ok(None) };
        let into = run.length.map_or(offset - run.first, |length| (offset - run.first) % length);
        let first_number = number - into;
        let first = self.0.addressing.timeline.estimate_by_number(first_number, start_number).filter(|_| into > 0);
        let values = self.values(first_number, first.map_or(segment.time, |slot| slot.time));

        let iv = match &run.iv {
            IvRule::Given(bytes) => Iv::Given(bytes.clone()),
            IvRule::Fetched(template) => Iv::Fetched(template.url(&values)?),
            IvRule::NumberPlus(base) => match base.wrapping_add(first_number.into()).to_be_bytes() {
                block if sea.encrypt_iv => Iv::Encrypted { block, length: sea.iv_length },
                block => Iv::Given(fit(&block, sea.iv_length)),
            },
        };
        let aad = match &run.aad {
            AadRule::Given(bytes) => bytes.clone(),
            AadRule::NumberPlus(base) => add(base, first_number),
        };
        let key_uri = run.key.template.expand(&values);
        let licence_url = |licence: &Licence| {
            licence.url.as_ref().map(|template| template.url(&Values { key_uri: &key_uri, ..values })).transpose()
        };
        let licence_urls = sea.licences.iter().map(licence_url).collect::<Result<_, _>>()?;
        let key_url = run.key.url(&values)?;
        Ok(Some(Cryptoperiod { first_number, length: run.length, key_url, iv, aad, licence_urls }))
    }
}

/// How an authenticity tag is made (7.2).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// A SHA-256 digest.
    Sha256,
    /// HMAC-SHA-1 under the key at [`TagUrls::key`].
    HmacSha1,
    /// One that the standard does not define, by its URI.
    Other(String),
}

/// A `ContentAuthenticity` element.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Authenticity {
    /// How tags are made.
    pub algorithm: Algorithm,
    /// Whether it is an `EssentialProperty`, under which a segment without its tag must be withheld.
    pub essential: bool,
    /// A tag's length in bits, if it is cut short.
    pub tag_bits: Option<usize>,
    /// The element's line in the MPD.
    pub line: usize,
    pub(crate) tag: UrlTemplate,
    pub(crate) key: Option<UrlTemplate>,
}

/// Where one segment's tag is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TagUrls {
    /// The tag, in hex.
    pub tag: Url,
    /// The MAC's key.
    pub key: Option<Url>,
}

impl Authenticity {
    /// The URLs for `resource` (5.2.3). `segment` is the media segment that it is, is part of or indexes, if any.
    ///
    /// For a subsegment, give a copy of its segment's resource with the subsegment's range.
    pub fn urls(
        &self,
        representation: &Representation,
        resource: &Resource,
        segment: Option<&Segment>,
    ) -> Result<TagUrls, Error> {
        let (number, time) = segment.map_or((0, 0), |segment| (segment.number, segment.time));
        let values = Values {
            base: &resource.url[..url::Position::AfterPath],
            query: resource.url.query().unwrap_or_default(),
            first: resource.range.map_or(0, |range| range.first),
            last: resource.range.and_then(|range| range.last),
            ..representation.values(number, time)
        };
        Ok(TagUrls { tag: self.tag.url(&values)?, key: self.key.as_ref().map(|key| key.url(&values)).transpose()? })
    }
}
