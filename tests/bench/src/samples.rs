//! The samples of an output, to compare with those of the clear input.

use crate::Result;
use bcast_media::{
    Limits,
    boxes::Boxes,
    fragment::{Tfhd, Trun},
    movie::Movie,
};
use std::fs;

/// Each track's samples end to end, from a fragmented file.
pub fn tracks(file: &[u8]) -> Result<Vec<Vec<u8>>> {
    let movie = Movie::parse(&Boxes::new(file, 0).first(b"moov")?.ok_or("no moov")?, &Limits::HOST)?;
    let mut tracks = vec![Vec::new(); movie.tracks.len()];
    for moof in Boxes::new(file, 0).flatten().filter(|found| found.kind == b"moof") {
        for traf in moof.children().flatten().filter(|found| found.kind == b"traf") {
            let tfhd = Tfhd::parse(&traf.require(b"tfhd")?)?;
            let index = movie.tracks.iter().position(|track| track.id == tfhd.track).ok_or("unknown track")?;
            let default_size = tfhd.size.unwrap_or(movie.tracks[index].default_size);
            for trun in traf.children().flatten().filter(|found| found.kind == b"trun") {
                let trun = Trun::parse(&trun)?;
                let start = tfhd.base_offset.unwrap_or(moof.offset) as usize
                    + trun.data_offset.ok_or("no data offset")? as usize;
                let len: usize = (0..trun.count).map(|sample| trun.size(sample).unwrap_or(default_size) as usize).sum();
                tracks[index].extend(file.get(start..start + len).ok_or("samples beyond the end")?);
            }
        }
    }
    Ok(tracks)
}

/// The tracks of a folder's files, in name order.
pub fn of_folder(folder: &str) -> Result<Vec<Vec<u8>>> {
    let mut paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.sort();
    let files = paths.into_iter().map(|path| tracks(&fs::read(path)?)).collect::<Result<Vec<_>>>()?;
    Ok(files.into_iter().flatten().collect())
}

/// The contents of an unfragmented file's `mdat`.
pub fn media_data(file: &[u8]) -> Result<&[u8]> {
    Ok(Boxes::new(file, 0).first(b"mdat")?.ok_or("no mdat")?.body)
}
