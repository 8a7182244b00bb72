//! Decryption in place with the library's own ciphers.

use crate::{
    arguments::{Checked, StructOut, growing, in_place, input, list, read_struct},
    bcast_status::{self, *},
    bcast_stream,
    config::choose,
    keys::key_name,
    stream::{Stream, enter_stream},
    terminal::{Done, State},
};
use bcast_media::{KeyRequest, Pattern, Reason, SampleInfo, Scheme, Subsample, sea};
use bcast_mikey::{Protection, TrafficProtocol};
use core::ops::Range;

/// The scheme is not known, or does not apply.
pub const BCAST_SCHEME_NONE: u32 = 0;
/// `cenc`, and PIFF's CTR mode.
pub const BCAST_SCHEME_CENC: u32 = 1;
/// `cbc1`, and PIFF's CBC mode.
pub const BCAST_SCHEME_CBC1: u32 = 2;
/// `cens`.
pub const BCAST_SCHEME_CENS: u32 = 3;
/// `cbcs`.
pub const BCAST_SCHEME_CBCS: u32 = 4;
/// A whole file in an OMA DCF.
pub const BCAST_SCHEME_DCF: u32 = 5;
/// An OMA PDCF track.
pub const BCAST_SCHEME_PDCF: u32 = 6;

/// AES-128-CBC with PKCS#7 padding, and an IV of 16 bytes.
pub const BCAST_SEA_CBC: u32 = 0;
/// AES-128-GCM with its tag at the end, and an IV of 12 bytes.
pub const BCAST_SEA_GCM: u32 = 1;

/// What was decrypted.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct bcast_clear {
    /// `sizeof(bcast_clear)`.
    pub struct_size: usize,
    /// The strictest `BCAST_PROTECTION_*` of the keys used; `BCAST_PROTECTION_SERVICE` if there was none.
    pub protection: u32,
    /// Where the clear bytes start in the buffer: 0, unless it was a DCF.
    pub offset: usize,
    /// How many they are: all of the buffer, unless it was a DCF or SEA.
    pub length: usize,
}
growing!(bcast_clear, length: usize);

/// A run of clear bytes, then a run of protected ones.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct bcast_subsample {
    /// Clear bytes.
    pub clear_bytes: u32,
    /// Protected bytes.
    pub protected_bytes: u32,
}

/// How one sample is encrypted.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct bcast_sample {
    /// `sizeof(bcast_sample)`.
    pub struct_size: usize,
    /// `BCAST_SCHEME_CENC`, `_CBC1`, `_CENS` or `_CBCS`.
    pub scheme: u32,
    /// The encrypted blocks of a `cens` or `cbcs` pattern.
    pub crypt_blocks: u8,
    /// Its clear blocks.
    pub skip_blocks: u8,
    /// The key's name.
    pub key_name: *const u8,
    /// 16 or 9.
    pub key_name_length: usize,
    /// The sample's IV, or the constant IV.
    pub iv: *const u8,
    /// 8 or 16.
    pub iv_length: usize,
    /// They must cover the sample exactly. With none, all of it is protected and this may be null.
    pub subsamples: *const bcast_subsample,
    /// How many there are.
    pub subsample_count: usize,
}
growing!(bcast_sample, subsample_count: usize);

/// How a whole segment is encrypted under SEA (ISO/IEC 23009-4), as its MPD says.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct bcast_sea {
    /// `sizeof(bcast_sea)`.
    pub struct_size: usize,
    /// `BCAST_SEA_CBC` or `BCAST_SEA_GCM`.
    pub cipher: u32,
    /// The MPD's `ivEncryptionFlag`: if not 0, the IV is first encrypted under the key. For CBC only.
    pub encrypt_iv: u8,
    /// The key's name.
    pub key_name: *const u8,
    /// 16 or 9.
    pub key_name_length: usize,
    /// The cryptoperiod's IV.
    pub iv: *const u8,
    /// 16 for CBC, 12 for GCM.
    pub iv_length: usize,
    /// GCM's additional data. With none it may be null.
    pub aad: *const u8,
    /// Its length.
    pub aad_length: usize,
}
growing!(bcast_sea, aad_length: usize);

/// The caller's `bcast_clear`, if there is one.
struct ClearOut(Option<StructOut<bcast_clear>>);

impl ClearOut {
    unsafe fn new(clear: *mut bcast_clear) -> Checked<Self> {
        // SAFETY: the crate's contract.
        (!clear.is_null()).then(|| unsafe { StructOut::new(clear) }).transpose().map(Self)
    }

    fn fill(&mut self, range: Range<usize>, protection: Protection) {
        if let Some(out) = self.0.take() {
            let (offset, length) = (range.start, range.len());
            out.fill(&bcast_clear { struct_size: 0, protection: protection as u32, offset, length });
        }
    }
}

