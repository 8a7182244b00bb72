//! The four CENC schemes on one sample (ISO/IEC 23001-7, 9 and 10).

use crate::engine::{Engine, Iv, cbc_encrypt, schedule};
use crate::error::Reason;
use crate::keys::Scheme;
use bcast_mikey::Key;

/// Of every `crypt + skip` blocks of a protected range, the first `crypt` are encrypted.
/// If either is zero, every whole block is. Only `cens` and `cbcs` have patterns.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Pattern {
    /// Encrypted blocks.
    pub crypt: u8,
    /// Clear blocks.
    pub skip: u8,
}

/// A run of clear bytes, then a run of protected ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Subsample {
    /// Clear bytes.
    pub clear: u32,
    /// Protected bytes.
    pub protected: u32,
}

impl Subsample {
    /// From the six bytes stored in `senc`.
    #[inline]
    pub(crate) fn from_entry(&[a, b, c, d, e, f]: &[u8; 6]) -> Self {
        Self { clear: u16::from_be_bytes([a, b]).into(), protected: u32::from_be_bytes([c, d, e, f]) }
    }
}

/// How one sample is encrypted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SampleInfo<'a> {
    /// A CENC or PIFF scheme.
    pub scheme: Scheme,
    /// 8 or 16 bytes.
    pub iv: &'a [u8],
    /// Ignored unless the scheme is `cens` or `cbcs`.
    pub pattern: Pattern,
    /// They must cover the sample exactly. With none, all of it is protected.
    pub subsamples: &'a [Subsample],
}

impl SampleInfo<'_> {
    fn check(&self, size: usize) -> Result<(Cipher, Iv), Reason> {
        if matches!(self.scheme, Scheme::Dcf | Scheme::Pdcf) {
            return Err(Reason::Unsupported("DCF or PDCF as the scheme of a single sample"));
        }
        if !matches!(self.iv.len(), 8 | 16) {
            return Err(Reason::BadField("IV size"));
        }
        check_cover(self.subsamples.iter().copied(), size as u64)?;
        Ok((Cipher { scheme: self.scheme, pattern: self.pattern }, Iv::new(self.iv)))
    }
}

/// Decrypts or encrypts single samples, keeping its key schedules between calls.
///
/// ```
/// use bcast_media::{Key, Pattern, SampleCipher, SampleInfo, Scheme, Subsample};
///
/// let key = Key::new([7; 16]);
/// let subsamples = [Subsample { clear: 5, protected: 6 }];
/// let info = SampleInfo { scheme: Scheme::Cenc, iv: &[1; 8], pattern: Pattern::default(), subsamples: &subsamples };
/// let mut sample = *b"clearsecret";
/// let mut cipher = SampleCipher::new();
/// cipher.encrypt(&key, &info, &mut sample)?;
/// cipher.decrypt(&key, &info, &mut sample)?;
/// assert_eq!(&sample, b"clearsecret");
/// # Ok::<(), bcast_media::Reason>(())
/// ```
#[derive(Clone, Default)]
pub struct SampleCipher {
    pub(crate) engine: Engine,
}

impl SampleCipher {
    /// A cipher with no key schedule yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Decrypts `sample` in place. On failure it is untouched.
    pub fn decrypt(&mut self, key: &Key, info: &SampleInfo<'_>, sample: &mut [u8]) -> Result<(), Reason> {
        let (cipher, iv) = info.check(sample.len())?;
        self.engine.select(key, sample);
        cipher.queue(&mut self.engine, sample, 0, sample.len(), iv, info.subsamples.iter().copied());
        self.engine.flush(sample);
        Ok(())
    }

    /// Encrypts `sample` in place. On failure it is untouched.
    pub fn encrypt(&mut self, key: &Key, info: &SampleInfo<'_>, sample: &mut [u8]) -> Result<(), Reason> {
        let (cipher, iv) = info.check(sample.len())?;
        if !cipher.is_cbc() {
            return self.decrypt(key, info, sample);
        }
        let (aes, mut chain) = (schedule(key), iv.bytes());
        for_each_range(0, sample.len(), info.subsamples.iter().copied(), |at, len| {
            if cipher.scheme == Scheme::Cbcs {
                chain = iv.bytes();
            }
            cipher.for_each_stripe(at, len, |at, len| cbc_encrypt(&aes, &mut sample[at..at + len], &mut chain));
        });
        Ok(())
    }
}

