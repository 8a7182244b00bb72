//! The BCAST extension of an STKM. Its fields are those of BCAST 1.3, 7.3; their positions are unconfirmed.

use crate::{
    Error,
    reader::{Reader, fit, put_short},
};
use alloc::vec::Vec;
use core::{fmt, time::Duration};

/// What an STKM says about its TEK and the content under it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct StkmData {
    /// Always 0 when parsed. Another value makes a message that terminals must ignore.
    pub protocol_version: u8,
    /// What may be done with the clear content.
    pub protection: Protection,
    /// The TEK is wrapped under a Terminal Binding Key.
    pub terminal_binding: bool,
    /// The encryption that the TEK is for.
    pub protocol: TrafficProtocol,
    /// The traffic is authenticated too.
    pub traffic_authentication: bool,
    /// The TEK lives for two to this power of seconds; at most 15.
    pub lifetime_exponent: u8,
    /// Conditions beyond holding the key.
    pub access: Option<AccessCriteria>,
}

/// `protection_after_reception` (7.3, table 2).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protection {
    /// 0: in this profile the same as [`Protection::RenderOnly`].
    Content = 0,
    /// 1: render it, or play back a protected recording; no digital output.
    RenderOnly = 1,
    /// 2: as 1, and protected digital outputs are allowed.
    ProtectedOutputs = 2,
    /// 3: no rules once it is received.
    Service = 3,
}

impl Protection {
    /// From the field's value; only its two low bits count.
    pub const fn from_bits(bits: u8) -> Self {
        [Self::Content, Self::RenderOnly, Self::ProtectedOutputs, Self::Service][(bits & 3) as usize]
    }

    /// Whether the clear content may go to a file, a pipe or the network.
    pub const fn allows_export(self) -> bool {
        matches!(self, Self::Service)
    }
}

impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Content | Self::RenderOnly => "content protection, no digital output",
            Self::ProtectedOutputs => "content protection, protected outputs only",
            Self::Service => "service protection",
        })
    }
}

/// `traffic_protection_protocol` (7.2). All eight values are taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum TrafficProtocol {
    /// IPsec ESP.
    Ipsec = 0,
    /// SRTP.
    Srtp = 1,
    /// ISMACryp.
    IsmaCryp = 2,
    /// DCF.
    Dcf = 3,
    /// No encryption.
    Null = 4,
    /// Common Encryption in counter mode.
    CencCtr = 5,
    /// Common Encryption in CBC mode.
    CencCbc1 = 6,
    /// Segment Encryption and Authentication.
    SeaCbc = 7,
}

impl TrafficProtocol {
    /// From the field's value; only its three low bits count.
    pub const fn from_bits(bits: u8) -> Self {
        use TrafficProtocol::*;
        [Ipsec, Srtp, IsmaCryp, Dcf, Null, CencCtr, CencCbc1, SeaCbc][(bits & 7) as usize]
    }
}

impl fmt::Display for TrafficProtocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["IPsec", "SRTP", "ISMACryp", "DCF", "null", "CENC-CTR", "CENC-CBC1", "SEA-CBC"][*self as usize])
    }
}

/// Conditions on access to a programme.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct AccessCriteria {
    /// The TEK may leave the card only through a secure channel.
    pub secure_channel: bool,
    /// All must be met.
    pub criteria: Vec<Criterion>,
}

/// An access criteria descriptor.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Criterion {
    /// Tag 1.
    Parental(ParentalRating),
    /// Tag 2: a location restriction, uninterpreted.
    Location(Vec<u8>),
    /// Any other tag.
    Unknown {
        /// The tag.
        tag: u8,
        /// Its value.
        value: Vec<u8>,
    },
}

/// A programme's rating.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ParentalRating {
    /// The rating system in OMA's registry: 0 DVB, 3 MPAA, 7 US TV, 9 FSK, 10 generic, and others.
    pub rating_type: u8,
    /// The rating in that system.
    pub value: u8,
    /// The ISO 3166 codes of the countries where it applies, if it names any.
    pub countries: Option<Vec<[u8; 2]>>,
}

impl ParentalRating {
    /// A rating for every country.
    pub fn new(rating_type: u8, value: u8) -> Self {
        Self { rating_type, value, countries: None }
    }

