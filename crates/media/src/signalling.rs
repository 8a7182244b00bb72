//! `pssh` (ISO/IEC 23001-7, 8.1), `obpd` (OMA BCAST SPCP 1.3, 6.15.2.3) and `obki`.

use crate::boxes::{Mp4Box, Reader, emit_full};
use crate::error::{Fault, Reason, Result};
use alloc::vec::Vec;
use bcast_mikey::{Kid, StkmKid};

/// The SystemID that our packager writes. None was registered for the Smartcard Profile, so any is accepted.
pub const SYSTEM_ID: [u8; 16] = 0x1c5f0d88_d010_5ce9_9fc0_baf8c8af8a3b_u128.to_be_bytes();

/// The KeyIDType of the DRM Profile.
pub const KEY_ID_DRM_PROFILE: u8 = 0;
/// The KeyIDType and STKM_KIDType of the Smartcard Profile.
pub const KEY_ID_SMARTCARD_PROFILE: u8 = 1;

const ISSUER: u8 = 0x80;
const STKM: u8 = 0x40;
const TBK: u8 = 0x20;
const TBK_ISSUER: u8 = 0x10;
const KID_LIST: u8 = 0x08;

/// A Protection System Specific Header box.
///
/// ```
/// use bcast_media::{Obpd, Pssh, SYSTEM_ID};
///
/// let mut obpd = Obpd::default();
/// obpd.access.issuer_url = Some(b"https://bsm.example/keymanagement");
/// let data = obpd.emit()?;
/// let bytes = Pssh { version: 0, system_id: SYSTEM_ID, kids: &[], data: &data }.emit();
/// assert_eq!(Pssh::parse(&bytes)?.obpd(), Some(Ok(obpd)));
/// # Ok::<(), bcast_media::Fault>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Pssh<'a> {
    /// 0, or 1 for a box that can list KIDs.
    pub version: u8,
    /// The key management system.
    pub system_id: [u8; 16],
    /// The KIDs that the data applies to.
    pub kids: &'a [[u8; 16]],
    /// The system's own data.
    pub data: &'a [u8],
}

impl<'a> Pssh<'a> {
    /// The extended type of PIFF's form of the box.
    pub const PIFF_UUID: [u8; 16] = 0xd08a4f18_10f3_4a82_b6c8_32d8aba183d3_u128.to_be_bytes();

    /// Reads the whole box at the start of `bytes`.
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let found = Mp4Box::parse(bytes, 0)?;
        Self::from_box(&found).unwrap_or(Err(found.fault(Reason::BadField("type, which should be 'pssh',"))))
    }

    /// Reads a `pssh` box or PIFF's `uuid` form of it; `None` for any other box.
    pub fn from_box(found: &Mp4Box<'a>) -> Option<Result<Self>> {
        is_pssh(found).then(|| {
            let (version, _, mut reader) = found.full()?;
            if version > 1 {
                return Err(found.fault(Reason::UnsupportedVersion(version)));
            }
            let system_id = reader.array()?;
            let count = reader.u32_if(version == 1)?.unwrap_or(0);
            let kids = reader.table(count, 16)?.as_chunks().0;
            let len = reader.u32()?;
            Ok(Self { version, system_id, kids, data: reader.table(len, 1)? })
        })
    }

    /// The listed KIDs.
    pub fn kids(&self) -> impl ExactSizeIterator<Item = Kid> + use<'a> {
        self.kids.iter().map(|&kid| Kid(kid))
    }

    /// The Smartcard Profile's data; `None` if the data is not an `obpd` box. The SystemID plays no part.
    pub fn obpd(&self) -> Option<Result<Obpd<'a>>> {
        Obpd::is_obpd(self.data).then(|| Obpd::parse(self.data))
    }

    /// The whole box. It is of version 1 if it lists KIDs.
    pub fn emit(&self) -> Vec<u8> {
        let version = u8::from(self.version > 0 || !self.kids.is_empty());
        let mut out = Vec::new();
        emit_full(&mut out, b"pssh", version, 0, |out| {
            out.extend(self.system_id);
            if version == 1 {
                out.extend((self.kids.len() as u32).to_be_bytes());
                out.extend(self.kids.as_flattened());
            }
            out.extend((self.data.len() as u32).to_be_bytes());
            out.extend(self.data);
        });
        out
    }
}

