//! What a receiver reports.

use crate::Scheme;

/// A FLUTE session: the caller's name for where its packets come from, and its TSI.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Session<C> {
    /// What was given to [`Receiver::handle_packet`](crate::Receiver::handle_packet).
    pub channel: C,
    /// The Transport Session Identifier.
    pub tsi: u64,
}

/// Something that happened in a session.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event<C> {
    /// An object is complete and has passed its checks.
    Object(Object<C>),
    /// An object did not arrive, or arrived damaged. A later round of a carousel may still bring it.
    Lost(Loss<C>),
    /// The sender closed the session. Its losses have been reported before this.
    Closed(Session<C>),
}

/// A received file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Object<C> {
    /// Where it came from.
    pub session: Session<C>,
    /// The Transport Object Identifier.
    pub toi: u128,
    /// Content-Location as the FDT gives it, which may be relative. `None` if no FDT described the object.
    pub location: Option<String>,
    /// Content-Type.
    pub content_type: Option<String>,
    /// The content, with any Content-Encoding undone.
    pub data: Vec<u8>,
    /// The FEC scheme that it was sent with.
    pub scheme: Scheme,
    /// How many of its source symbols were rebuilt from repair symbols.
    pub repaired_symbols: u64,
}

/// An object that was announced or begun, and not delivered.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss<C> {
    /// Where it was to come from.
    pub session: Session<C>,
    /// The Transport Object Identifier.
    pub toi: u128,
    /// Content-Location, if an FDT gave one.
    pub location: Option<String>,
    /// Why.
    pub cause: Cause,
}

/// Why an object was not delivered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// An FDT announced it, but none of its packets came. That is usual for what was sent before we joined.
    #[error("it was announced, but none of its packets arrived")]
    NothingReceived,
    /// Too few packets came.
    #[error(
        "{missing} of its {total} symbols were lost and could not be repaired; it needs better reception or more FEC"
    )]
    Incomplete {
        /// Source symbols that neither arrived nor were rebuilt.
        missing: u64,
        /// Source symbols in the object.
        total: u64,
    },
    /// Packets came, but no FDT that describes them.
    #[error("its packets arrived, but no FDT that describes it")]
    NoFdt,
    /// Packets came, but only after the FDT that describes them had expired.
    #[error("the FDT that describes it had expired when its packets arrived; check the sender's clock and this one")]
    FdtExpired,
    /// Its FEC parameters are missing or contradict one another.
    #[error("its FEC parameters cannot be used: {0}")]
    Parameters(&'static str),
    /// It uses a FEC scheme that is not implemented.
    #[error("FEC Encoding ID {0} is not supported; send it with Compact No-Code, Raptor or RaptorQ")]
    UnsupportedFec(u8),
    /// It has a Content-Encoding that is not implemented.
    #[error("its Content-Encoding is not supported; send it plain, or with gzip, zlib or deflate")]
    UnsupportedEncoding,
    /// It could never fit within the receiver's memory.
    #[error("it needs more than the {limit} bytes that reception may use; the sender must send smaller objects")]
    TooLarge {
        /// [`Config::memory`](crate::Config::memory).
        limit: usize,
    },
    /// It was the oldest incomplete object when the receiver's memory was full.
    #[error("it was still incomplete when reception ran out of room, and was dropped for newer objects")]
    Evicted,
    /// Its compressed data cannot be decompressed.
    #[error("its compressed content is damaged")]
    Compression,
    /// Its length is not the one in the FDT.
    #[error("it has {found} bytes, but its FDT says {announced}")]
    Length {
        /// What the FDT says.
        announced: u64,
        /// What arrived.
        found: u64,
    },
    /// Its digest is not the one in the FDT.
    #[error("it does not match its Content-MD5")]
    Digest,
}

impl Cause {
    /// Whether the object arrived whole and failed a check of its integrity.
    pub fn is_corruption(&self) -> bool {
        matches!(self, Self::Compression | Self::Length { .. } | Self::Digest)
    }

    /// Whether the object could not be received however well its packets came: it is malformed, unsupported or too large.
    pub fn is_refusal(&self) -> bool {
        matches!(
            self,
            Self::UnsupportedFec(_) | Self::UnsupportedEncoding | Self::Parameters(_) | Self::TooLarge { .. }
        )
    }
}

/// A receiver's counters, over all its sessions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Datagrams given to the receiver.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Datagrams that are not ALC, or whose symbols have no place in their object.
    pub bad_packets: u64,
    /// Packets that brought nothing new: duplicates, carousel repeats and repair that was not needed.
    pub redundant_packets: u64,
    /// FDT instances read, repeats included.
    pub fdts: u64,
    /// FDT instances that had expired on arrival.
    pub expired_fdts: u64,
    /// FDT instances that could not be read.
    pub bad_fdts: u64,
    /// Objects delivered.
    pub objects: u64,
    /// Those of them that needed FEC.
    pub repaired_objects: u64,
    /// Losses reported, corrupt objects among them.
    pub lost_objects: u64,
    /// Source symbols in the objects that were completed or reported incomplete.
    pub source_symbols: u64,
    /// Those of them that were rebuilt by FEC.
    pub repaired_symbols: u64,
    /// Those of them that were missing when their object was reported.
    pub lost_symbols: u64,
    /// Bytes held now, counted against [`Config::memory`](crate::Config::memory).
    pub memory: u64,
}
