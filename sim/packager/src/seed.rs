//! Every key and IV is derived from one secret, so that any of them can be had without making those before it.

use crate::error::{Error, Result};
use bcast_mikey::Secret;
use sha2::{Digest, Sha256};

#[derive(Debug, Clone)]
pub(crate) struct Seed(Secret<32>);

impl Seed {
    pub fn new(seed: Option<u64>) -> Result<Self> {
        let mut bytes = [0; 32];
        match seed {
            Some(seed) => bytes[..8].copy_from_slice(&seed.to_be_bytes()),
            None => getrandom::fill(&mut bytes).map_err(|error| Error::Random(error.to_string()))?,
        }
        Ok(Self(Secret::new(bytes)))
    }

    /// The `index`th value for a purpose; `N` is at most 32.
    pub fn derive<const N: usize>(&self, purpose: &str, index: u64) -> [u8; N] {
        let digest = Sha256::new_with_prefix(self.0.expose()).chain_update(index.to_be_bytes()).chain_update(purpose);
        let digest = digest.finalize();
        std::array::from_fn(|at| digest[at])
    }

    pub fn secret<const N: usize>(&self, purpose: &str, index: u64) -> Secret<N> {
        Secret::new(self.derive(purpose, index))
    }

    /// An independent seed.
    pub fn branch(&self, purpose: &str, index: u64) -> Self {
        Self(self.secret(purpose, index))
    }
}
