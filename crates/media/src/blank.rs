//! Removes the signs of protection from a `moov` or `moof` without moving a byte: protection boxes become zeroed
//! `free` boxes, and sample entries get their original types back.

use crate::auxiliary::{is_encryption_info, is_senc};
use crate::boxes::{Boxes, Mp4Box};
use crate::fragment::Tfhd;
use crate::movie::{Movie, original_format, scheme_boxes};
use crate::protection::is_seig;
use crate::signalling::is_pssh;

/// Blanks the top-level box that is `bytes`, which has been walked without a fault.
pub(crate) fn blank(bytes: &mut [u8], movie: Option<&Movie>) {
    visit(bytes, *b"file", movie, false);
}

/// By the walk's rules, which allow a nested box any type: what was decrypted must also be blanked.
fn whole(bytes: &[u8]) -> Option<Mp4Box<'_>> {
    Boxes::nested(bytes).next()?.ok()
}

fn visit(bytes: &mut [u8], parent: [u8; 4], movie: Option<&Movie>, mut protected: bool) {
    let Some(found) = whole(bytes) else { return };
    let (kind, mut at) = (found.kind.0, found.bytes.len() - found.body.len());
    match (&parent, &kind) {
        (b"stsd", _) => return restore_entry(bytes),
        (b"file" | b"moov" | b"moof", _) if is_pssh(&found) => return free(bytes),
        (b"trak" | b"stbl" | b"traf", _)
            if is_senc(&found) || is_seig(&found) || is_encryption_info(&found, protected) =>
        {
            return free(bytes);
        }
        (b"file", b"moov" | b"moof") | (b"moov", b"trak") | (b"trak", b"mdia") | (b"mdia", b"minf") => {}
        (b"minf", b"stbl") => {
            protected = found.require(b"stsd").is_ok_and(|stsd| scheme_boxes(&stsd).next().is_some());
        }
        (b"moof", b"traf") => {
            let tfhd = found.require(b"tfhd").and_then(|tfhd| Tfhd::parse(&tfhd));
            protected = tfhd.ok().and_then(|tfhd| movie?.track(tfhd.track)).is_some_and(|track| track.is_protected());
        }
        (b"stbl", b"stsd") => at += 8,
        _ => return,
    }
    while let Some(child) = bytes.get(at..).and_then(whole) {
        let end = at + child.bytes.len();
        visit(&mut bytes[at..end], kind, movie, protected);
        at = end;
    }
}

fn restore_entry(bytes: &mut [u8]) {
    let Some(entry) = whole(bytes) else { return };
    let Some(Ok(format)) = scheme_boxes(&entry).next().map(|sinf| original_format(&sinf)) else { return };
    let boxes: alloc::vec::Vec<_> =
        scheme_boxes(&entry).map(|sinf| sinf.offset as usize..sinf.end() as usize).collect();
    boxes.into_iter().for_each(|sinf| free(&mut bytes[sinf]));
    bytes[4..8].copy_from_slice(&format.0);
}

fn free(bytes: &mut [u8]) {
    let header = if bytes.starts_with(&[0, 0, 0, 1]) { 16 } else { 8 };
    bytes[4..8].copy_from_slice(b"free");
    bytes[header..].fill(0);
}
