//! PDCF samples: a header with the IV, then the data. They shrink when decrypted, so each moves down to meet the one
//! before it in its chunk, and the sample sizes are rewritten. Chunks stay where they are.

use crate::boxes::{Mp4Box, span};
use crate::dcf::{Headers, Method, decrypt_range};
use crate::engine::{Engine, padding};
use crate::error::{Fault, Reason, Result};
use crate::keys::KeyId;
use crate::signalling::version_zero;
use crate::walk::{ReadAt, Sample};
use alloc::vec::Vec;
use core::ops::Range;

/// How the samples of a PDCF track are laid out and encrypted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct PdcfFormat {
    /// The cipher.
    pub method: Method,
    /// Whether each sample has PKCS#7 padding.
    pub padded: bool,
    /// Whether each sample begins with a byte that says if it is encrypted.
    pub selective: bool,
    /// The length of each sample's IV.
    pub iv_len: u8,
}

/// Reads the `odkm` box of a sample entry.
pub(crate) fn parse<'a>(odkm: &Mp4Box<'a>) -> Result<(PdcfFormat, KeyId, Headers<'a>)> {
    let children = version_zero(odkm)?.boxes();
    let ohdr = children.clone().first(b"ohdr")?.ok_or(odkm.missing(b"ohdr"))?;
    let headers = Headers::parse(&ohdr)?;
    let [flags, indicator_len, iv_len] = match children.first(b"odaf")? {
        Some(odaf) => version_zero(&odaf)?.array()?,
        None => [0x80, 0, 16],
    };
    if indicator_len != 0 {
        return Err(odkm.fault(Reason::Unsupported("a key indicator in PDCF samples")));
    }
    if iv_len > 16 || (iv_len != 16 && headers.method == Method::Cbc) {
        return Err(odkm.fault(Reason::BadField("IVLength")));
    }
    let format = PdcfFormat { method: headers.method, padded: headers.padded, selective: flags & 0x80 != 0, iv_len };
    Ok((format, headers.required_key_id().map_err(|reason| ohdr.fault(reason))?, headers))
}

impl PdcfFormat {
    /// The header's length and the cipher, for a sample that begins with `first`.
    fn header(self, first: u8) -> (usize, Method) {
        match (self.selective, first & 0x80 != 0) {
            (true, false) => (1, Method::Null),
            _ => (usize::from(self.selective) + usize::from(self.iv_len), self.method),
        }
    }

    /// The size that `sample` will have once clear. Its key must be selected in `engine`.
    pub(crate) fn measure(self, sample: &Sample<'_>, engine: &mut Engine, file: &mut dyn ReadAt) -> Result<u32> {
        let fault = |reason| Fault::new(sample.at, None, reason);
        let mut first = [0];
        if !file.read_at(sample.at, &mut first) {
            return Err(fault(Reason::Truncated));
        }
        let (header, method) = self.header(first[0]);
        let len = sample.size.checked_sub(header as u32).ok_or(fault(Reason::BadField("PDCF sample size")))?;
        if method == Method::Cbc && (len % 16 != 0 || (len == 0 && self.padded)) {
            return Err(fault(Reason::PartialBlock(len.into())));
        }
        if method != Method::Cbc || !self.padded {
            return Ok(len);
        }
        // The IV comes just before the data, so it serves as the block before a lone one.
        let mut tail = [[0; 16]; 2];
        if !file.read_at(sample.at + u64::from(sample.size) - 32, tail.as_flattened_mut()) {
            return Err(fault(Reason::Truncated));
        }
        Ok(len - padding(engine, tail[0], tail[1]).ok_or(fault(Reason::BadPadding))? as u32)
    }

    /// Decrypts a measured sample and moves it down by `gap`, which grows by what the sample loses.
    pub(crate) fn decrypt(self, engine: &mut Engine, data: &mut [u8], sample: Range<usize>, gap: &mut usize) {
        let Some(bytes @ [first, ..]) = data.get(sample.clone()) else { return };
        let (header, method) = self.header(*first);
        let Some(stored) = bytes.get(usize::from(self.selective)..header) else { return };
        let mut iv = [0; 16];
        iv[16 - stored.len()..].copy_from_slice(stored);
        let start = sample.start + header;
        decrypt_range(engine, method, data, start..sample.end, &mut iv);
        let cut = if method == Method::Cbc && self.padded { data[sample.end - 1].into() } else { 0 };
        let (len, to) = ((sample.end - start).saturating_sub(cut), sample.start.saturating_sub(*gap));
        data.copy_within(start..start + len, to);
        data[(to + len).max(sample.start)..sample.end].fill(0);
        *gap += sample.len() - len;
    }
}

/// New values for 32-bit fields of a `moov` or `moof`, by position in the file.
#[derive(Default)]
pub(crate) struct Patches(Vec<(u64, u32)>);

impl Patches {
    pub fn push(&mut self, sample: &Sample<'_>, size: u32) -> Result<()> {
        let unsupported =
            Fault::new(sample.at, None, Reason::Unsupported("PDCF without a 32-bit size for each sample"));
        let field = sample.size_field.ok_or(unsupported)?;
        match self.0.last() {
            Some(&(last, held)) if last == field && held != size => return Err(unsupported),
            Some(&(last, _)) if last == field => {}
            _ => self.0.push((field, size)),
        }
        Ok(())
    }

    /// Sets a 64-bit field.
    pub fn set_wide(&mut self, field: u64, value: u64) {
        self.0.extend([(field, (value >> 32) as u32), (field.saturating_add(4), value as u32)]);
    }

    /// Writes the patches into `bytes`, which start at `position`.
    pub fn apply(&self, bytes: &mut [u8], position: u64) {
        for &(field, size) in &self.0 {
            if let Some(field) = span(position, field, 4).and_then(|range| bytes.get_mut(range)) {
                field.copy_from_slice(&size.to_be_bytes());
            }
        }
    }
}
