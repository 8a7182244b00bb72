//! What the decryptor asks of a key source.

use crate::signalling::{KeyInfo, Pssh};
use alloc::vec::Vec;
use bcast_mikey::{Key, Kid, StkmKid};
use core::fmt;

/// How media is encrypted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Scheme {
    /// AES-CTR on samples or subsamples.
    Cenc,
    /// AES-CBC, chained through a sample.
    Cbc1,
    /// AES-CTR on a pattern of blocks.
    Cens,
    /// AES-CBC on a pattern of blocks, restarted at each subsample.
    Cbcs,
    /// PIFF with AlgorithmID 1, which encrypts as `cenc` does.
    PiffCtr,
    /// PIFF with AlgorithmID 2, which encrypts as `cbc1` does.
    PiffCbc,
    /// A whole file in an OMA DCF.
    Dcf,
    /// An OMA PDCF track (`odkm`).
    Pdcf,
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Cenc => "cenc",
            Self::Cbc1 => "cbc1",
            Self::Cens => "cens",
            Self::Cbcs => "cbcs",
            Self::PiffCtr => "PIFF CTR",
            Self::PiffCbc => "PIFF CBC",
            Self::Dcf => "DCF",
            Self::Pdcf => "PDCF",
        })
    }
}

/// The name that media gives its key.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum KeyId {
    /// A CENC or PIFF KID.
    Kid(Kid),
    /// A Smartcard Profile TEK, from `obki` or an `mbms-key://` URL.
    Stkm(StkmKid),
    /// A DRM Profile key: the KeyID in `obki`, or else the content ID. These bytes come from outside.
    Drm(Vec<u8>),
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Kid(kid) => write!(f, "KID {kid}"),
            Self::Stkm(id) => write!(f, "STKM_KID {id}"),
            Self::Drm(id) => write!(f, "DRM Profile key \"{}\"", id.escape_ascii()),
        }
    }
}

/// A key that some sample or DCF needs.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyRequest {
    /// The key's name.
    pub id: KeyId,
    /// The track ID; `None` for a DCF.
    pub track: Option<u32>,
    /// How the key will be used.
    pub scheme: Scheme,
}

impl fmt::Display for KeyRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({}", self.id, self.scheme)?;
        if let Some(track) = self.track {
            write!(f, ", track {track}")?;
        }
        f.write_str(")")
    }
}

/// Key signalling found in the media.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signal<'a> {
    /// A `pssh` box of any system, or PIFF's form of it.
    Pssh(Pssh<'a>),
    /// An entry of an `obki` box.
    KeyInfo(KeyInfo<'a>),
}

/// Where keys come from.
///
/// A [`Key`] is itself a source that answers every request with that key.
pub trait Keys {
    /// Why a key was refused.
    type Error;

    /// Receives each piece of signalling in file order, before any request that it concerns.
    fn signal(&mut self, _signal: Signal<'_>) {}

    /// Gives a key. Each call of the decryptor asks once for each distinct request that a sample uses.
    fn key(&mut self, request: &KeyRequest) -> Result<Key, Self::Error>;
}

impl<K: Keys + ?Sized> Keys for &mut K {
    type Error = K::Error;

    fn signal(&mut self, signal: Signal<'_>) {
        (**self).signal(signal);
    }

    fn key(&mut self, request: &KeyRequest) -> Result<Key, Self::Error> {
        (**self).key(request)
    }
}

impl Keys for Key {
    type Error = core::convert::Infallible;

    fn key(&mut self, _: &KeyRequest) -> Result<Key, Self::Error> {
        Ok(self.clone())
    }
}
