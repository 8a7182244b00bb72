//! Why nothing could be said of a file.

use std::io;

/// Why a file could not be inspected.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Reading failed.
    #[error("{}", bcast_files::explain(.0))]
    Io(#[from] io::Error),
    /// The file has no bytes.
    #[error("it is empty")]
    Empty,
    /// The file is of no known kind.
    #[error(
        "it is not an MPD, MP4, DCF, pssh, PlayReady Object, MIKEY message, SDP file or capture, raw or in hex or base64; \
         a segment encrypted with SEA looks like this, so inspect its MPD"
    )]
    Unknown,
    /// It is hex or other text that cannot be decoded.
    #[error(transparent)]
    Text(#[from] bcast_text::Error),
    /// It is XML, but not a readable MPD.
    #[error(transparent)]
    Mpd(#[from] bcast_dash::Error),
    /// It is a box that cannot be read.
    #[error(transparent)]
    Media(#[from] bcast_media::Fault),
    /// It is a PlayReady Object or header that cannot be read.
    #[error(transparent)]
    PlayReady(#[from] bcast_dash::playready::Error),
    /// It is a MIKEY message that cannot be read.
    #[error(transparent)]
    Mikey(#[from] bcast_mikey::Error),
    /// It is a session description that cannot be read.
    #[error(transparent)]
    Sdp(#[from] bcast_flute::sdp::Error),
    /// It is a capture whose header cannot be read.
    #[error(transparent)]
    Capture(#[from] bcast_flute::capture::Error),
}
