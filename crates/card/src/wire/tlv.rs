//! BER-TLV with the one-byte tags that a UICC uses, and values after a one-byte length.

use alloc::vec::Vec;

/// Reads a tag and a length: the tag, the length it declares, and the bytes after the two.
pub fn split_header(bytes: &[u8]) -> Option<(u8, usize, &[u8])> {
    match *bytes {
        [tag, length @ 0..=0x7F, ref rest @ ..] | [tag, 0x81, length, ref rest @ ..] => {
            Some((tag, length.into(), rest))
        }
        [tag, 0x82, high, low, ref rest @ ..] => Some((tag, u16::from_be_bytes([high, low]).into(), rest)),
        _ => None,
    }
}

/// Reads one whole object: its tag, its value, and the bytes after it.
pub fn split(bytes: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (tag, length, rest) = split_header(bytes)?;
    let (value, rest) = rest.split_at_checked(length)?;
    Some((tag, value, rest))
}

/// The tags and values of a run of objects, as far as the `FF` padding or the first broken object.
pub fn objects(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    core::iter::from_fn(move || {
        let (tag, value, rest) = split(bytes).filter(|object| object.0 != 0xFF)?;
        bytes = rest;
        Some((tag, value))
    })
}

/// The value of the first object with this tag.
pub fn find(bytes: &[u8], tag: u8) -> Option<&[u8]> {
    objects(bytes).find(|object| object.0 == tag).map(|object| object.1)
}

/// Appends a tag and a length.
pub fn push_header(out: &mut Vec<u8>, tag: u8, length: u16) {
    match length.to_be_bytes() {
        [0, low @ 0..=0x7F] => out.extend_from_slice(&[tag, low]),
        [0, low] => out.extend_from_slice(&[tag, 0x81, low]),
        [high, low] => out.extend_from_slice(&[tag, 0x82, high, low]),
    }
}

/// Appends an object. Of a longer value, the first 65,535 bytes are kept.
pub fn push(out: &mut Vec<u8>, tag: u8, value: &[u8]) {
    let length = u16::try_from(value.len()).unwrap_or(u16::MAX);
    push_header(out, tag, length);
    out.extend(value.iter().take(length.into()));
}

/// Reads a value after a one-byte length, and returns it with the bytes after it.
pub fn split_lv(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&length, rest) = bytes.split_first()?;
    rest.split_at_checked(length.into())
}

/// Appends a value after a one-byte length. Of a longer value, the first 255 bytes are kept.
pub fn push_lv(out: &mut Vec<u8>, value: &[u8]) {
    let length = u8::try_from(value.len()).unwrap_or(u8::MAX);
    out.push(length);
    out.extend(value.iter().take(length.into()));
}
