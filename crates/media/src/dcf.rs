//! The OMA DRM Content Format: a whole file, or a DASH segment, encrypted inside an `odrm` box.

use crate::boxes::{Boxes, FourCc, Header, Mp4Box, emit_full};
use crate::engine::{Engine, Iv, padding};
use crate::error::{Error, Fault, Reason, Result};
use crate::keys::{KeyId, KeyRequest, Keys, Scheme, Signal};
use crate::ring::{REFUSED, Supply, with_keys};
use crate::signalling::{KEY_ID_DRM_PROFILE, KEY_ID_SMARTCARD_PROFILE, KeyInfo, stkm_kid, version_zero};
use alloc::vec::Vec;
use bcast_mikey::Key;
use core::ops::Range;

/// Plain MBMS names the TEK in the issuer URL: this, then the STKM_KID in base64. Unconfirmed: see docs/protocol.md.
pub const MBMS_KEY_URL: &str = "mbms-key://";

/// `ohdr`'s EncryptionMethod.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// Not encrypted.
    Null = 0,
    /// AES-128-CBC.
    Cbc = 1,
    /// AES-128-CTR with a 128-bit counter.
    Ctr = 2,
}

/// The common headers (`ohdr`) of a DCF or a PDCF track. The text fields are bytes from outside.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Headers<'a> {
    /// The cipher.
    pub method: Method,
    /// Whether the content has PKCS#7 padding.
    pub padded: bool,
    /// The length of the clear content; 0 if unknown.
    pub clear_len: u64,
    /// The content ID.
    pub content_id: &'a [u8],
    /// The rights issuer's URL.
    pub issuer_url: &'a [u8],
    /// `Name:value` pairs, each ended by a zero byte.
    pub text_headers: &'a [u8],
    /// The entries of `obki`.
    pub key_info: Vec<KeyInfo<'a>>,
}

impl<'a> Headers<'a> {
    /// Reads an `ohdr` box.
    pub fn parse(ohdr: &Mp4Box<'a>) -> Result<Self> {
        let mut reader = version_zero(ohdr)?;
        let [method, padding] = reader.array()?;
        let method = match method {
            0 => Method::Null,
            1 => Method::Cbc,
            2 => Method::Ctr,
            _ => return Err(ohdr.fault(Reason::Unsupported("an EncryptionMethod other than null, CBC and CTR"))),
        };
        if padding > 1 || (padding == 1 && method == Method::Ctr) {
            return Err(ohdr.fault(Reason::BadField("PaddingScheme")));
        }
        let clear_len = reader.u64()?;
        let lengths = [reader.u16()?, reader.u16()?, reader.u16()?];
        Ok(Self {
            method,
            padded: padding == 1 && method == Method::Cbc,
            clear_len,
            content_id: reader.take(lengths[0].into())?,
            issuer_url: reader.take(lengths[1].into())?,
            text_headers: reader.take(lengths[2].into())?,
            key_info: reader.boxes().first(b"obki")?.map_or(Ok(Vec::new()), |obki| KeyInfo::parse_box(&obki))?,
        })
    }

    /// The whole `ohdr` box. Fails if a field is too long for its length.
    pub fn emit(&self) -> Result<Vec<u8>> {
        let texts = [self.content_id, self.issuer_url, self.text_headers];
        for text in texts {
            crate::limits::within(text.len(), u16::MAX.into(), "bytes in a DCF header")
                .map_err(|reason| Fault::new(0, None, reason))?;
        }
        let obki = if self.key_info.is_empty() { Vec::new() } else { KeyInfo::emit_box(&self.key_info)? };
        let mut out = Vec::new();
        emit_full(&mut out, b"ohdr", 0, 0, |out| {
            out.extend([self.method as u8, self.padded.into()]);
            out.extend(self.clear_len.to_be_bytes());
            out.extend(texts.iter().flat_map(|text| (text.len() as u16).to_be_bytes()));
            out.extend(texts.concat());
            out.extend(obki);
        });
        Ok(out)
    }

