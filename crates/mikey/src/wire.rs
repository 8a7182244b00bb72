//! MIKEY's header and payloads as they are on the wire (RFC 3830, section 6), for any pre-shared-key message.
//!
//! [`Message::emit`] gives back the bytes that [`Message::parse`] read, less any padding.

use crate::{
    Error,
    reader::{Reader, fit, put_long, put_short},
};
use alloc::vec::Vec;

/// The most payloads in one message.
pub const MAX_PAYLOADS: usize = 64;

/// A MIKEY message.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message<'a> {
    /// 0 pre-shared key, 1 verification, 6 error.
    pub data_type: u8,
    /// The V bit: the sender wants a verification message.
    pub wants_verification: bool,
    /// The pseudo-random function; 0 is MIKEY-1.
    pub prf: u8,
    /// The crypto session bundle's ID, which goes into key derivation.
    pub csb_id: u32,
    /// The number of crypto sessions.
    pub sessions: u8,
    /// Nine bytes for each session in an SRTP-ID map, or `None` for the empty map of RFC 4563.
    pub session_map: Option<&'a [u8]>,
    /// In wire order.
    pub payloads: Vec<Payload<'a>>,
}

/// One payload of a [`Message`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Payload<'a> {
    /// KEMAC: the encrypted keys and the message's MAC.
    Kemac {
        /// 0 none, 1 AES-CM-128, 2 AES-KW-128.
        cipher: u8,
        /// The key data under that cipher.
        data: &'a [u8],
        /// HMAC-SHA-1, or empty for the null algorithm.
        mac: &'a [u8],
    },
    /// T.
    Timestamp(Timestamp),
    /// ID: the first is the initiator's, the second the responder's.
    Id {
        /// 0 NAI, 1 URI.
        kind: u8,
        /// The identity.
        text: &'a [u8],
    },
    /// V: HMAC-SHA-1, or empty for the null algorithm.
    Verification(&'a [u8]),
    /// SP.
    SecurityPolicy {
        /// The policy's number.
        number: u8,
        /// 0 SRTP.
        protocol: u8,
        /// Its parameters, each a type, a length and a value.
        items: &'a [u8],
    },
    /// RAND.
    Rand(&'a [u8]),
    /// ERR.
    Error {
        /// The error number of RFC 3830, 6.12.
        code: u8,
        /// Reserved.
        reserved: u16,
    },
    /// EXT.
    Extension {
        /// 3 key IDs, 5 OMA BCAST.
        kind: u8,
        /// Its content.
        data: &'a [u8],
    },
}

/// The value of a T payload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Timestamp {
    /// NTP time in UTC.
    NtpUtc(u64),
    /// NTP time.
    Ntp(u64),
    /// A counter, as MBMS and BCAST use.
    Counter(u32),
}

pub(crate) const MAC_LENGTH: usize = 20;

const KEMAC: u8 = 1;
const T: u8 = 5;
const ID: u8 = 6;
const V: u8 = 9;
const SP: u8 = 10;
const RAND: u8 = 11;
const ERR: u8 = 12;
const EXT: u8 = 21;

pub(crate) fn unsupported(field: &'static str, value: impl Into<usize>) -> Error {
    Error::Unsupported { field, value: value.into() }
}

impl<'a> Message<'a> {
    /// A message with an empty session map and no payloads yet.
    pub fn new(data_type: u8, csb_id: u32) -> Self {
        let payloads = Vec::new();
        Self { data_type, wants_verification: false, prf: 0, csb_id, sessions: 0, session_map: None, payloads }
    }

    /// Reads one message. Zero bytes may follow it.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        Self::parse_measured(bytes).map(|(message, _)| message)
    }

    /// Also gives the message's bytes without the padding.
    pub(crate) fn parse_measured(bytes: &'a [u8]) -> Result<(Self, &'a [u8]), Error> {
        let mut reader = Reader::new(bytes, "header");
        match reader.u8()? {
            1 => {}
            other => return Err(unsupported("MIKEY version", other)),
        }
        let (data_type, mut next, v_and_prf) = (reader.u8()?, reader.u8()?, reader.u8()?);
        let mut message = Self::new(data_type, reader.u32()?);
        (message.wants_verification, message.prf) = (v_and_prf & 0x80 != 0, v_and_prf & 0x7F);
        message.sessions = reader.u8()?;
        message.session_map = match reader.u8()? {
            0 => Some(reader.bytes(9 * usize::from(message.sessions))?),
            1 => None,
            other => return Err(unsupported("session map type", other)),
        };
        while next != 0 {
            if message.payloads.len() == MAX_PAYLOADS {
                return Err(unsupported("a payload count above", MAX_PAYLOADS));
            }
            let kind = next;
            reader.part = "list of payloads";
            next = reader.u8()?;
            message.payloads.push(Payload::parse(kind, &mut reader)?);
        }
        if reader.rest.iter().any(|&byte| byte != 0) {
            return Err(Error::Trailing { offset: reader.offset() });
        }
        Ok((message, &bytes[..reader.offset()]))
    }

    /// Writes the message.
    pub fn emit(&self) -> Result<Vec<u8>, Error> {
        let kind_at = |index: usize| self.payloads.get(index).map_or(0, Payload::kind);
        let v_and_prf = u8::from(self.wants_verification) << 7 | fit(self.prf, 7, "PRF")? as u8;
        let mut out = alloc::vec![1, self.data_type, kind_at(0), v_and_prf];
        out.extend(self.csb_id.to_be_bytes());
        out.extend([self.sessions, u8::from(self.session_map.is_none())]);
        if self.session_map.is_some_and(|map| map.len() != 9 * usize::from(self.sessions)) {
            return Err(Error::TooLarge("session map"));
        }
        out.extend_from_slice(self.session_map.unwrap_or_default());
        for (index, payload) in self.payloads.iter().enumerate() {
            out.push(kind_at(index + 1));
            payload.emit(&mut out)?;
        }
        Ok(out)
    }
}

