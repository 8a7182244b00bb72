//! Forms of Common Encryption that the packager does not write, made in place from those that it does.

use std::ops::Range;

use bcast_media::{
    boxes::{Boxes, Mp4Box},
    sea::encrypt_iv,
};
use bcast_mikey::Key;

use super::samples::samples;
use crate::error::Mistake;

const NO_GROUP: &str = "under Common Encryption, this change needs a media segment and `rotate`";

fn track_fragment(file: &[u8]) -> Result<Mp4Box<'_>, Mistake> {
    Ok(Boxes::new(file, 0).first(b"moof")?.ok_or(NO_GROUP)?.require(b"traf")?)
}

/// Where the samples lie, which are as long as those of `clear`.
fn media_data(file: &[u8], clear: &[u8]) -> Result<Range<usize>, Mistake> {
    let length: usize = samples(clear)?.iter().map(|sample| sample.len()).sum();
    let mdat = Boxes::new(file, 0).first(b"mdat")?.filter(|mdat| mdat.body.len() == length).ok_or(NO_GROUP)?;
    Ok(mdat.end() as usize - length..mdat.end() as usize)
}

/// Puts a fragment's clear samples back, and has its `seig` group say that they are clear.
pub(crate) fn leave_clear(file: &mut [u8], clear: &[u8]) -> Result<(), Mistake> {
    let (traf, media) = (track_fragment(file)?, media_data(file, clear)?);
    let entry_end = traf.child(b"sgpd")?.ok_or(NO_GROUP)?.end() as usize;
    let auxiliary = traf.children().flatten().filter(|child| [b"senc", b"saiz", b"saio"].contains(&&child.kind.0));
    let types: Vec<_> = auxiliary.map(|child| child.offset as usize + 4).collect();
    file[media].copy_from_slice(&samples(clear)?.concat());
    // The entry ends in isProtected, the IV size and the KID.
    file[entry_end - 18..entry_end].fill(0);
    types.into_iter().for_each(|at| file[at..at + 4].copy_from_slice(b"free"));
    Ok(())
}

/// Ends the fragment's `seig` group half-way, so that the other samples are under the track's `default` key.
pub(crate) fn split(file: &mut [u8], clear: &[u8], default: &Key) -> Result<(), Mistake> {
    let half = samples(clear)?.len() / 2;
    // The one entry is a count of samples and a group's index.
    let count_at = track_fragment(file)?.child(b"sbgp")?.ok_or(NO_GROUP)?.end() as usize - 8;
    file[count_at..count_at + 4].copy_from_slice(&(half as u32).to_be_bytes());
    encrypt_in_counter_mode(file, clear, default, half)
}

/// Encrypts whole samples again, from the `first` on, with the IVs that the fragment has.
pub(crate) fn encrypt_in_counter_mode(file: &mut [u8], clear: &[u8], key: &Key, first: usize) -> Result<(), Mistake> {
    let (samples, media) = (samples(clear)?, media_data(file, clear)?);
    let (_, flags, mut fields) = track_fragment(file)?.require(b"senc")?.full()?;
    let size = fields.u32().map(|count| fields.rest().len() / count.max(1) as usize)?;
    if flags != 0 || !matches!(size, 8 | 16) {
        return Err("this change needs whole samples; set tracks to audio".into());
    }
    let ivs = fields.rest().to_vec();
    let mut at = media.start;
    for (index, (sample, iv)) in samples.iter().zip(ivs.chunks(size)).enumerate() {
        let start = u128::from_be_bytes(std::array::from_fn(|place| iv.get(place).copied().unwrap_or(0)));
        let stream = (0..).flat_map(|block| encrypt_iv(key, &start.wrapping_add(block).to_be_bytes()));
        if index >= first {
            file[at..].iter_mut().zip(sample.iter().zip(stream)).for_each(|(place, (byte, mask))| *place = byte ^ mask);
        }
        at += sample.len();
    }
    Ok(())
}
