//! Content encodings and the checks on a complete object.

use std::io::Read;

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use md5::{Digest, Md5};

use crate::Cause;
use crate::fdt::File;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    Identity,
    Zlib,
    Deflate,
    Gzip,
    Unknown,
}

impl Encoding {
    /// From EXT_CENC.
    pub fn from_number(number: u8) -> Self {
        *[Self::Identity, Self::Zlib, Self::Deflate, Self::Gzip].get(usize::from(number)).unwrap_or(&Self::Unknown)
    }

    pub fn from_name(name: &str) -> Self {
        match name.to_ascii_lowercase().as_str() {
            "" | "identity" | "null" => Self::Identity,
            "zlib" => Self::Zlib,
            "deflate" => Self::Deflate,
            "gzip" | "x-gzip" => Self::Gzip,
            _ => Self::Unknown,
        }
    }

    /// The decoded bytes, at most `limit` of them; `None` if they are `data` itself.
    pub fn decode(self, data: &[u8], limit: usize) -> Result<Option<Vec<u8>>, Cause> {
        let inflate = |decoder: &mut dyn Read| read_up_to(decoder, limit).map(Some);
        match self {
            Self::Identity => Ok(None),
            Self::Zlib => inflate(&mut ZlibDecoder::new(data)),
            // HTTP's "deflate" is zlib, and FLUTE's is the bare stream.
            Self::Deflate => inflate(&mut ZlibDecoder::new(data)).or_else(|cause| match cause {
                Cause::Compression => inflate(&mut DeflateDecoder::new(data)),
                other => Err(other),
            }),
            Self::Gzip => inflate(&mut MultiGzDecoder::new(data)),
            Self::Unknown => Err(Cause::UnsupportedEncoding),
        }
    }
}

/// Grows by hand, since `read_to_end` would take twice the limit to find that it is passed.
fn read_up_to(decoder: &mut dyn Read, limit: usize) -> Result<Vec<u8>, Cause> {
    let mut out = Vec::new();
    loop {
        let step = out.len().max(4096).min(limit - out.len());
        out.try_reserve_exact(step).map_err(|_| Cause::TooLarge { limit: out.len() })?;
        // With no room left, one byte more tells a full object from one that is too large.
        let ended = match step {
            0 => decoder.read(&mut [0]).map(|count| count == 0),
            _ => decoder.take(step as u64).read_to_end(&mut out).map(|count| count < step),
        };
        if ended.map_err(|_| Cause::Compression)? {
            return Ok(out);
        } else if step == 0 {
            return Err(Cause::TooLarge { limit });
        }
    }
}

/// Decodes an object as it was sent, and checks it against its FDT entry.
pub(crate) fn open(sent: Vec<u8>, encoding: Encoding, file: Option<&File>, limit: usize) -> Result<Vec<u8>, Cause> {
    let decoded = encoding.decode(&sent, limit)?;
    let found = decoded.as_ref().unwrap_or(&sent).len() as u64;
    if let Some(announced) = file.and_then(|file| file.content_length).filter(|announced| *announced != found) {
        return Err(Cause::Length { announced, found });
    }
    // HTTP takes the digest of the encoded bytes, and most FLUTE senders that of the decoded ones.
    let matches = |digest: &Vec<u8>| decoded.iter().chain([&sent]).any(|bytes| Md5::digest(bytes)[..] == digest[..]);
    if !file.and_then(|file| file.md5.as_ref()).is_none_or(matches) {
        return Err(Cause::Digest);
    }
    Ok(decoded.unwrap_or(sent))
}
