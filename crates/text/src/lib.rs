//! Text as people save and type it: encodings, hex, base64 and bounded XML.
//!
//! Every text file that bcast reads passes through [`decode`], and all outside text that it shows through [`Printable`].
//! The crate is `no_std` unless the feature `xml` is on.
//!
//! ```
//! let saved_by_notepad = b"\xFF\xFEC\0A\0 \0f\0e\0\r\0\n\0";
//! let text = bcast_text::decode(saved_by_notepad)?;
//! assert_eq!(bcast_text::hex(&text)?, [0xCA, 0xFE]);
//! # Ok::<(), bcast_text::Error>(())
//! ```
#![no_std]

extern crate alloc;

mod binary;
mod encoding;
mod printable;
#[cfg(feature = "xml")]
pub mod xml;

pub use binary::{Hex, base64, binary, hex, hex_array, to_base64};
pub use encoding::decode;
pub use printable::Printable;

/// Why text could not be read. No variant quotes the text, which may be a key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The bytes are not text in the encoding that their start announces.
    #[error("byte {offset} is not valid {encoding}; save the file again as UTF-8")]
    Encoding {
        /// The encoding announced.
        encoding: &'static str,
        /// Where it first fails.
        offset: usize,
    },
    /// The XML declaration names a code page that we would have to guess at.
    #[error(
        "line {line} has a non-ASCII byte in a declared encoding other than UTF-8, UTF-16 or Latin-1; save the file as UTF-8"
    )]
    CodePage {
        /// The first line with such a byte.
        line: usize,
    },
    /// A character that is no hex digit.
    #[error("character {position} is not hex; use only 0-9 and a-f")]
    NotHex {
        /// Counted from 1.
        position: usize,
    },
    /// Half a byte is left over.
    #[error("{digits} hex digits are an odd number; each byte takes two")]
    OddHex {
        /// How many there were.
        digits: usize,
    },
    /// The value is not as long as its use demands.
    #[error("{found} hex digits were given where {wanted} are needed")]
    Length {
        /// Hex digits given.
        found: usize,
        /// Hex digits needed.
        wanted: usize,
    },
    /// Not base64 in either alphabet.
    #[error("it is not base64; check that it was copied whole")]
    NotBase64,
}
