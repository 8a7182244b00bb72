//! Bounds on what an input can make the decryptor keep or do.

use crate::error::Reason;

/// Whether this build decrypts DCF and PDCF.
pub(crate) const WITH_DCF: bool = cfg!(any(not(target_os = "none"), feature = "dcf"));
pub(crate) const NO_DCF: Reason = Reason::Unsupported("DCF or PDCF, in a build without the feature 'dcf',");
/// Whether this build decrypts the samples that a `moov` describes.
pub(crate) const WITH_UNFRAGMENTED: bool = cfg!(any(not(target_os = "none"), feature = "unfragmented"));
pub(crate) const NO_UNFRAGMENTED: Reason =
    Reason::Unsupported("MP4 without fragments, in a build without the feature 'unfragmented',");

/// Bounds on memory and work. Above one, the input is refused with [`Reason::OverLimit`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Tracks in a `moov`.
    pub tracks: usize,
    /// Sample entries in a track.
    pub sample_entries: usize,
    /// `seig` entries in a track or a track fragment.
    pub groups: usize,
    /// Distinct keys in one call.
    pub keys: usize,
    /// Samples of protected tracks in one `moov` or `moof`.
    pub samples: usize,
    /// `mdat` boxes in one buffer, and separate stretches of protected samples in one `moov` or `moof`.
    pub chunks: usize,
}

impl Limits {
    /// For a host: a day of video and audio in one file.
    pub const HOST: Self =
        Self { tracks: 1024, sample_entries: 256, groups: 65_536, keys: 65_536, samples: 1 << 24, chunks: 1 << 22 };

    /// For firmware that handles one segment at a time in a few KiB of heap.
    pub const FIRMWARE: Self = Self { tracks: 4, sample_entries: 2, groups: 8, keys: 8, samples: 4096, chunks: 32 };
}

impl Default for Limits {
    fn default() -> Self {
        Self::HOST
    }
}

/// Refuses a `count` of `what` above `limit`.
pub(crate) fn within(count: usize, limit: usize, what: &'static str) -> Result<(), Reason> {
    if count > limit { Err(Reason::OverLimit { what, limit: limit as u64 }) } else { Ok(()) }
}