impl core::fmt::Debug for SampleCipher {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("SampleCipher").finish_non_exhaustive()
    }
}

/// A CENC scheme with its pattern.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Cipher {
    pub scheme: Scheme,
    pub pattern: Pattern,
}

impl Cipher {
    fn is_cbc(self) -> bool {
        matches!(self.scheme, Scheme::Cbc1 | Scheme::Cbcs | Scheme::PiffCbc)
    }

    /// Calls `stripe` with each stretch of a protected range that the cipher covers.
    #[inline]
    fn for_each_stripe(self, mut at: usize, len: usize, mut stripe: impl FnMut(usize, usize)) {
        let end = at + if matches!(self.scheme, Scheme::Cenc | Scheme::PiffCtr) { len } else { len & !15 };
        let Pattern { crypt, skip } = self.pattern;
        let (crypt, step) = match self.scheme {
            Scheme::Cens | Scheme::Cbcs if crypt > 0 && skip > 0 => {
                (usize::from(crypt) * 16, (usize::from(crypt) + usize::from(skip)) * 16)
            }
            _ => (len, len),
        };
        while at < end {
            stripe(at, crypt.min(end - at));
            at += step;
        }
    }

    /// Queues the decryption of a sample without subsamples.
    #[inline(always)]
    pub fn queue_whole(self, engine: &mut Engine, data: &mut [u8], at: usize, size: usize, mut iv: Iv) {
        match self.scheme {
            Scheme::Cenc => engine.ctr(data, at, size, iv, 0),
            Scheme::Cbc1 | Scheme::Cbcs if self.pattern.skip == 0 => engine.cbc(data, at, size, &mut iv),
            _ => self.queue(engine, data, at, size, iv, [].iter().map(Subsample::from_entry)),
        }
    }

    /// Queues the decryption of the `size` bytes at `at`, which `subsamples` are known to cover.
    #[inline]
    pub fn queue(
        self,
        engine: &mut Engine,
        data: &mut [u8],
        at: usize,
        size: usize,
        iv: Iv,
        subsamples: impl ExactSizeIterator<Item = Subsample>,
    ) {
        let (mut chain, mut done) = (iv, 0);
        for_each_range(at, size, subsamples, |at, len| {
            if !self.is_cbc() {
                return self.for_each_stripe(at, len, |at, len| {
                    engine.ctr(data, at, len, iv, done);
                    done += len;
                });
            }
            if self.scheme == Scheme::Cbcs {
                chain = iv;
            }
            self.for_each_stripe(at, len, |at, len| engine.cbc(data, at, len, &mut chain));
        });
    }
}

/// Calls `range` with the start and length of each protected range of a sample.
#[inline]
fn for_each_range(
    mut at: usize,
    size: usize,
    mut subsamples: impl ExactSizeIterator<Item = Subsample>,
    mut range: impl FnMut(usize, usize),
) {
    let mut whole = (subsamples.len() == 0).then_some((0, size));
    while let Some((clear, protected)) =
        whole.take().or_else(|| subsamples.next().map(|next| (next.clear as usize, next.protected as usize)))
    {
        range(at + clear, protected);
        at += clear + protected;
    }
}

#[inline]
pub(crate) fn check_cover(subsamples: impl ExactSizeIterator<Item = Subsample>, size: u64) -> Result<(), Reason> {
    if subsamples.len() == 0 {
        return Ok(());
    }
    let covered =
        subsamples.fold(0u64, |sum, next| sum.saturating_add(u64::from(next.clear) + u64::from(next.protected)));
    if covered == size { Ok(()) } else { Err(Reason::SubsamplesMismatch { covered, size }) }
}