    /// The key's name: a Smartcard Profile entry of `obki`, else an `mbms-key://` issuer URL, else a DRM Profile
    /// entry, else the content ID. `None` if a Smartcard Profile key is meant but its ID is not an STKM_KID.
    pub fn key_id(&self) -> Option<KeyId> {
        let of_type = |id_type| self.key_info.iter().find(|entry| entry.id_type == id_type);
        if let Some(entry) = of_type(KEY_ID_SMARTCARD_PROFILE) {
            return entry.stkm_kid().map(KeyId::Stkm);
        }
        match self.issuer_url.split_at_checked(MBMS_KEY_URL.len()) {
            Some((scheme, id)) if scheme.eq_ignore_ascii_case(MBMS_KEY_URL.as_bytes()) => {
                stkm_kid(KEY_ID_SMARTCARD_PROFILE, id).map(KeyId::Stkm)
            }
            _ => Some(KeyId::Drm(of_type(KEY_ID_DRM_PROFILE).map_or(self.content_id, |entry| entry.id).to_vec())),
        }
    }

    pub(crate) fn required_key_id(&self) -> core::result::Result<KeyId, Reason> {
        self.key_id().ok_or(Reason::BadField("KeyID, which should be a 9-byte STKM_KID,"))
    }
}

/// Whether a top-level box of this type may stand beside `odrm` in a DCF.
pub fn is_wrapping(kind: FourCc) -> bool {
    matches!(&kind.0, b"ftyp" | b"styp" | b"free" | b"skip" | b"mdri")
}

/// Whether `file`, of which the start is enough, is a DCF.
pub fn is_dcf(file: &[u8]) -> bool {
    let stop = Boxes::new(file, 0).find_map(|found| match found {
        Ok(found) => (!is_wrapping(found.kind)).then_some(Some(found.kind)),
        Err(fault) => Some(fault.in_box),
    });
    stop.flatten().is_some_and(|kind| kind == b"odrm")
}

/// An `odrm` box, as far as its data.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Container<'a> {
    /// Where the box starts in its file.
    pub offset: u64,
    /// The MIME type of the clear content.
    pub content_type: &'a [u8],
    /// The common headers.
    pub headers: Headers<'a>,
    /// The IV; zero for the null method.
    pub iv: [u8; 16],
    /// Where the data after the IV lies in the file.
    pub data: Range<u64>,
}

impl<'a> Container<'a> {
    /// Reads the `odrm` box at `offset` of a file. `start` must hold it at least as far as the IV.
    pub fn parse(start: &'a [u8], offset: u64) -> Result<Self> {
        let odrm = Header::parse(start, offset)?;
        let fault = |reason| Fault::new(offset, Some(odrm.kind), reason);
        let missing = |kind: &[u8; 4]| fault(Reason::MissingBox(FourCc(*kind)));
        let (mut at, mut odhe) = (odrm.len + 4, None);
        let (odda, rest, position) = loop {
            let (rest, position) = (start.get(at..).unwrap_or_default(), offset.saturating_add(at as u64));
            if odrm.size.is_some_and(|size| at as u64 >= size) {
                return Err(missing(b"odda"));
            }
            let header = Header::parse(rest, position)?;
            if header.kind == b"odda" {
                break (header, rest, position);
            }
            let child = Mp4Box::parse(rest, position)?;
            odhe = odhe.or((child.kind == b"odhe").then_some(child));
            at += child.bytes.len();
        };
        let odhe = odhe.ok_or(missing(b"odhe"))?;
        let mut reader = version_zero(&odhe)?;
        let content_type = reader.u8().and_then(|len| reader.take(len.into()))?;
        let headers = Headers::parse(&reader.boxes().first(b"ohdr")?.ok_or(odhe.missing(b"ohdr"))?)?;

        let fault = |reason| Fault::new(position, Some(odda.kind), reason);
        let (fixed, iv_len) = (odda.len + 12, if headers.method == Method::Null { 0 } else { 16 });
        let fields = rest.get(odda.len + 4..fixed + iv_len).ok_or(fault(Reason::Truncated))?;
        let len = crate::boxes::number(&fields[..8]);
        let size = len.checked_add(fixed as u64).filter(|&size| odda.size.is_none_or(|declared| size <= declared));
        let end = size.and_then(|size| position.checked_add(size)).filter(|_| len >= iv_len as u64);
        let end = end.ok_or(fault(Reason::TooShort))?;
        if odrm.size.is_some_and(|size| end - offset > size) {
            return Err(fault(Reason::OverrunsParent));
        }
        let data = end - (len - iv_len as u64)..end;
        Ok(Self { offset, content_type, headers, iv: Iv::new(&fields[8..]).bytes(), data })
    }

