//! Builds protected MP4s byte by byte, with a cipher that follows ISO/IEC 23001-7 one block at a time.

use aes::{
    Aes128,
    cipher::{BlockCipherEncrypt, KeyInit},
};

pub type Bytes = Vec<u8>;

pub fn words(values: &[u32]) -> Bytes {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}

pub fn plain(kind: &str, parts: &[&[u8]]) -> Bytes {
    let body = parts.concat();
    [&words(&[body.len() as u32 + 8]), kind.as_bytes(), &body].concat()
}

/// A box whose body is all 32-bit words, its version and flags first.
pub fn table(kind: &str, values: &[u32]) -> Bytes {
    plain(kind, &[&words(values)])
}

/// Sample data that never repeats a block.
pub fn content(len: usize, salt: u8) -> Bytes {
    (0..len).map(|at| (at as u8).wrapping_mul(7) ^ (at >> 8) as u8 ^ salt).collect()
}

/// Encrypts a sample under the key `[key; 16]`.
pub fn encrypt(
    scheme: &str,
    key: u8,
    iv: &[u8],
    (crypt, skip): (usize, usize),
    subsamples: &[(u16, u32)],
    sample: &mut [u8],
) {
    let mut covered: Vec<Vec<usize>> = Vec::new();
    let (whole, mut at) = ([(0, sample.len() as u32)], 0);
    for &(clear, protected) in if subsamples.is_empty() { &whole } else { subsamples } {
        let (start, len) = (at + clear as usize, protected as usize);
        let striped = matches!(scheme, "cens" | "cbcs") && crypt > 0 && skip > 0;
        let is_encrypted = |offset: &usize| {
            (scheme == "cenc" || *offset < len / 16 * 16) && (!striped || offset / 16 % (crypt + skip) < crypt)
        };
        covered.push((0..len).filter(is_encrypted).map(|offset| start + offset).collect());
        at = start + len;
    }
    let aes = Aes128::new(&[key; 16].into());
    for chain in if scheme == "cbcs" { covered } else { vec![covered.concat()] } {
        let mut state: [u8; 16] = std::array::from_fn(|at| *iv.get(at).unwrap_or(&0));
        for places in chain.chunks(16) {
            if scheme.starts_with("cbc") {
                state.iter_mut().zip(places).for_each(|(byte, &at)| *byte ^= sample[at]);
                aes.encrypt_block((&mut state).into());
                places.iter().zip(state).for_each(|(&at, byte)| sample[at] = byte);
            } else {
                let mut stream = state;
                aes.encrypt_block((&mut stream).into());
                places.iter().zip(stream).for_each(|(&at, byte)| sample[at] ^= byte);
                let low = u64::from_be_bytes(state[8..].try_into().unwrap()).wrapping_add(1);
                state[8..].copy_from_slice(&low.to_be_bytes());
            }
        }
    }
}

/// The fields of `tenc` or `seig` for the KID `[key; 16]`. An IV size of 0 brings the constant IV `[key + 100; 16]`.
pub fn fields(key: u8, iv_size: u8) -> Bytes {
    let constant = if iv_size == 0 { [&[16][..], &[key + 100; 16]].concat() } else { Vec::new() };
    [&[0, 0, 1, iv_size][..], &[key; 16], &constant].concat()
}

pub const CLEAR_GROUP: [u8; 20] = [0; 20];

pub fn entry_with(scheme: &str, info: &[u8]) -> Bytes {
    let schm = plain("schm", &[&[0; 4], scheme.as_bytes(), &[0, 1, 0, 0]]);
    plain("encv", &[&[0; 78], &plain("sinf", &[&plain("frma", &[b"avc1"]), &schm, &plain("schi", &[info])])])
}

pub fn entry(scheme: &str, fields: &[u8]) -> Bytes {
    entry_with(scheme, &plain("tenc", &[&[1, 0, 0, 0], fields]))
}

pub fn clear_entry() -> Bytes {
    plain("avc1", &[&[0; 78]])
}

pub fn trak(id: u32, entries: &[Bytes], tables: &[u8]) -> Bytes {
    let stsd = plain("stsd", &[&words(&[0, entries.len() as u32]), &entries.concat()]);
    let mdia = plain("mdia", &[&plain("minf", &[&plain("stbl", &[&stsd, tables])])]);
    plain("trak", &[&table("tkhd", &[0, 0, 0, id]), &mdia])
}

