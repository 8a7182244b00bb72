//! The one block of AES that derived IVs and key checksums need.

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use bcast_mikey::Key;

pub(crate) fn encrypt_block(key: &Key, block: [u8; 16]) -> [u8; 16] {
    let mut block = block.into();
    Aes128::new(key.expose().into()).encrypt_block(&mut block);
    block.into()
}
