//! PlayReady signalling: the descriptor, the PlayReady Object and its header. No licence is ever acquired.

use bcast_mikey::{Key, Kid};
use bcast_text::xml::{Document, Element};
use subtle::ConstantTimeEq;

/// PlayReady's SystemID.
pub const SYSTEM_ID: [u8; 16] = 0x9a04f079_9840_4286_ab92_e65be0885f95_u128.to_be_bytes();

const HEADER_RECORD: u16 = 1;
const LICENCE_STORE_RECORD: u16 = 3;

/// Why a PlayReady Object could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A length runs past the end.
    #[error("the PlayReady Object is cut off at byte {offset}; check that it was copied whole")]
    CutOff {
        /// Where the field that does not fit starts.
        offset: usize,
    },
    /// The header is not XML.
    #[error("the PlayReady header cannot be read: {0}")]
    Xml(#[from] bcast_text::xml::Error),
    /// The header is XML of another kind.
    #[error("the PlayReady header has no WRMHEADER element with DATA in it; package the content again")]
    NotHeader,
    /// A KID or checksum is not what it should be.
    #[error("the PlayReady header's {field} is not base64 of the right length; package the content again")]
    Field {
        /// `KID` or `CHECKSUM`.
        field: &'static str,
    },
}

/// Turns a little-endian GUID into a big-endian UUID, and back (2.2.5).
pub fn swap_byte_order(mut id: [u8; 16]) -> [u8; 16] {
    id[..4].reverse();
    id[4..6].reverse();
    id[6..8].reverse();
    id
}

/// The checksum that a header carries for an AES-CTR key.
pub fn checksum(kid: Kid, key: &Key) -> [u8; 8] {
    let block = crate::cipher::encrypt_block(key, swap_byte_order(kid.0));
    std::array::from_fn(|at| block[at])
}

/// A PlayReady descriptor in an MPD. A part that cannot be read is absent here, and among the MPD's warnings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signalling {
    /// The object in `cenc:pssh`.
    pub pssh: Option<Object>,
    /// The object in `mspr:pro`.
    pub pro: Option<Object>,
    /// `mspr:kid` as written. Its byte order is not known: see [`Signalling::kid_matching`].
    pub kid: Option<[u8; 16]>,
    /// `mspr:IsEncrypted`.
    pub is_encrypted: Option<bool>,
    /// `mspr:IV_size`.
    pub iv_size: Option<u8>,
}

impl Signalling {
    /// The header that counts: that of `cenc:pssh`, or else of `mspr:pro`. Either outranks one in the media (2.2.2).
    pub fn header(&self) -> Option<&Header> {
        self.pssh.iter().chain(&self.pro).find_map(|object| object.header.as_ref())
    }

    /// Which of a track's KIDs `mspr:kid` is. The document gives it in both byte orders, so either may match.
    pub fn kid_matching(&self, track_kids: &[Kid]) -> Option<Kid> {
        let written = self.kid?;
        [Kid(written), Kid(swap_byte_order(written))].into_iter().find(|kid| track_kids.contains(kid))
    }
}

/// A PlayReady Object: the data of a PlayReady `pssh` box.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Object {
    /// The Rights Management Header.
    pub header: Option<Header>,
    /// The length of the Embedded License Store, if there is one.
    pub licence_store: Option<usize>,
}

impl Object {
    /// Reads an object. Records of unknown types are skipped.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let claimed = bytes.first_chunk().map(|length| u32::from_le_bytes(*length) as usize);
        let bytes = claimed.and_then(|length| bytes.get(..length)).ok_or(Error::CutOff { offset: 0 })?;
        let take = |offset: usize, length: usize| bytes.get(offset..offset + length).ok_or(Error::CutOff { offset });
        let word = |offset| take(offset, 2).map(|word| u16::from_le_bytes([word[0], word[1]]));
        let (mut object, mut offset) = (Self::default(), 6);
        for _ in 0..word(4)? {
            let record = take(offset + 4, word(offset + 2)?.into())?;
            match word(offset)? {
                HEADER_RECORD if object.header.is_none() => object.header = Some(Header::parse(record)?),
                LICENCE_STORE_RECORD => object.licence_store = Some(record.len()),
                _ => {}
            }
            offset += 4 + record.len();
        }
        Ok(object)
    }
}