/// The `moov` of one track whose default key is 1.
pub fn init(scheme: &str, iv_size: u8) -> Bytes {
    plain("moov", &[&trak(1, &[entry(scheme, &fields(1, iv_size))], &[])])
}

pub fn sgpd(entries: &[&[u8]]) -> Bytes {
    let sized: Bytes = entries.iter().flat_map(|entry| [&words(&[entry.len() as u32]), *entry].concat()).collect();
    plain("sgpd", &[&[1, 0, 0, 0], b"seig", &words(&[0, entries.len() as u32]), &sized])
}

/// From pairs of a sample count and a group index.
pub fn sbgp(runs: &[u32]) -> Bytes {
    plain("sbgp", &[&[0; 4], b"seig", &words(&[runs.len() as u32 / 2]), &words(runs)])
}

pub fn pssh(system: u8) -> Bytes {
    plain("pssh", &[&[0; 4], &[system; 16], &[0; 4]])
}

/// Samples of 50 bytes, with 8 clear bytes before and 10 after their protected ones if they have subsamples.
#[derive(Default, Clone)]
pub struct Samples {
    pub clear: Bytes,
    pub data: Bytes,
    /// Each one's auxiliary information.
    pub entries: Vec<Bytes>,
    pub has_subsamples: bool,
}

pub const SIZE: u32 = 50;

impl Samples {
    /// One sample for each key and IV size; key 0 is a clear sample with no auxiliary information.
    pub fn new(scheme: &str, has_subsamples: bool, keys: &[(u8, u8)]) -> Self {
        let mut samples = Self { has_subsamples, ..Self::default() };
        let subsamples = if has_subsamples { &[(8, 32), (10, 0)][..] } else { &[] };
        for (index, &(key, iv_size)) in (0..).zip(keys) {
            let (mut data, mut entry) = (content(SIZE as usize, index ^ key << 4), content(iv_size.into(), index + 9));
            samples.clear.extend(&data);
            if key != 0 {
                let constant = [key + 100; 16];
                encrypt(scheme, key, if iv_size == 0 { &constant } else { &entry }, (0, 0), subsamples, &mut data);
                entry.extend(if has_subsamples { &[0, 2, 0, 8, 0, 0, 0, 32, 0, 10, 0, 0, 0, 0][..] } else { &[] });
            }
            samples.data.extend(data);
            samples.entries.push(entry);
        }
        samples
    }

    pub fn count(&self) -> u32 {
        self.clear.len() as u32 / SIZE
    }

    pub fn senc(&self) -> Bytes {
        plain(
            "senc",
            &[&words(&[2 * u32::from(self.has_subsamples), self.entries.len() as u32]), &self.entries.concat()],
        )
    }

    pub fn saiz(&self) -> Bytes {
        let sizes: Bytes = self.entries.iter().map(|entry| entry.len() as u8).collect();
        plain("saiz", &[&[0; 5], &words(&[self.count()]), &sizes])
    }

    /// A fragment of track 1 with `boxes` in its `traf`.
    pub fn fragment(&self, boxes: &[&[u8]]) -> Bytes {
        fragment(&self.data, |start| traf(1, self.count(), start, &boxes.concat()))
    }
}

pub fn traf(track: u32, count: u32, start: u32, boxes: &[u8]) -> Bytes {
    plain("traf", &[&table("tfhd", &[0x2_0010, track, SIZE]), &table("trun", &[1, count, start]), boxes])
}

/// A `moof` and an `mdat`. `children` is told where `data` starts, from the `moof`.
pub fn fragment(data: &[u8], children: impl Fn(u32) -> Bytes) -> Bytes {
    let start = children(1000).len() as u32 + 16;
    [plain("moof", &[&children(start)]), plain("mdat", &[data])].concat()
}

/// An `ftyp`, a `moov` and an `mdat`. `traks` is told where `data` starts.
pub fn unfragmented(data: &[u8], traks: impl Fn(u32) -> Bytes) -> Bytes {
    let start = traks(1000).len() as u32 + 24;
    [plain("ftyp", &[]), plain("moov", &[&traks(start)]), plain("mdat", &[data])].concat()
}
