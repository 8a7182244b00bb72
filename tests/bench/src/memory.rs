//! `Decryptor` on fragments in memory, beside the cipher crates on the same bytes as one unbroken message.

use crate::{Result, inputs, samples};
use aes::{
    Aes128, Block,
    cipher::{BlockModeDecrypt, KeyIvInit, StreamCipher},
};
use bcast_media::{Decryptor, Key, boxes::Boxes};
use std::{
    fs,
    hint::black_box,
    time::{Duration, Instant},
};

/// The part of the protected file that is used.
const BYTES: u64 = 50_000_000;
const RUNS: usize = 7;

/// Times `work` on each piece, just after it has been copied as a receiver would have. Returns the fastest run's
/// speed in GB/s, and the pieces as `work` left them.
fn speed(pieces: &[&[u8]], mut work: impl FnMut(&mut [u8]) -> Result<()>) -> Result<(f64, Vec<u8>)> {
    let (mut fastest, mut buffer, mut output) = (Duration::MAX, Vec::new(), Vec::new());
    for _ in 0..RUNS {
        let mut time = Duration::ZERO;
        output.clear();
        for &piece in pieces {
            piece.clone_into(&mut buffer);
            let start = Instant::now();
            work(black_box(&mut buffer))?;
            time += start.elapsed();
            output.extend(&buffer);
        }
        fastest = fastest.min(time);
    }
    Ok((output.len() as f64 / fastest.as_secs_f64() / 1e9, output))
}

pub fn row(title: &str, scheme: &str, key: &Key, expected: &[Vec<u8>]) -> Result<String> {
    let file = fs::read(inputs::PROTECTED)?;
    let ends = Boxes::new(&file, 0).flatten().filter(|found| found.kind == b"mdat").map(|mdat| mdat.end());
    let mut start = 0;
    let pieces: Vec<_> = ends
        .take_while(|&end| end < BYTES)
        .map(|end| &file[std::mem::replace(&mut start, end as usize)..end as usize])
        .collect();

    let (mut decryptor, mut keys) = (Decryptor::default(), key.clone());
    let (ours, output) = speed(&pieces, |piece| Ok(decryptor.decrypt(piece, 0, &mut keys).map(drop)?))?;
    if !samples::tracks(&output)?.iter().zip(expected).all(|(found, all)| !found.is_empty() && all.starts_with(found)) {
        return Err(format!("{title}: the output in memory is wrong").into());
    }
    let mut ctr = ctr::Ctr64BE::<Aes128>::new(key.expose().into(), &[0; 16].into());
    let mut cbc = cbc::Decryptor::<Aes128>::new(key.expose().into(), &[0; 16].into());
    let (theirs, _) = speed(&pieces, |piece| {
        match scheme {
            "cenc" => ctr.apply_keystream(piece),
            _ => cbc.decrypt_blocks(Block::slice_as_chunks_mut(piece).0),
        }
        Ok(())
    })?;
    Ok(format!("| {title} | {ours:.1} | {theirs:.1} | {:.0}% |", 100.0 * ours / theirs))
}
