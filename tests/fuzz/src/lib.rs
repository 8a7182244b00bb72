//! What the fuzz targets and their seed generator share.

pub mod card;
#[cfg(feature = "delivery")]
pub mod flute;
pub mod media;
pub mod mikey;

use std::fmt::Display;
use std::hint::black_box;

/// Parts an input into messages. Unlike a length prefix, it survives bytes being inserted before it.
const SEPARATOR: &[u8] = b"\xFE\xED//";

/// The messages of an input: always at least one.
pub fn split(mut input: &[u8]) -> Vec<&[u8]> {
    let mut parts = Vec::new();
    while let Some(at) = input.windows(SEPARATOR.len()).position(|window| window == SEPARATOR) {
        parts.push(&input[..at]);
        input = &input[at + SEPARATOR.len()..];
    }
    parts.push(input);
    parts
}

/// The input that [`split`] reads as these messages.
pub fn join(parts: &[Vec<u8>]) -> Vec<u8> {
    parts.join(SEPARATOR)
}

/// The value, if there is one. A refusal is put into words, which must not fail either.
pub fn accepted<T, E: Display>(result: Result<T, E>) -> Option<T> {
    result.map_err(|error| assert!(!black_box(error.to_string()).is_empty())).ok()
}