/// Decrypts an init segment, media segments, both, an unfragmented MP4 file or a DCF, in place. Protection boxes
/// become `free` boxes, so no offset moves. `position` is the buffer's offset in its file, usually 0.
///
/// On failure the buffer is untouched, and this segment or the next can follow. On bare metal, DCF and
/// unfragmented files need the features `dcf` and `unfragmented`.
///
/// Ownership: `segment` and `clear` are the caller's. Threading: one thread at a time for the terminal and its
/// streams; may block.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_stream_decrypt(
    stream: *mut bcast_stream,
    now_ms: u64,
    segment: *mut u8,
    length: usize,
    position: u64,
    clear: *mut bcast_clear,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter_stream(stream, &mut |state, stream| {
            let (segment, mut out) = (in_place(segment, length)?, ClearOut(Some(StructOut::new(clear)?)));
            state.set_time(now_ms);
            state.with_card(&mut |state| {
                let (range, protection) = stream.decrypt_once(state, segment, position)?;
                out.fill(range, protection);
                Ok(())
            })
        })
    }
}

/// Decrypts one sample in place, for a caller with its own demuxer. On failure it is untouched. `clear` may be null.
///
/// Ownership: all is the caller's. Threading: one thread at a time for the terminal and its streams; may block.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_stream_decrypt_sample(
    stream: *mut bcast_stream,
    now_ms: u64,
    sample: *const bcast_sample,
    data: *mut u8,
    length: usize,
    clear: *mut bcast_clear,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter_stream(stream, &mut |state, stream| {
            let (sample, data, mut out) = (read_struct(sample)?, in_place(data, length)?, ClearOut::new(clear)?);
            let schemes = [Scheme::Cenc, Scheme::Cbc1, Scheme::Cens, Scheme::Cbcs];
            let scheme = choose(sample.scheme.wrapping_sub(BCAST_SCHEME_CENC), &schemes)?;
            let request = KeyRequest { id: key_name(sample.key_name, sample.key_name_length)?, track: None, scheme };
            let iv = input(sample.iv, sample.iv_length)?;
            if !matches!(iv.len(), 8 | 16) {
                return Err(BCAST_ERR_ARGUMENT.into());
            }
            stream.set_subsamples(list(sample.subsamples, sample.subsample_count)?)?;
            state.set_time(now_ms);
            let key = stream.fetch(state, &stream.map.need(&request, stream.output)?)?;
            let pattern = Pattern { crypt: sample.crypt_blocks, skip: sample.skip_blocks };
            state.cipher.decrypt(
                &key.key,
                &SampleInfo { scheme, iv, pattern, subsamples: &stream.subsamples },
                data,
            )?;
            out.fill(0..length, key.rules.protection);
            Ok(())
        })
    }
}

impl Stream {
    fn set_subsamples(&mut self, given: &[bcast_subsample]) -> Result<(), Reason> {
        if given.len() > self.max_subsamples {
            return Err(Reason::OverLimit { what: "subsamples", limit: self.max_subsamples as u64 });
        }
        self.subsamples.clear();
        self.subsamples
            .extend(given.iter().map(|run| Subsample { clear: run.clear_bytes, protected: run.protected_bytes }));
        Ok(())
    }
}

/// Decrypts a SEA segment in place. Its key's STKM, which is the licence, must have been pushed. On failure the
/// buffer is untouched.
///
/// Ownership: all is the caller's. Threading: one thread at a time for the terminal and its streams; may block.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bcast_stream_decrypt_sea(
    stream: *mut bcast_stream,
    now_ms: u64,
    sea: *const bcast_sea,
    segment: *mut u8,
    length: usize,
    clear: *mut bcast_clear,
) -> bcast_status {
    // SAFETY: the crate's contract.
    unsafe {
        enter_stream(stream, &mut |state, stream| {
            let (sea, out) = (read_struct(sea)?, ClearOut(Some(StructOut::new(clear)?)));
            state.set_time(now_ms);
            decrypt_sea(state, stream, &sea, in_place(segment, length)?, out)
        })
    }
}

unsafe fn decrypt_sea(state: &mut State, stream: &Stream, how: &bcast_sea, data: &mut [u8], mut out: ClearOut) -> Done {
    // SAFETY: the crate's contract.
    let (name, iv, aad) = unsafe {
        (key_name(how.key_name, how.key_name_length)?, input(how.iv, how.iv_length)?, list(how.aad, how.aad_length)?)
    };
    let mut fetch = || {
        let mut need = stream.need(&name, stream.output)?;
        need.protocol = Some(TrafficProtocol::SeaCbc);
        stream.fetch(state, &need)
    };
    let (length, rules) = match (how.cipher, <&[u8; 16]>::try_from(iv), <&[u8; 12]>::try_from(iv)) {
        (BCAST_SEA_CBC, Ok(iv), _) if aad.is_empty() => {
            let key = fetch()?;
            let iv = if how.encrypt_iv != 0 { sea::encrypt_iv(&key.key, iv) } else { *iv };
            (sea::decrypt_cbc(&key.key, &iv, data)?, key.rules)
        }
        (BCAST_SEA_GCM, _, Ok(iv)) if how.encrypt_iv == 0 => {
            let key = fetch()?;
            (sea::decrypt_gcm(&key.key, iv, aad, data)?, key.rules)
        }
        _ => return Err(BCAST_ERR_ARGUMENT.into()),
    };
    out.fill(0..length, rules.protection);
    Ok(())
}