impl<'a> Payload<'a> {
    fn kind(&self) -> u8 {
        match self {
            Self::Kemac { .. } => KEMAC,
            Self::Timestamp(_) => T,
            Self::Id { .. } => ID,
            Self::Verification(_) => V,
            Self::SecurityPolicy { .. } => SP,
            Self::Rand(_) => RAND,
            Self::Error { .. } => ERR,
            Self::Extension { .. } => EXT,
        }
    }

    fn parse(kind: u8, reader: &mut Reader<'a>) -> Result<Self, Error> {
        reader.part = match kind {
            KEMAC => "KEMAC payload",
            T => "timestamp",
            ID => "ID payload",
            V => "V payload",
            RAND => "RAND payload",
            EXT => "extension",
            _ => "SP or ERR payload",
        };
        Ok(match kind {
            KEMAC => Self::Kemac { cipher: reader.u8()?, data: reader.long()?, mac: parse_mac(reader)? },
            T => Self::Timestamp(match reader.u8()? {
                0 => Timestamp::NtpUtc(reader.u64()?),
                1 => Timestamp::Ntp(reader.u64()?),
                2 => Timestamp::Counter(reader.u32()?),
                other => return Err(unsupported("timestamp type", other)),
            }),
            ID => Self::Id { kind: reader.u8()?, text: reader.long()? },
            V => Self::Verification(parse_mac(reader)?),
            SP => Self::SecurityPolicy { number: reader.u8()?, protocol: reader.u8()?, items: reader.long()? },
            RAND => Self::Rand(reader.short()?),
            ERR => Self::Error { code: reader.u8()?, reserved: reader.u16()? },
            EXT => Self::Extension { kind: reader.u8()?, data: reader.long()? },
            other => return Err(unsupported("payload type", other)),
        })
    }

    fn emit(&self, out: &mut Vec<u8>) -> Result<(), Error> {
        match *self {
            Self::Kemac { cipher, data, mac } => {
                out.push(cipher);
                put_long(out, data, "key data")?;
                emit_mac(out, mac)?;
            }
            Self::Timestamp(Timestamp::NtpUtc(time)) => out.extend([0].into_iter().chain(time.to_be_bytes())),
            Self::Timestamp(Timestamp::Ntp(time)) => out.extend([1].into_iter().chain(time.to_be_bytes())),
            Self::Timestamp(Timestamp::Counter(count)) => out.extend([2].into_iter().chain(count.to_be_bytes())),
            Self::Id { kind, text: data } | Self::Extension { kind, data } => {
                out.push(kind);
                put_long(out, data, "identity or extension")?;
            }
            Self::Verification(mac) => emit_mac(out, mac)?,
            Self::SecurityPolicy { number, protocol, items } => {
                out.extend([number, protocol]);
                put_long(out, items, "security policy")?;
            }
            Self::Rand(rand) => put_short(out, rand, "RAND")?,
            Self::Error { code, reserved } => out.extend([code].into_iter().chain(reserved.to_be_bytes())),
        }
        Ok(())
    }
}

fn parse_mac<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], Error> {
    match reader.u8()? {
        0 => Ok(&[]),
        1 => reader.bytes(MAC_LENGTH),
        other => Err(unsupported("MAC algorithm", other)),
    }
}

fn emit_mac(out: &mut Vec<u8>, mac: &[u8]) -> Result<(), Error> {
    if !matches!(mac.len(), 0 | MAC_LENGTH) {
        return Err(Error::TooLarge("MAC"));
    }
    out.push(u8::from(!mac.is_empty()));
    out.extend_from_slice(mac);
    Ok(())
}