    /// Signals the `obki` entries, fetches the key, and returns a cipher for the data.
    pub fn open<K: Keys>(&self, keys: &mut K) -> core::result::Result<DataCipher, Error<K::Error>> {
        let mut engine = Engine::default();
        let cursor = with_keys(keys, |supply| self.start(supply, &mut engine))?;
        Ok(DataCipher { engine, cursor })
    }

    /// Signals the `obki` entries and fetches the key, if there is one to fetch.
    pub(crate) fn fetch_key(&self, supply: &mut dyn Supply<'a>) -> Result<Option<Key>> {
        let fault = |reason| odrm_fault(self.offset, reason);
        let len = self.data.end - self.data.start;
        if self.headers.method == Method::Cbc && (!len.is_multiple_of(16) || (len == 0 && self.headers.padded)) {
            return Err(fault(Reason::PartialBlock(len)));
        }
        self.headers.key_info.iter().for_each(|&entry| supply.signal(Signal::KeyInfo(entry)));
        if self.headers.method == Method::Null {
            return Ok(None);
        }
        let request =
            KeyRequest { id: self.headers.required_key_id().map_err(fault)?, track: None, scheme: Scheme::Dcf };
        supply.key(&request).map(Some).ok_or(fault(REFUSED))
    }

    pub(crate) fn start(&self, supply: &mut dyn Supply<'a>, engine: &mut Engine) -> Result<Cursor> {
        if let Some(key) = self.fetch_key(supply)? {
            engine.select(&key, &mut []);
        }
        let Headers { method, padded, clear_len, .. } = self.headers;
        let len = self.data.end - self.data.start;
        Ok(Cursor { offset: self.offset, method, padded, clear_len, iv: self.iv, len, left: len })
    }
}

fn odrm_fault(offset: u64, reason: Reason) -> Fault {
    Fault::new(offset, Some(FourCc(*b"odrm")), reason)
}

/// A whole DCF.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dcf<'a> {
    /// Whether it begins with `styp`, as a DASH segment must.
    pub is_segment: bool,
    /// Its content.
    pub container: Container<'a>,
    /// Whether `mdri` holds anything but rights objects, transaction IDs, user data and padding: that is, an
    /// OMADRMSignature. How one is keyed is unknown, so it is never verified.
    pub has_signature: bool,
}

impl<'a> Dcf<'a> {
    /// Reads a DCF that lies at `offset` in its file.
    pub fn parse(file: &'a [u8], offset: u64) -> Result<Self> {
        let (mut is_segment, mut container, mut has_signature) = (false, None, false);
        for found in Boxes::new(file, offset) {
            let found = found?;
            match &found.kind.0 {
                b"odrm" | b"ftyp" | b"styp" if container.is_some() => return Err(found.fault(MULTIPART)),
                b"styp" => is_segment = true,
                b"odrm" => {
                    let parsed = Container::parse(found.bytes, found.offset)?;
                    if parsed.data.end > found.end() {
                        return Err(found.fault(Reason::Truncated));
                    }
                    container = Some(parsed);
                }
                b"mdri" => {
                    let is_other = |kind: FourCc| matches!(&kind.0, b"odrb" | b"odtt" | b"udta" | b"free" | b"skip");
                    has_signature |= found.children().flatten().any(|child| !is_other(child.kind));
                }
                b"moov" | b"moof" | b"mdat" => return Err(found.fault(MULTIPART)),
                _ => {}
            }
        }
        let container = container.ok_or(Fault::new(offset, None, Reason::MissingBox(FourCc(*b"odrm"))))?;
        Ok(Self { is_segment, container, has_signature })
    }
}

/// The refusal of a DCF that holds, or shares its file with, other content.
pub const MULTIPART: Reason = Reason::Unsupported("a DCF with other content in the same file");

/// Decrypts a DCF's data piece by piece.
pub struct DataCipher {
    engine: Engine,
    cursor: Cursor,
}

impl DataCipher {
    /// Decrypts the next piece in place and returns its clear length, which is less only for the last.
    /// Every piece but the last must be a multiple of 16 bytes long.
    pub fn decrypt(&mut self, piece: &mut [u8]) -> Result<usize> {
        self.cursor.decrypt(&mut self.engine, piece)
    }
}

impl core::fmt::Debug for DataCipher {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("DataCipher").finish_non_exhaustive()
    }
}