pub(crate) fn is_pssh(found: &Mp4Box<'_>) -> bool {
    found.kind == b"pssh" || found.uuid() == Some(&Pssh::PIFF_UUID)
}

/// The optional fields that `obpd` and `obki` share: how to get at a key. URLs are bytes from outside.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Access<'a> {
    /// Where to subscribe.
    pub issuer_url: Option<&'a [u8]>,
    /// The MIKEY message that carries the TEK.
    pub stkm: Option<&'a [u8]>,
    /// The Terminal Binding Key that wraps the TEK.
    pub tbk_id: Option<u32>,
    /// Where to get that key. The syntax has it only beside `tbk_id`.
    pub tbk_issuer_url: Option<&'a [u8]>,
}

impl<'a> Access<'a> {
    fn parse(flags: u8, reader: &mut Reader<'a>) -> Result<Self> {
        let field = |reader: &mut Reader<'a>, wanted: u8| {
            (flags & wanted == wanted).then(|| reader.u16().and_then(|len| reader.take(len.into()))).transpose()
        };
        Ok(Self {
            issuer_url: field(reader, ISSUER)?,
            stkm: field(reader, STKM)?,
            tbk_id: reader.u32_if(flags & TBK != 0)?,
            tbk_issuer_url: field(reader, TBK | TBK_ISSUER)?,
        })
    }

    /// The flags, and the fields' bytes.
    fn emit(&self) -> core::result::Result<(u8, Vec<u8>), Reason> {
        let (mut flags, mut out) = (0, Vec::new());
        let tbk_id = self.tbk_id.map(u32::to_be_bytes);
        let fields = [
            (ISSUER, self.issuer_url),
            (STKM, self.stkm),
            (TBK, tbk_id.as_ref().map(|id| &id[..])),
            (TBK_ISSUER, self.tbk_id.and(self.tbk_issuer_url)),
        ];
        for (flag, bytes) in fields {
            let Some(bytes) = bytes else { continue };
            flags |= flag;
            if flag != TBK {
                crate::limits::within(bytes.len(), u16::MAX.into(), "bytes in a URL or STKM")?;
                out.extend((bytes.len() as u16).to_be_bytes());
            }
            out.extend(bytes);
        }
        Ok((flags, out))
    }
}

/// The table of explicit mapping: its nth entry names the TEK of the nth KID.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StkmKidList<'a> {
    /// STKM_KIDType.
    pub id_type: u8,
    /// The length of each entry: 9 for a raw STKM_KID.
    pub id_len: u8,
    /// The entries, end to end.
    pub ids: &'a [u8],
}

impl<'a> StkmKidList<'a> {
    /// A Smartcard Profile table of raw STKM_KIDs.
    pub fn new(ids: &'a [[u8; 9]]) -> Self {
        Self { id_type: KEY_ID_SMARTCARD_PROFILE, id_len: 9, ids: ids.as_flattened() }
    }

    /// Each entry as an STKM_KID, or `None` where it is not one.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Option<StkmKid>> + use<'a> {
        let id_type = self.id_type;
        self.ids.chunks_exact(self.id_len.max(1).into()).map(move |id| stkm_kid(id_type, id))
    }
}

/// The data of a Smartcard Profile `pssh`, and of an MPD's `PsshData`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Obpd<'a> {
    /// The table of explicit mapping; `None` means implicit mapping.
    pub stkm_kids: Option<StkmKidList<'a>>,
    /// The issuer, STKM and TBK.
    pub access: Access<'a>,
}

impl<'a> Obpd<'a> {
    /// Whether `bytes` begin with an `obpd` header.
    pub fn is_obpd(bytes: &[u8]) -> bool {
        bytes.get(4..8) == Some(b"obpd")
    }

