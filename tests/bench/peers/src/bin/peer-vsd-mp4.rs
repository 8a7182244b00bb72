//! `peer-vsd-mp4 KEY INPUT OUTPUT`

use std::{
    env,
    error::Error,
    fs::File,
    io::{BufReader, BufWriter, Write},
};

fn main() -> Result<(), Box<dyn Error>> {
    let [_, key, input, output] = &env::args().collect::<Vec<_>>()[..] else {
        return Err("give KEY INPUT OUTPUT".into());
    };
    let mut reader = BufReader::with_capacity(1 << 18, File::open(input)?);
    let mut writer = BufWriter::with_capacity(1 << 18, File::create(output)?);
    vsd_mp4::decrypt::CencDecrypter::new(key)?.decrypt_stream(&mut reader, &mut writer, None)?;
    Ok(writer.flush()?)
}
