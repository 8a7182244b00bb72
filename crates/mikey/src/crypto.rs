//! Key derivation, the KEMAC ciphers and the MAC (RFC 3830, 4.1 and 4.2).

use crate::{Error, Key, Secret, wire::MAC_LENGTH};
use aes::{
    Aes128Dec, Aes128Enc,
    cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit},
};
use alloc::vec::Vec;
use hmac::{Hmac, Mac};
use sha1::Sha1;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

/// The key that a message is sealed under, with the RAND that goes into its derivation.
///
/// For an STKM these are the SEK and the RAND of the LTKM that brought it.
#[derive(Clone, Copy)]
pub struct SealingKey<'a> {
    key: &'a [u8],
    rand: &'a [u8],
}

impl<'a> SealingKey<'a> {
    /// Pairs a key with its RAND.
    pub fn new<const N: usize>(key: &'a Secret<N>, rand: &'a [u8]) -> Self {
        Self { key: key.expose(), rand }
    }

    fn derive<const N: usize>(self, constant: u32, csb_id: u32) -> Secret<N> {
        let mut out = Secret::new([0; N]);
        prf(
            self.key,
            &[&constant.to_be_bytes()[..], &[0xFF], &csb_id.to_be_bytes(), self.rand].concat(),
            out.expose_mut(),
        );
        out
    }

    pub(crate) fn mac(self, csb_id: u32, parts: &[&[u8]]) -> [u8; MAC_LENGTH] {
        hmac(&keyed(self.derive::<20>(0x2D22_AC75, csb_id).expose()), parts)
    }

    pub(crate) fn verify(self, csb_id: u32, parts: &[&[u8]], mac: &[u8]) -> Result<(), Error> {
        if self.mac(csb_id, parts).ct_eq(mac).into() { Ok(()) } else { Err(Error::Mac) }
    }

    fn cipher_key(self, csb_id: u32) -> Key {
        self.derive(0x1505_33E1, csb_id)
    }

    /// AES-CM-128 (4.2.3), which is its own inverse.
    pub(crate) fn counter_mode(self, csb_id: u32, timestamp: u32, data: &mut [u8]) {
        let mut salt = Key::new([0; 16]);
        salt.expose_mut()[..14].copy_from_slice(self.derive::<14>(0x29B8_8916, csb_id).expose());
        let iv = u128::from_be_bytes(*salt.expose()) ^ (u128::from(csb_id) << 80 | u128::from(timestamp) << 16);
        let cipher = Aes128Enc::new(self.cipher_key(csb_id).expose().into());
        for (chunk, index) in data.chunks_mut(16).zip(0u128..) {
            let mut stream = Key::new(iv.wrapping_add(index).to_be_bytes());
            cipher.encrypt_block(stream.expose_mut().into());
            xor(chunk, stream.expose());
        }
    }

    /// AES-KW-128 (4.2.3): RFC 3394, with a 64-bit salt as its initial value.
    pub(crate) fn unwrap(self, csb_id: u32, data: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        unwrap(&self.cipher_key(csb_id), self.derive::<8>(0x29B8_8916, csb_id).expose(), data)
    }
}

fn unwrap(key: &Key, initial_value: &[u8; 8], data: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
    let Some((check, rest)) = data.split_first_chunk().filter(|(_, rest)| rest.len() >= 16 && rest.len() % 8 == 0)
    else {
        return Err(Error::Truncated { part: "wrapped key data", offset: data.len() });
    };
    let (mut check, mut plain) = (u64::from_be_bytes(*check), Zeroizing::new(rest.to_vec()));
    let (cipher, mut step) = (Aes128Dec::new(key.expose().into()), 6 * (rest.len() as u64 / 8));
    for _ in 0..6 {
        for half in plain.as_chunks_mut::<8>().0.iter_mut().rev() {
            let mut block =
                Key::new((u128::from(check ^ step) << 64 | u128::from(u64::from_be_bytes(*half))).to_be_bytes());
            cipher.decrypt_block(block.expose_mut().into());
            let value = u128::from_be_bytes(*block.expose());
            (check, *half, step) = ((value >> 64) as u64, (value as u64).to_be_bytes(), step - 1);
        }
    }
    if check.to_be_bytes().ct_eq(initial_value).into() { Ok(plain) } else { Err(Error::Mac) }
}

