//! Finding the clip's clear samples in a terminal's output, however it names, joins or boxes them.

use std::{collections::HashMap, fs, io::Read, path::Path, sync::LazyLock};

use bcast_media::{Fault, boxes::Boxes, fragment::Trun};

use super::{case::MAX_SEGMENTS, stage::clear_clip};

/// The most that is read of an output folder.
pub(crate) const MAX_OUTPUT_BYTES: u64 = 64 << 20;
pub(crate) const MAX_OUTPUT_ENTRIES: usize = 10_000;
/// A shorter piece may lie wholly in what Common Encryption leaves clear.
const MIN_PIECE: usize = 16;

/// The pieces of a media segment: audio frames, and video NAL units without the lengths that another container would
/// replace. The clip's tone is steady, so some frames are in several segments.
pub(crate) fn pieces(path: &str) -> &'static [&'static [u8]] {
    static ALL: LazyLock<HashMap<String, Vec<&[u8]>>> = LazyLock::new(|| {
        let mut all = HashMap::<_, Vec<_>>::new();
        for (track, number) in
            ["video", "audio"].into_iter().flat_map(|track| (1..=MAX_SEGMENTS).map(move |n| (track, n)))
        {
            let path = format!("{track}-{number}.m4s");
            let samples = samples(&clear_clip()[&path]).expect("the built-in clip is whole");
            all.insert(
                path,
                if track == "video" { samples.into_iter().flat_map(nal_units).collect() } else { samples },
            );
        }
        all.values_mut().for_each(|own| own.retain(|piece| piece.len() >= MIN_PIECE));
        all
    });
    ALL.get(path).map_or(&[], Vec::as_slice)
}

pub(crate) fn samples(segment: &[u8]) -> Result<Vec<&[u8]>, Fault> {
    let (mut samples, mut sizes) = (Vec::new(), Vec::new());
    for found in Boxes::new(segment, 0) {
        let found = found?;
        if found.kind == b"moof" {
            let run = Trun::parse(&found.require(b"traf")?.require(b"trun")?)?;
            sizes = (0..run.count).filter_map(|index| run.size(index)).collect();
        } else if found.kind == b"mdat" {
            let mut rest = found.body;
            samples.extend(sizes.iter().map_while(|&size| rest.split_off(..size as usize)));
        }
    }
    Ok(samples)
}

fn nal_units(mut sample: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = u32::from_be_bytes(sample.split_off(..4)?.try_into().ok()?);
        sample.split_off(..length as usize)
    })
}

/// Which of `needles`, each of two bytes or more, lie in one of `files`.
pub(crate) fn search(files: &[impl AsRef<[u8]>], needles: &[&[u8]]) -> Vec<bool> {
    // A chain of the needles for each value of their first two bytes, counted from 1.
    let (mut heads, mut next) = (vec![0; 1 << 16], vec![0; needles.len()]);
    for (index, needle) in needles.iter().enumerate() {
        next[index] = std::mem::replace(&mut heads[usize::from(needle[0]) << 8 | usize::from(needle[1])], index + 1);
    }
    let mut found = vec![false; needles.len()];
    let heads = heads.as_slice();
    for file in files.iter().map(AsRef::as_ref) {
        let mut rest = file;
        while let [first, second, ..] = *rest {
            let mut link = heads[(first as usize) << 8 | second as usize];
            while link != 0 {
                found[link - 1] = found[link - 1] || rest.starts_with(needles[link - 1]);
                link = next[link - 1];
            }
            rest = &rest[1..];
        }
    }
    found
}

/// The regular files below `folder`, or `None` if they are over the limits. Links are not followed.
pub(crate) fn list_output(folder: &Path) -> Option<Vec<std::path::PathBuf>> {
    let (mut files, mut folders, mut entries, mut bytes) = (Vec::new(), vec![folder.to_owned()], 0, 0u64);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            match entry.metadata() {
                Ok(kind) if kind.is_dir() => folders.push(entry.path()),
                Ok(kind) if kind.is_file() => {
                    bytes = bytes.saturating_add(kind.len());
                    files.push(entry.path());
                }
                _ => {}
            }
            entries += 1;
            if entries > MAX_OUTPUT_ENTRIES || bytes > MAX_OUTPUT_BYTES {
                return None;
            }
        }
    }
    Some(files)
}

pub(crate) fn read_output(folder: &Path) -> Option<Vec<Vec<u8>>> {
    let mut left = MAX_OUTPUT_BYTES;
    let read = |path| {
        let mut bytes = Vec::new();
        // A file that cannot be read holds nothing that anyone was given.
        let _ = fs::File::open(path).and_then(|file| file.take(left).read_to_end(&mut bytes));
        left -= bytes.len() as u64;
        bytes
    };
    Some(list_output(folder)?.into_iter().map(read).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_segment_of_the_clip_has_a_piece_that_no_other_has() {
        let paths: Vec<_> = clear_clip().keys().filter(|path| path.ends_with(".m4s")).collect();
        for path in &paths {
            let others: Vec<_> =
                paths.iter().filter(|other| *other != path).map(|other| &clear_clip()[*other]).collect();
            assert!(search(&others, pieces(path)).contains(&false), "{path}");
        }
    }
}
