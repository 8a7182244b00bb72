//! Why media was refused, and where.

use crate::boxes::FourCc;
use crate::keys::KeyRequest;
use core::fmt;

/// A failure to decrypt: the media's, or the key source's (`E`).
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error<E> {
    /// The media is at fault.
    #[error(transparent)]
    Media(#[from] Fault),
    /// The key source refused a key.
    #[error("'{in_box}' box at byte {offset}: {cause}")]
    Key {
        /// Where the box that needs the key starts.
        offset: u64,
        /// That box: `moov`, `moof` or `odrm`.
        in_box: FourCc,
        /// What was asked for.
        request: KeyRequest,
        /// The key source's answer.
        cause: E,
    },
}

/// Something wrong with the media, and its place.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// The byte offset in the file of the box at fault, or of the sample.
    pub offset: u64,
    /// The box at fault, if there is one.
    pub in_box: Option<FourCc>,
    /// What is wrong.
    pub reason: Reason,
}

impl Fault {
    /// A fault in the box of type `in_box` at `offset`.
    pub fn new(offset: u64, in_box: Option<FourCc>, reason: Reason) -> Self {
        Self { offset, in_box, reason }
    }

    /// The broad kind of the fault.
    pub fn class(&self) -> Class {
        self.reason.class()
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(kind) = self.in_box {
            write!(f, "'{kind}' box ")?;
        }
        write!(f, "at byte {}: {}", self.offset, self.reason)
    }
}

impl core::error::Error for Fault {}

/// The broad kind of a [`Reason`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    /// The input breaks its format.
    Malformed,
    /// The input may be valid, but uses something that is not implemented.
    Unsupported,
    /// The input is over one of the [`Limits`](crate::Limits).
    Limit,
    /// Padding, a tag or a length is wrong after decryption: a wrong key, or altered data.
    Integrity,
}

/// One refusal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum Reason {
    #[error("this is not an MP4 or DCF file; check that the right file was given or served")]
    NotIsoBmff,
    #[error("the input is cut short; fetch or copy it again")]
    Truncated,
    #[error("no valid box header is here; the input is damaged")]
    BadHeader,
    #[error("it runs past the end of the box that holds it; the input is damaged")]
    OverrunsParent,
    #[error("it is too short for the fields or entries that it declares; the input is damaged")]
    TooShort,
    #[error("it lacks its '{0}' box; package the content again")]
    MissingBox(FourCc),
    #[error("its {0} is not valid; package the content again")]
    BadField(&'static str),
    #[error("a fragment came without its init segment; give the init segment first")]
    NoInitSegment,
    #[error("no 'moov' or 'moof' describes this media data; the file is incomplete")]
    UndescribedMedia,
    #[error("track {0} is not in the init segment; give the init segment of this stream")]
    UnknownTrack(u32),
    #[error("the fragment is encrypted but its init segment is clear; give the protected init segment")]
    ClearInitSegment,
    #[error("sample entry {0} does not exist; give the init segment of this stream")]
    UnknownSampleEntry(u32),
    #[error("'seig' group {0} is not described by any 'sgpd'; package the content again")]
    UnknownGroup(u32),
    #[error("protected samples have no IVs (no 'senc', no 'saiz' with 'saio', no constant IV); package them again")]
    NoIvs,
    #[error("its entries do not match the samples' count and IV size; check that the init segment is this stream's")]
    IvsMismatch,
    #[error("subsamples cover {covered} bytes of a {size}-byte sample; package the content again")]
    SubsamplesMismatch { covered: u64, size: u64 },
    #[error("its samples lie outside the media data; the input is cut short or its offsets are wrong")]
    SamplesOutsideMedia,
    #[error("protected samples overlap; package the content again")]
    SamplesOverlap,
    #[error("{0} bytes are not a whole number of AES blocks; the data is cut short or not encrypted")]
    PartialBlock(u64),
    #[error("version {0} is not supported")]
    UnsupportedVersion(u8),
    #[error("the protection scheme '{0}' is not supported; use cenc, cbc1, cens, cbcs, piff or odkm")]
    UnsupportedScheme(FourCc),
    #[error("{0} is not supported; package the content without it")]
    Unsupported(&'static str),
    #[error("it is over the limit of {limit} {what}; split the content, or raise the limit")]
    OverLimit { what: &'static str, limit: u64 },
    #[error("the padding is wrong after decryption; the key is wrong or the data was altered")]
    BadPadding,
    #[error("the GCM tag does not match; the key, IV or AAD is wrong or the data was altered")]
    BadTag,
    #[error("it decrypts to {found} bytes, not the {declared} declared; the key is wrong or the data was altered")]
    WrongLength { declared: u64, found: u64 },
}

impl Reason {
    /// The broad kind of this refusal.
    pub fn class(&self) -> Class {
        match self {
            Self::UnsupportedVersion(_) | Self::UnsupportedScheme(_) | Self::Unsupported(_) => Class::Unsupported,
            Self::OverLimit { .. } => Class::Limit,
            Self::BadPadding | Self::BadTag | Self::WrongLength { .. } => Class::Integrity,
            _ => Class::Malformed,
        }
    }
}

pub(crate) type Result<T> = core::result::Result<T, Fault>;
