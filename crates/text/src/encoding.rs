//! From a file's bytes to its text.

use crate::Error;
use alloc::{borrow::Cow, string::String};

/// Reads a text file in UTF-8, UTF-16 or UTF-32 (with or without a byte-order mark) or Latin-1 (as Windows-1252).
///
/// Lone carriage returns become line feeds; CRLF is left, as `str::lines` and XML both take it.
/// Trailing NULs and a DOS end-of-file mark are dropped.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Error> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [1..=0x7F, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?.into(),
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0x7F, ..] => utf32(bytes, u32::from_be_bytes)?.into(),
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes)?.into(),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes)?.into(),
        _ => match str::from_utf8(bytes) {
            Ok(text) => Cow::Borrowed(text),
            Err(error) if bytes.starts_with(b"\xEF\xBB\xBF") => {
                return Err(Error::Encoding { encoding: "UTF-8", offset: error.valid_up_to() });
            }
            Err(_) => latin1(bytes)?.into(),
        },
    };
    Ok(match text {
        Cow::Borrowed(text) => tidy(text),
        Cow::Owned(text) => tidy(&zeroize::Zeroizing::new(text)).into_owned().into(),
    })
}

fn tidy(text: &str) -> Cow<'_, str> {
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches(['\0', '\u{1A}']);
    if text.split('\r').skip(1).all(|after| after.starts_with('\n')) {
        return text.into();
    }
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n").into()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Error> {
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::with_capacity(bytes.len());
    let mut offset = 0;
    for letter in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let letter = letter.map_err(|_| Error::Encoding { encoding: "UTF-16", offset })?;
        offset += 2 * letter.len_utf16();
        text.push(letter);
    }
    // A tool that knows no UTF-16 may have appended a one-byte line end.
    match rest {
        [] | [b'\n' | 0] => Ok(text),
        _ => Err(Error::Encoding { encoding: "UTF-16", offset }),
    }
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, Error> {
    let letter = |(index, quad): (usize, &[u8])| {
        let letter = quad.try_into().ok().map(unit).and_then(char::from_u32);
        letter.ok_or(Error::Encoding { encoding: "UTF-32", offset: 4 * index })
    };
    bytes.chunks(4).enumerate().map(letter).collect()
}

fn latin1(bytes: &[u8]) -> Result<String, Error> {
    const WINDOWS_80_TO_9F: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8D}Ž\u{8F}\u{90}‘’“”•–—˜™š›œ\u{9D}žŸ";
    if declares_other_code_page(bytes) {
        let line = 1 + bytes.iter().take_while(|byte| byte.is_ascii()).filter(|&&byte| byte == b'\n').count();
        return Err(Error::CodePage { line });
    }
    let letter = |&byte: &u8| match byte {
        0x80..=0x9F => WINDOWS_80_TO_9F.chars().nth(usize::from(byte - 0x80)).unwrap_or(char::from(byte)),
        _ => char::from(byte),
    };
    Ok(bytes.iter().map(letter).collect())
}

/// A declared UTF-8 or UTF-16 does not count: editors change the encoding and leave the declaration.
fn declares_other_code_page(bytes: &[u8]) -> bool {
    const READABLE: [&str; 9] =
        ["utf-8", "utf8", "utf-16", "iso-8859-1", "latin1", "latin-1", "windows-1252", "cp1252", "us-ascii"];
    let declaration = bytes.strip_prefix(b"<?xml").and_then(|rest| rest.split(|&byte| byte == b'>').next());
    let name = declaration
        .and_then(|declaration| str::from_utf8(declaration).ok())
        .and_then(|declaration| declaration.split_once("encoding"))
        .and_then(|(_, rest)| rest.split(['"', '\'']).nth(1));
    name.is_some_and(|name| !READABLE.iter().any(|known| known.eq_ignore_ascii_case(name)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_reads_alike() {
        let forms: [&[u8]; 9] = [
            b"a\xC3\xA9",
            b"\xEF\xBB\xBFa\xC3\xA9",
            b"a\xE9",
            b"\xFF\xFEa\0\xE9\0",
            b"\xFE\xFF\0a\0\xE9",
            b"a\0\xE9\0",
            b"\0a\0\xE9",
            b"\xFF\xFE\0\0a\0\0\0\xE9\0\0\0",
            b"a\xC3\xA9\x1A",
        ];
        for form in forms {
            assert_eq!(decode(form).unwrap(), "aé", "{form:?}");
        }
        assert_eq!(decode(b"\x80\x93\x9F").unwrap(), "€“Ÿ");
    }

    #[test]
    fn old_mac_line_ends_become_line_feeds() {
        assert_eq!(decode(b"a\rb\r\nc").unwrap(), "a\nb\nc");
        assert_eq!(decode(b"a\r\nb").unwrap(), "a\r\nb");
    }

    #[test]
    fn broken_and_ambiguous_files_say_where() {
        assert_eq!(decode(b"\xFF\xFEa\0\0\xD8"), Err(Error::Encoding { encoding: "UTF-16", offset: 4 }));
        assert_eq!(decode(b"\xEF\xBB\xBFa\xE9"), Err(Error::Encoding { encoding: "UTF-8", offset: 4 }));
        assert_eq!(decode(b"<?xml version='1.0' encoding='KOI8-R'?>\n<a>\xE9</a>"), Err(Error::CodePage { line: 2 }));
    }
}