    /// Whether this rating is stricter than a level granted in the same system.
    pub fn exceeds(&self, granted: u8) -> bool {
        match self.rating_type {
            2 | 4 | 5 | 6 | 8 => self.value < granted,
            _ => self.value > granted,
        }
    }
}

impl StkmData {
    /// Service protection for 256 seconds, with no binding and no criteria.
    pub fn new(protocol: TrafficProtocol) -> Self {
        Self {
            protocol_version: 0,
            protection: Protection::Service,
            terminal_binding: false,
            protocol,
            traffic_authentication: false,
            lifetime_exponent: 8,
            access: None,
        }
    }

    /// How long the TEK lives.
    pub fn lifetime(&self) -> Duration {
        Duration::from_secs(1 << self.lifetime_exponent.min(15))
    }

    /// Reads the extension, after its subtype byte.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, "STKM extension");
        let first = reader.u8()?;
        if first >> 4 != 0 {
            return Err(Error::Version(first >> 4));
        }
        let second = reader.u8()?;
        Ok(Self {
            protocol_version: 0,
            protection: Protection::from_bits(first >> 2),
            terminal_binding: first & 2 != 0,
            protocol: TrafficProtocol::from_bits(second >> 5),
            traffic_authentication: second & 0x10 != 0,
            lifetime_exponent: second & 0x0F,
            access: (first & 1 != 0).then(|| AccessCriteria::parse(&mut reader)).transpose()?,
        })
    }

    /// Writes the extension, without its subtype byte.
    pub fn emit(&self) -> Result<Vec<u8>, Error> {
        let version = fit(self.protocol_version, 4, "protocol version")? as u8;
        let lifetime = fit(self.lifetime_exponent, 4, "lifetime")? as u8;
        let flags = u8::from(self.terminal_binding) << 1 | u8::from(self.access.is_some());
        let mut out = alloc::vec![
            version << 4 | (self.protection as u8) << 2 | flags,
            (self.protocol as u8) << 5 | u8::from(self.traffic_authentication) << 4 | lifetime,
        ];
        if let Some(access) = &self.access {
            out.extend([u8::from(access.secure_channel), fit(access.criteria.len(), 8, "number of criteria")? as u8]);
            access.criteria.iter().try_for_each(|criterion| criterion.emit(&mut out))?;
        }
        Ok(out)
    }
}

impl AccessCriteria {
    fn parse(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let mut access = Self { secure_channel: reader.u8()? & 1 != 0, criteria: Vec::new() };
        for _ in 0..reader.u8()? {
            access.criteria.push(Criterion::parse(reader.u8()?, reader.short()?)?);
        }
        Ok(access)
    }
}

impl Criterion {
    fn parse(tag: u8, value: &[u8]) -> Result<Self, Error> {
        Ok(match tag {
            1 => {
                let mut reader = Reader::new(value, "parental rating");
                let first = reader.u8()?;
                let mut rating = ParentalRating::new(first >> 1, reader.u8()?);
                if first & 1 != 0 {
                    let count = usize::from(reader.u8()?);
                    rating.countries = Some(reader.bytes(2 * count)?.as_chunks().0.to_vec());
                }
                Self::Parental(rating)
            }
            2 => Self::Location(value.to_vec()),
            _ => Self::Unknown { tag, value: value.to_vec() },
        })
    }

    fn emit(&self, out: &mut Vec<u8>) -> Result<(), Error> {
        let (tag, value) = match self {
            Self::Parental(ParentalRating { rating_type, value, countries }) => {
                let first = (fit(*rating_type, 7, "rating type")? as u8) << 1 | u8::from(countries.is_some());
                let mut bytes = alloc::vec![first, *value];
                if let Some(countries) = countries {
                    bytes.push(fit(countries.len(), 8, "number of countries")? as u8);
                    bytes.extend_from_slice(countries.as_flattened());
                }
                (1, bytes)
            }
            Self::Location(value) => (2, value.clone()),
            Self::Unknown { tag, value } => (*tag, value.clone()),
        };
        out.push(tag);
        put_short(out, &value, "access criterion")
    }
}