fn xor(target: &mut [u8], stream: &[u8]) {
    target.iter_mut().zip(stream).for_each(|(byte, with)| *byte ^= with);
}

/// HMAC pads a short key with zeros to a block, so doing it here needs no fallible constructor.
fn keyed(key: &[u8]) -> Hmac<Sha1> {
    let mut block = Secret::new([0; 64]);
    xor(block.expose_mut(), key);
    KeyInit::new(block.expose().into())
}

fn hmac(keyed: &Hmac<Sha1>, parts: &[&[u8]]) -> [u8; MAC_LENGTH] {
    let mut mac = keyed.clone();
    parts.iter().for_each(|part| mac.update(part));
    mac.finalize().into_bytes().into()
}

/// The MIKEY-1 PRF (4.1.2), XORed into `out`.
fn prf(key: &[u8], label: &[u8], out: &mut [u8]) {
    for piece in key.chunks(32) {
        let piece = keyed(piece);
        let mut a: Option<Secret<MAC_LENGTH>> = None;
        for chunk in out.chunks_mut(MAC_LENGTH) {
            let next = Secret::new(hmac(&piece, &[a.as_ref().map_or(label, |a| a.expose())]));
            xor(chunk, Secret::new(hmac(&piece, &[next.expose(), label])).expose());
            a = Some(next);
        }
    }
}

/// Wraps a TEK for the terminals that hold this Terminal Binding Key, as one AES block.
pub fn bind_to_terminal(tek: &Key, tbk: &Key) -> Key {
    let mut bound = tek.clone();
    Aes128Enc::new(tbk.expose().into()).encrypt_block(bound.expose_mut().into());
    bound
}

/// Undoes [`bind_to_terminal`]. Nothing in the result shows whether the TBK was the right one.
pub fn unbind_from_terminal(bound: &Key, tbk: &Key) -> Key {
    let mut tek = bound.clone();
    Aes128Dec::new(tbk.expose().into()).decrypt_block(tek.expose_mut().into());
    tek
}

#[cfg(test)]
mod tests {
    extern crate std;
    use super::*;
    use bcast_text::hex;

    #[test]
    fn derived_keys_match_openssl_tls1_prf() {
        let (key, rand) =
            ("000102030405060708090a0b0c0d0e0f".parse::<Key>().unwrap(), hex("a0a1a2a3a4a5a6a7a8a9aaabacadaeaf"));
        let sealing = SealingKey::new(&key, rand.as_ref().unwrap());
        assert_eq!(sealing.cipher_key(0x1234_5678), "728ffc4e7bea1d0d8106d39a7403f137".parse().unwrap());
        assert_eq!(sealing.derive::<14>(0x29B8_8916, 0x1234_5678), "44f89561458faec57b3c630b5095".parse().unwrap());
    }

    #[test]
    #[ignore = "needs the shared vectors"]
    fn prf_matches_every_shared_vector() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/vectors/mikey_prf_openssl.json");
        let vectors: Vec<serde_json::Value> = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
        assert_eq!(vectors.len(), 24);
        for vector in vectors {
            let field = |name: &str| hex(vector[name].as_str().unwrap()).unwrap();
            let mut out = alloc::vec![0; field("out").len()];
            prf(&field("inkey"), &field("label"), &mut out);
            assert_eq!(out, field("out"), "{vector}");
        }
    }

    #[test]
    fn key_unwrap_matches_rfc_3394() {
        let key = "000102030405060708090A0B0C0D0E0F".parse().unwrap();
        let wrapped = hex("1FA68B0A8112B447 AEF34BD8FB5A7B82 9D3E862371D2CFE5").unwrap();
        assert_eq!(*unwrap(&key, &[0xA6; 8], &wrapped).unwrap(), hex("00112233445566778899AABBCCDDEEFF").unwrap());
        assert_eq!(unwrap(&key, &[0; 8], &wrapped), Err(Error::Mac));
    }

    #[test]
    fn terminal_binding_is_the_block_cipher_of_fips_197() {
        let [tbk, tek, bound] = [
            "000102030405060708090a0b0c0d0e0f",
            "00112233445566778899aabbccddeeff",
            "69c4e0d86a7b0430d8cdb78070b4c55a",
        ]
        .map(|text| text.parse::<Key>().unwrap());
        assert_eq!(bind_to_terminal(&tek, &tbk), bound);
        assert_eq!(unbind_from_terminal(&bound, &tbk), tek);
    }
}
