//! Subsamples that leave the structure of H.264 and HEVC samples in the clear (ISO/IEC 23001-7, 9.5.2).

use bcast_media::{Fault, Reason, Subsample, boxes::Mp4Box};

/// Clear bytes at the start of each slice. Slice headers are not parsed; this holds all but unusual ones.
const SLICE_HEADER: usize = 32;

/// How a sample entry's samples are made of NAL units.
#[derive(Debug, Clone, Copy)]
pub(crate) struct NalFormat {
    length_size: usize,
    is_hevc: bool,
}

impl NalFormat {
    /// The format of a visual sample entry; `None` for other codecs, whose samples are encrypted whole.
    pub fn of(entry: &Mp4Box<'_>) -> Result<Option<Self>, Fault> {
        for child in entry.children_after(78)? {
            let child = child?;
            let (at, is_hevc) = match &child.kind.0 {
                b"avcC" => (4, false),
                b"hvcC" => (21, true),
                _ => continue,
            };
            let field = child.body.get(at).ok_or(child.fault(Reason::TooShort))?;
            return Ok(Some(Self { length_size: usize::from(field & 3) + 1, is_hevc }));
        }
        Ok(None)
    }

    fn is_slice(self, header: u8) -> bool {
        if self.is_hevc { header >> 1 & 0x3F < 32 } else { matches!(header & 0x1F, 1..=5 | 19..=21) }
    }

    /// The subsamples of `sample`, whose protected ranges are whole blocks; `None` if its NAL units do not fill it.
    pub fn subsamples(self, mut sample: &[u8]) -> Option<Vec<Subsample>> {
        let (mut subsamples, mut clear) = (Vec::new(), 0);
        while !sample.is_empty() {
            let length =
                sample.split_off(..self.length_size)?.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte));
            let is_slice = sample.split_off(..length)?.first().is_some_and(|&header| self.is_slice(header));
            let protected = if is_slice { length.saturating_sub(SLICE_HEADER) & !15 } else { 0 };
            clear += self.length_size + length - protected;
            if protected > 0 || sample.is_empty() {
                // The clear count has 16 bits.
                while clear > 0xFFFF {
                    subsamples.push(Subsample { clear: 0xFFFF, protected: 0 });
                    clear -= 0xFFFF;
                }
                subsamples.push(Subsample { clear: std::mem::take(&mut clear) as u32, protected: protected as u32 });
            }
        }
        Some(subsamples)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(is_hevc: bool, units: &[(u8, usize)]) -> Vec<(u32, u32)> {
        let unit = |&(header, len): &(u8, usize)| [&(len as u32).to_be_bytes()[..], &vec![header; len]].concat();
        let sample: Vec<u8> = units.iter().flat_map(unit).collect();
        let subsamples = NalFormat { length_size: 4, is_hevc }.subsamples(&sample).unwrap();
        subsamples.iter().map(|subsample| (subsample.clear, subsample.protected)).collect()
    }

    #[test]
    fn only_slice_data_is_protected() {
        assert_eq!(split(false, &[(0x06, 100), (0x65, 100), (0x41, 40)]), [(144, 64), (44, 0)]);
        assert_eq!(split(true, &[(0x40, 100), (0x26, 100)]), [(144, 64)]);
    }

    #[test]
    fn a_long_clear_run_is_split() {
        assert_eq!(split(false, &[(0x06, 70_000), (0x65, 48)]), [(65_535, 0), (4505, 16)]);
    }

    #[test]
    fn a_unit_that_overruns_its_sample_is_refused() {
        assert_eq!(NalFormat { length_size: 4, is_hevc: false }.subsamples(&[0, 0, 0, 9, 0x65]), None);
    }
}
