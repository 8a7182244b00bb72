//! Bytes written as hex or base64.

use crate::{Error, decode};
use alloc::{borrow::Cow, string::String, vec::Vec};
use base64::{Engine, engine::general_purpose};
use core::fmt;
use zeroize::Zeroizing;

/// Shows bytes as lower-case hex.
#[derive(Clone, Copy)]
pub struct Hex<'a>(pub &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// White space, and what else travels unseen with pasted text.
fn is_blank(letter: char) -> bool {
    letter.is_whitespace() || matches!(letter, '\u{FEFF}' | '\u{200B}' | '"' | '\'' | '“' | '”' | '‘' | '’')
}

/// Reads hex in either case, wrapped or spaced, with `0x`, dashes, colons, commas, braces or quotes.
pub fn hex(text: &str) -> Result<Vec<u8>, Error> {
    let mut digits = Zeroizing::new(Vec::with_capacity(text.len()));
    let mut letters = text.chars().zip(1..).peekable();
    let mut starts_group = true;
    while let Some((letter, position)) = letters.next() {
        let separates = is_blank(letter) || matches!(letter, '-' | '–' | ':' | ',' | '{' | '}');
        let is_prefix = starts_group && letter == '0' && letters.next_if(|(x, _)| matches!(x, 'x' | 'X')).is_some();
        if !separates && !is_prefix {
            digits.push(letter.to_digit(16).ok_or(Error::NotHex { position })? as u8);
        }
        starts_group = separates;
    }
    match digits.as_chunks() {
        (pairs, []) => Ok(pairs.iter().map(|[high, low]| high << 4 | low).collect()),
        _ => Err(Error::OddHex { digits: digits.len() }),
    }
}

/// Reads exactly `N` bytes of [`hex`], leaving no copy on the heap.
pub fn hex_array<const N: usize>(text: &str) -> Result<[u8; N], Error> {
    let wrong_length = |found| Error::Length { found, wanted: 2 * N };
    let bytes = match hex(text) {
        Err(Error::OddHex { digits }) => return Err(wrong_length(digits)),
        other => Zeroizing::new(other?),
    };
    bytes.as_slice().try_into().map_err(|_| wrong_length(2 * bytes.len()))
}

/// Reads base64 in the standard or the URL alphabet, wrapped or not, padded or not.
pub fn base64(text: &str) -> Result<Vec<u8>, Error> {
    let mut plain = Zeroizing::new(String::with_capacity(text.len()));
    plain.extend(text.chars().filter(|&letter| !is_blank(letter)).map(|letter| match letter {
        '-' => '+',
        '_' => '/',
        other => other,
    }));
    general_purpose::STANDARD_NO_PAD.decode(plain.trim_end_matches('=')).map_err(|_| Error::NotBase64)
}

/// Writes standard, padded base64.
pub fn to_base64(bytes: &[u8]) -> String {
    general_purpose::STANDARD.encode(bytes)
}

/// The bytes that a file stands for: decoded if it is hex or base64 text, and otherwise as they are.
///
/// Text that is both is taken as hex. Hex that lacks a digit is an error.
pub fn binary(file: &[u8]) -> Result<Cow<'_, [u8]>, Error> {
    let Ok(text) = decode(file) else { return Ok(file.into()) };
    match hex(&text) {
        Ok(bytes) if !bytes.is_empty() => Ok(bytes.into()),
        Err(odd @ Error::OddHex { .. }) => Err(odd),
        _ => Ok(base64(&text).ok().filter(|bytes| !bytes.is_empty()).map_or(file.into(), Cow::Owned)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hex_reads_as_people_paste_it() {
        for form in
            ["00aaff", "00AAFF\r\n", "0x00aaff", "{00-aa-ff}", "00:AA:ff", "{ 0x00, 0xAA, 0xff }", "\"00 aa\nff\""]
        {
            assert_eq!(hex(form).unwrap(), [0, 0xAA, 0xFF], "{form}");
        }
    }

    #[test]
    fn bad_hex_says_where_without_quoting_it() {
        assert_eq!(hex("00ag"), Err(Error::NotHex { position: 4 }));
        assert_eq!(hex("100x11"), Err(Error::NotHex { position: 4 }));
        assert_eq!(hex_array::<2>("abc"), Err(Error::Length { found: 3, wanted: 4 }));
    }

    #[test]
    fn base64_reads_in_both_alphabets() {
        for form in ["+/8=", "+/8", "-_8", " +/\r\n8=\n"] {
            assert_eq!(base64(form).unwrap(), [0xFB, 0xFF], "{form}");
        }
        assert_eq!(base64("a*b"), Err(Error::NotBase64));
    }

    #[test]
    fn a_message_reads_alike_raw_as_hex_and_as_base64() {
        let forms: [&[u8]; 4] = [b"\x01\0\x15\0", b"01001500\n", b"AQAVAA==\r\n", b"\xFF\xFEA\0Q\0A\0V\0A\0A\0"];
        for form in forms {
            assert_eq!(*binary(form).unwrap(), [1, 0, 0x15, 0]);
        }
        assert_eq!(binary(b"0100150"), Err(Error::OddHex { digits: 7 }));
    }
}