/// A Rights Management Header, of version 4.0 to 4.3.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// Such as `4.0.0.0`.
    pub version: String,
    /// The keys that it names.
    pub keys: Vec<HeaderKey>,
    /// `LA_URL`: where licences are acquired.
    pub licence_url: Option<String>,
    /// `LUI_URL`: the page where a viewer gets a licence.
    pub licence_page_url: Option<String>,
    /// `DS_ID`: the domain service, in base64.
    pub domain_service: Option<String>,
    /// Whether `DECRYPTORSETUP` says that keys are only known as the media comes.
    pub on_demand: bool,
}

/// A key named by a [`Header`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeaderKey {
    /// In the byte order of `tenc`; the header holds it as a little-endian GUID.
    pub kid: Kid,
    /// `AESCTR`, `AESCBC` or `COCKTAIL`.
    pub algorithm: Option<String>,
    /// What [`Header::check_key`] compares with.
    pub checksum: Option<Vec<u8>>,
}

impl Header {
    /// Reads a header's XML, which is UTF-16 inside an object.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let root = Document::parse(bytes)?.root;
        let data = root.child("DATA").filter(|_| root.is("WRMHEADER")).ok_or(Error::NotHeader)?;
        let info = data.child("PROTECTINFO");
        let mut keys = Vec::new();
        if let Some(kid) = text_of(data, "KID") {
            keys.push(HeaderKey::new(kid, info.and_then(|info| text_of(info, "ALGID")), text_of(data, "CHECKSUM"))?);
        }
        // 4.1 has one KID in PROTECTINFO; 4.2 and 4.3 have a list.
        for kid in
            info.into_iter().chain(info.and_then(|info| info.child("KIDS"))).flat_map(|e| e.children_named("KID"))
        {
            let value = kid.attribute("VALUE").unwrap_or(kid.text());
            keys.push(HeaderKey::new(value, kid.attribute("ALGID"), kid.attribute("CHECKSUM"))?);
        }
        let owned = |name| text_of(data, name).map(str::to_owned);
        Ok(Self {
            version: root.attribute("version").unwrap_or_default().into(),
            keys,
            licence_url: owned("LA_URL"),
            licence_page_url: owned("LUI_URL"),
            domain_service: owned("DS_ID"),
            on_demand: text_of(data, "DECRYPTORSETUP").is_some_and(|setup| setup.eq_ignore_ascii_case("ONDEMAND")),
        })
    }

    /// Whether `key` is the right one for `kid`; `None` if the header has no AES checksum for that KID.
    pub fn check_key(&self, kid: Kid, key: &Key) -> Option<bool> {
        let is_aes = |entry: &&HeaderKey| entry.algorithm.as_deref().is_none_or(|name| name.starts_with("AES"));
        let entry = self.keys.iter().filter(is_aes).find(|entry| entry.kid == kid)?;
        let carried = entry.checksum.as_ref().filter(|carried| carried.len() == 8)?;
        Some(checksum(kid, key).ct_eq(carried).into())
    }
}

fn text_of<'a>(parent: &'a Element, name: &str) -> Option<&'a str> {
    parent.child(name).map(Element::text).filter(|text| !text.is_empty())
}

impl HeaderKey {
    fn new(kid: &str, algorithm: Option<&str>, checksum: Option<&str>) -> Result<Self, Error> {
        let guid = bcast_text::base64(kid).ok().and_then(|bytes| bytes.try_into().ok());
        let checksum = checksum.filter(|text| !text.is_empty()).map(bcast_text::base64).transpose();
        Ok(Self {
            kid: Kid(swap_byte_order(guid.ok_or(Error::Field { field: "KID" })?)),
            algorithm: algorithm.map(str::to_ascii_uppercase),
            checksum: checksum.map_err(|_| Error::Field { field: "CHECKSUM" })?,
        })
    }
}