    /// Reads the whole FullBox, header included. Offsets in faults count from the start of `bytes`.
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let found = Mp4Box::parse(bytes, 0)?;
        if found.kind != b"obpd" {
            return Err(found.fault(Reason::BadField("type, which should be 'obpd',")));
        }
        let mut reader = version_zero(&found)?;
        let flags = reader.u8()?;
        let mut stkm_kids = None;
        if flags & KID_LIST != 0 {
            let (count, [id_type, id_len]) = (reader.u32()?, reader.array()?);
            if id_len == 0 && count > 0 {
                return Err(found.fault(Reason::BadField("STKM_KIDLength")));
            }
            stkm_kids = Some(StkmKidList { id_type, id_len, ids: reader.table(count, id_len.into())? });
        }
        Ok(Self { stkm_kids, access: Access::parse(flags, &mut reader)? })
    }

    /// The whole FullBox. Fails if a field is too long for its length.
    pub fn emit(&self) -> Result<Vec<u8>> {
        let (flags, fields) = self.access.emit().map_err(|reason| Fault::new(0, None, reason))?;
        let mut out = Vec::new();
        emit_full(&mut out, b"obpd", 0, 0, |out| {
            out.push(flags | self.stkm_kids.map_or(0, |_| KID_LIST));
            if let Some(list) = self.stkm_kids {
                let count = list.iter().len();
                out.extend((count as u32).to_be_bytes());
                out.extend([list.id_type, list.id_len]);
                out.extend(list.ids.iter().take(count * usize::from(list.id_len)));
            }
            out.extend(fields);
        });
        Ok(out)
    }
}

/// One entry of an `obki` (Key Info) box. The box's layout is unconfirmed: see docs/protocol.md.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KeyInfo<'a> {
    /// [`KEY_ID_SMARTCARD_PROFILE`] or [`KEY_ID_DRM_PROFILE`].
    pub id_type: u8,
    /// The KeyID as stored.
    pub id: &'a [u8],
    /// The issuer, STKM and TBK.
    pub access: Access<'a>,
}

impl<'a> KeyInfo<'a> {
    /// The entries of an `obki` box.
    pub fn parse_box(obki: &Mp4Box<'a>) -> Result<Vec<Self>> {
        let mut reader = version_zero(obki)?;
        let mut entries = Vec::new();
        for _ in 0..reader.u8()? {
            let [flags, id_type, len] = reader.array()?;
            entries.push(Self { id_type, id: reader.take(len.into())?, access: Access::parse(flags, &mut reader)? });
        }
        Ok(entries)
    }

    /// A whole `obki` box. Fails if there are too many entries or a field is too long for its length.
    pub fn emit_box(entries: &[Self]) -> Result<Vec<u8>> {
        let fault = |reason| Fault::new(0, None, reason);
        let byte = |count, what| crate::limits::within(count, 255, what).map(|()| count as u8).map_err(fault);
        let mut body = alloc::vec![byte(entries.len(), "keys")?];
        for entry in entries {
            let (flags, fields) = entry.access.emit().map_err(fault)?;
            body.extend([flags, entry.id_type, byte(entry.id.len(), "bytes in a KeyID")?]);
            body.extend(entry.id);
            body.extend(fields);
        }
        let mut out = Vec::new();
        emit_full(&mut out, b"obki", 0, 0, |out| out.extend(body));
        Ok(out)
    }

    /// The TEK's name, if this is a Smartcard Profile entry whose KeyID is an STKM_KID, raw or in base64.
    pub fn stkm_kid(&self) -> Option<StkmKid> {
        stkm_kid(self.id_type, self.id)
    }
}

pub(crate) fn stkm_kid(id_type: u8, id: &[u8]) -> Option<StkmKid> {
    if id_type != KEY_ID_SMARTCARD_PROFILE {
        return None;
    }
    if let Ok(raw) = <[u8; 9]>::try_from(id) {
        return Some(StkmKid::from_bytes(raw));
    }
    // Nine bytes are twelve letters with no padding. A general base64 decoder would cost firmware 2 KiB.
    const LETTERS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let text: &[u8; 12] = id.strip_suffix(b"\0").unwrap_or(id).trim_ascii().try_into().ok()?;
    let mut bits = 0u128;
    for letter in text {
        bits = bits << 6 | LETTERS.iter().position(|known| known == letter)? as u128;
    }
    bits.to_be_bytes().last_chunk().copied().map(StkmKid::from_bytes)
}

pub(crate) fn version_zero<'a>(found: &Mp4Box<'a>) -> Result<Reader<'a>> {
    match found.full()? {
        (0, _, reader) => Ok(reader),
        (version, ..) => Err(found.fault(Reason::UnsupportedVersion(version))),
    }
}
