//! The ciphers of Segment Encryption and Authentication (ISO/IEC 23009-4), on whole segments.
//!
//! ```
//! use bcast_media::{Key, sea};
//!
//! let (key, iv) = (Key::new([7; 16]), [1; 16]);
//! let mut segment = b"a segment".to_vec();
//! sea::encrypt_cbc(&key, &iv, &mut segment);
//! let len = sea::decrypt_cbc(&key, &iv, &mut segment)?;
//! assert_eq!(&segment[..len], b"a segment");
//! # Ok::<(), bcast_media::Reason>(())
//! ```

use crate::engine::{Engine, Iv, cbc_encrypt, padding, schedule};
use crate::error::Reason;
use aes::cipher::BlockCipherEncrypt;
use aes_gcm::{AeadInOut, Aes128Gcm};
use alloc::vec::Vec;
use bcast_mikey::Key;

/// Decrypts AES-128-CBC with PKCS#7 padding in place, and returns the clear length. On failure `data` is untouched.
pub fn decrypt_cbc(key: &Key, iv: &[u8; 16], data: &mut [u8]) -> Result<usize, Reason> {
    let (before, last) = match data.as_chunks::<16>() {
        ([.., before, last], []) => (*before, *last),
        ([last], []) => (*iv, *last),
        ([], []) => return Err(Reason::Truncated),
        _ => return Err(Reason::PartialBlock(data.len() as u64)),
    };
    let mut engine = Engine::default();
    engine.select(key, data);
    let padding = padding(&mut engine, before, last).ok_or(Reason::BadPadding)?;
    engine.cbc(data, 0, data.len(), &mut Iv::new(iv));
    engine.flush(data);
    Ok(data.len() - padding)
}

/// Pads `data` (PKCS#7) and encrypts it with AES-128-CBC.
pub fn encrypt_cbc(key: &Key, iv: &[u8; 16], data: &mut Vec<u8>) {
    let padding = 16 - data.len() % 16;
    data.resize(data.len() + padding, padding as u8);
    cbc_encrypt(&schedule(key), data, &mut { *iv });
}

/// Checks the 16-byte tag that ends `data`, decrypts the rest in place with AES-128-GCM, and returns the clear length.
pub fn decrypt_gcm(key: &Key, iv: &[u8; 12], aad: &[u8], data: &mut [u8]) -> Result<usize, Reason> {
    let (body, tag) = data.split_last_chunk_mut::<16>().ok_or(Reason::Truncated)?;
    let len = body.len();
    let opened = Aes128Gcm::from(schedule(key)).decrypt_inout_detached(iv.into(), aad, body.into(), (&*tag).into());
    opened.map(|()| len).map_err(|_| Reason::BadTag)
}

/// Encrypts `data` with AES-128-GCM and appends the 16-byte tag.
pub fn encrypt_gcm(key: &Key, iv: &[u8; 12], aad: &[u8], data: &mut Vec<u8>) -> Result<(), Reason> {
    let sealed = Aes128Gcm::from(schedule(key)).encrypt_inout_detached(iv.into(), aad, data.as_mut_slice().into());
    data.extend(sealed.map_err(|_| Reason::OverLimit { what: "bytes under one GCM IV", limit: aes_gcm::P_MAX })?);
    Ok(())
}

/// Encrypts one block with AES-128-ECB, as `ivEncryptionFlag` asks for a derived IV.
pub fn encrypt_iv(key: &Key, iv: &[u8; 16]) -> [u8; 16] {
    let mut block = *iv;
    schedule(key).encrypt_block((&mut block).into());
    block
}