/// How far a DCF's data has been decrypted.
pub(crate) struct Cursor {
    offset: u64,
    method: Method,
    padded: bool,
    clear_len: u64,
    iv: [u8; 16],
    len: u64,
    left: u64,
}

impl Cursor {
    /// On failure the piece is untouched.
    pub fn decrypt(&mut self, engine: &mut Engine, piece: &mut [u8]) -> Result<usize> {
        let fault = |reason| odrm_fault(self.offset, reason);
        let left =
            self.left.checked_sub(piece.len() as u64).filter(|&left| left == 0 || piece.len().is_multiple_of(16));
        let left = left.ok_or(fault(Reason::PartialBlock(piece.len() as u64)))?;
        let mut cut = 0;
        if left == 0 {
            if let (true, [earlier @ .., last]) = (self.padded, piece.as_chunks().0) {
                cut = padding(engine, *earlier.last().unwrap_or(&self.iv), *last).ok_or(fault(Reason::BadPadding))?;
            }
            let (declared, found) = (self.clear_len, self.len - cut as u64);
            if declared != 0 && declared != found {
                return Err(fault(Reason::WrongLength { declared, found }));
            }
        }
        self.left = left;
        decrypt_range(engine, self.method, piece, 0..piece.len(), &mut self.iv);
        Ok(piece.len() - cut)
    }
}

/// Decrypts `range` at once, and moves `iv` on past its whole blocks.
pub(crate) fn decrypt_range(
    engine: &mut Engine,
    method: Method,
    data: &mut [u8],
    range: Range<usize>,
    iv: &mut [u8; 16],
) {
    match method {
        Method::Null => {}
        Method::Cbc => {
            let mut chain = Iv::new(iv);
            engine.cbc(data, range.start, range.len(), &mut chain);
            *iv = chain.bytes();
        }
        Method::Ctr => {
            // Unlike CENC's, this counter carries into its high half.
            let counter = u128::from_be_bytes(*iv);
            let before_carry = ((u128::from(!(counter as u64)) + 1) * 16).min(range.len() as u128) as usize;
            let after = |bytes: usize| counter.wrapping_add(bytes as u128 / 16).to_be_bytes();
            engine.ctr(data, range.start, before_carry, Iv::new(iv), 0);
            engine.ctr(data, range.start + before_carry, range.len() - before_carry, Iv::new(&after(before_carry)), 0);
            *iv = after(range.len());
        }
    }
    engine.flush(data);
}

/// Builds a DCF of `content`: a DASH segment (`styp`) or a file (`ftyp`). The padding and clear length in `headers`
/// are set here.
pub fn encrypt(
    content: &[u8],
    content_type: &str,
    is_segment: bool,
    headers: &Headers<'_>,
    key: &Key,
    iv: &[u8; 16],
) -> Result<Vec<u8>> {
    let method = headers.method;
    let ohdr = Headers { padded: method == Method::Cbc, clear_len: content.len() as u64, ..headers.clone() }.emit()?;
    let type_len = u8::try_from(content_type.len()).map_err(|_| Fault::new(0, None, Reason::BadField("MIME type")))?;
    let mut data = content.to_vec();
    if method == Method::Cbc {
        crate::sea::encrypt_cbc(key, iv, &mut data);
    } else {
        let mut engine = Engine::default();
        engine.select(key, &mut []);
        decrypt_range(&mut engine, method, &mut data, 0..content.len(), &mut { *iv });
    }
    let iv = if method == Method::Null { &[][..] } else { iv };
    let mut odhe = Vec::new();
    emit_full(&mut odhe, b"odhe", 0, 0, |out| out.extend([&[type_len], content_type.as_bytes(), &ohdr].concat()));

    // The format asks for 64-bit sizes on `odrm` and `odda`.
    let large =
        |kind: &[u8; 4], body: usize| [&[0, 0, 0, 1], &kind[..], &(20 + body as u64).to_be_bytes(), &[0; 4]].concat();
    let len = iv.len() + data.len();
    let file_type: &[u8] = if is_segment { b"\0\0\0\x14styp" } else { b"\0\0\0\x14ftyp" };
    let (odrm, odda) = (large(b"odrm", odhe.len() + 28 + len), large(b"odda", 8 + len));
    Ok([file_type, b"odcf\0\0\0\x02odcf", &odrm, &odhe, &odda, &(len as u64).to_be_bytes(), iv, &data].concat())
}
