//! The ALC packet: an LCT header (RFC 3451, 5651), a FEC Payload ID and symbols.

const EXT_TIME: u8 = 2;
const EXT_FTI: u8 = 64;
const EXT_FDT: u8 = 192;
const EXT_CENC: u8 = 193;

/// Why a datagram is not an ALC packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PacketError {
    /// The first four bits are not an LCT version.
    #[error("LCT version {0} is unknown; check that this port carries FLUTE")]
    Version(u8),
    /// The datagram ends inside its header.
    #[error("the datagram is shorter than its LCT header; check that this port carries FLUTE")]
    CutOff,
    /// The header's length does not fit its fields and extensions.
    #[error("the LCT header's length does not fit its fields; check that this port carries FLUTE")]
    HeaderLength,
}

/// An ALC packet, borrowed from its datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Packet<'a> {
    /// The Transport Session Identifier.
    pub tsi: u64,
    /// The Transport Object Identifier; 0 is the FDT.
    pub toi: u128,
    /// FLUTE puts the FEC Encoding ID here.
    pub codepoint: u8,
    /// The A flag: the session is about to end.
    pub close_session: bool,
    /// The B flag: the object is about to end.
    pub close_object: bool,
    /// From EXT_FDT: the FLUTE version and the FDT Instance ID.
    pub fdt: Option<(u8, u32)>,
    /// From EXT_CENC: the content encoding's number.
    pub encoding: Option<u8>,
    /// From EXT_TIME: the sender's clock, in NTP seconds.
    pub sender_time: Option<u32>,
    /// The content of EXT_FTI.
    pub fti: Option<&'a [u8]>,
    /// The FEC Payload ID and the symbols. Empty in a packet that only carries flags.
    pub payload: &'a [u8],
}

pub(crate) fn big_endian(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |value, byte| value << 8 | u128::from(*byte))
}

impl<'a> Packet<'a> {
    /// Reads a datagram. Unknown header extensions are skipped.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, PacketError> {
        let &[first, flags, words, codepoint] = datagram.first_chunk().ok_or(PacketError::CutOff)?;
        if !matches!(first >> 4, 1 | 2) {
            return Err(PacketError::Version(first >> 4));
        }
        let (mut header, payload) = datagram.split_at_checked(4 * usize::from(words)).ok_or(PacketError::CutOff)?;
        let mut take = |length: u8| header.split_off(..usize::from(length)).ok_or(PacketError::HeaderLength);
        let half_word = 2 * (flags >> 4 & 1);
        take(8 + 4 * (first >> 2 & 3))?;
        let tsi = big_endian(take(4 * (flags >> 7) + half_word)?) as u64;
        let toi = big_endian(take(4 * (flags >> 5 & 3) + half_word)?);
        // RFC 3451's Sender Current Time and Expected Residual Time. The first counts from the session's start,
        // which nothing tells us, so it cannot date an FDT.
        take(4 * (flags >> 3 & 1) + 4 * (flags >> 2 & 1))?;

        let (close_session, close_object) = (flags & 2 != 0, flags & 1 != 0);
        let (fdt, encoding, sender_time, fti) = (None, None, None, None);
        let mut packet =
            Self { tsi, toi, codepoint, close_session, close_object, fdt, encoding, sender_time, fti, payload };
        while let &[kind, words, ..] = header {
            let length = if kind < 128 { 4 * usize::from(words) } else { 4 };
            match *header.split_off(..length).filter(|_| length > 0).ok_or(PacketError::HeaderLength)? {
                [EXT_FDT, a, b, c] => packet.fdt = Some((a >> 4, u32::from_be_bytes([0, a & 15, b, c]))),
                [EXT_CENC, encoding, ..] => packet.encoding = Some(encoding),
                [EXT_FTI, _, ref content @ ..] => packet.fti = Some(content),
                [EXT_TIME, _, 0x80..=0xFF, _, a, b, c, d, ..] => {
                    packet.sender_time = Some(u32::from_be_bytes([a, b, c, d]))
                }
                _ => {}
            }
        }
        Ok(packet)
    }
}
